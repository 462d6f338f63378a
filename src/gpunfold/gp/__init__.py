"""The Gaussian-process engine: priors, their evidence, and the averaged posterior.

The true spectrum is μ = base · exp(f), where the *base* is the simulated truth, or a flat density,
and f has a Gaussian prior. No single prior is chosen: many are averaged, each weighted by its
*evidence*, the probability that it gives to the data. Many data sets are fitted at once. Each is
called a *toy*, even real data, and is one entry along the first axis of an array.

`gpunfold.methods.log_gp` runs a fit, whose steps are:

1. `denoising` makes the base, by smoothing the simulated truth.
2. `priors` lists the smooth priors, and `local.shapes` the peaks, steps and kinks to add to them.
3. `laplace` is the main loop, and the place to start reading. It approximates the likelihood by a
   Gaussian in f, has the priors averaged, moves to the posterior's mode, and repeats.
4. `evidence` does that average, and searches for the priors that matter. For each prior, `modes`
   solves the Gaussian model, `local.weighing` adds a shape, and `ranks` saves time on many bins.
5. `local.structures` keeps the shapes that the data clearly show. The loop then looks for another.
6. `misfit` runs the loop again with larger errors, if no spectrum describes the data.
7. `covariance` corrects the covariance, and `hyperparameters` reports which priors won.

`wide` widens the priors by what would imitate a nuisance parameter.
`mixture` gives the posterior prior by prior, for the fully Bayesian method to sample from.
"""
