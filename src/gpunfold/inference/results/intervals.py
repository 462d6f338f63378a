"""Intervals from values and errors."""

from statistics import NormalDist

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio
from gpunfold.errors import InputError
from gpunfold.system.fit import Skew

_NEARLY_NORMAL = 1e-4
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


def interval(values: Array, errors: Array, level: float, skew: Skew) -> tuple[Array, Array]:
    """Symmetric, or positive and skewed.

    "log" is nearly symmetric about the logarithm. Upwards the exponential is cut after its square.
    In an empty bin that gives the limit which the Poisson likelihood allows.
    """
    reach = sigmas(level) * errors
    if skew == "none":
        return values - reach, values + reach
    if skew == "gamma":
        return _gamma_quantile(values, errors, (1 - level) / 2), _gamma_quantile(
            values, errors, (1 + level) / 2
        )
    relative = ratio(reach, values)
    return values * np.exp(-np.minimum(relative, 100)), values + reach * (1 + relative / 2)


def _gamma_quantile(means: Array, errors: Array, probability: float) -> Array:
    """Of the gamma distribution with these moments, which is the posterior of a count.

    Once the error exceeds the mean, its upper quantiles would fall again. They keep the
    exponential distribution's distance, in errors.
    """
    from scipy.special import gammaincinv

    relative = np.clip(ratio(errors, means), _NEARLY_NORMAL, 1)
    reach = (gammaincinv(relative**-2, probability) * relative**2 - 1) / relative
    beyond = np.clip(ratio(errors, means), 1, 10)
    falling = means * (1 + np.clip(reach, -1, 0)) ** beyond
    return floats(np.where((errors > means) & (reach < 0), falling, means + reach * errors))
