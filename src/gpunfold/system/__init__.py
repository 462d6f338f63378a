"""A measurement as a method sees it: a linear system with its noise, and the fit that results.

The data have the expectation ν = R μ + β, for the true spectrum μ, the response R and the
background β. Their *noise* is their covariance about ν. The *reference* is the simulated truth.
Many data sets are fitted at once. Each is called a *toy*, even real data, and is one entry along
the first axis of an array.

A method takes a `System` and returns a `Fit`:

- `system` holds R, β and the noise. It is the place to start reading.
- `selection` chooses the truth and reco bins that a fit has.
- `fit` has the records that a method returns.
- `likelihood` has the exact Poisson and Gaussian likelihoods.
- `nuisances` has the parameters θ that change the expectation.

The other modules are tools:

- `starts` and `rates` estimate μ and the free backgrounds roughly, before a fit.
- `noise` has the linear algebra of covariances, and `banded` that of a large response.
"""
