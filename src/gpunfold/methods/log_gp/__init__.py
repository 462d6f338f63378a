"""The default estimator: a Gaussian process on the logarithm of the spectrum."""
