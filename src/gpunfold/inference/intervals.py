"""Intervals from values and errors."""

from statistics import NormalDist

import numpy as np

from gpunfold.arrays import Array, ratio
from gpunfold.errors import InputError

ONE_SIGMA = NormalDist().cdf(1) - NormalDist().cdf(-1)


def sigmas(level: float) -> float:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def quantiles(samples: Array, level: float) -> tuple[Array, Array]:
    """The central interval of samples[…, draw, bin]."""
    sigmas(level)
    lower, upper = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=-2)
    return lower, upper


def interval(values: Array, errors: Array, level: float, positive: bool) -> tuple[Array, Array]:
    """Symmetric about the values, or for a positive estimator nearly so about their logarithm.

    Upwards the exponential is cut after its square. In an empty bin that gives the limit which
    the Poisson likelihood allows, where the exponential would grow without bound.
    """
    reach = sigmas(level) * errors
    if not positive:
        return values - reach, values + reach
    relative = ratio(reach, values)
    return values * np.exp(-np.minimum(relative, 100)), values + reach * (1 + relative / 2)
