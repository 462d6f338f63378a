"""The Gaussian-process engine: priors, their evidence, and the averaged posterior."""
