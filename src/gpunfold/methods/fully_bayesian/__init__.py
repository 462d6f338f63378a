"""The method `fully_bayesian`, and its sampler."""
