"""Intervals from values and errors."""

from statistics import NormalDist

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio
from gpunfold.errors import InputError
from gpunfold.system.fit import Skew

# The probability within one standard deviation of a normal distribution, about 68 %.
ONE_SIGMA = NormalDist().cdf(1) - NormalDist().cdf(-1)
# At this relative error a gamma distribution is as good as normal. Smaller ones take its shape.
_NEARLY_NORMAL = 1e-4
# The most by which the logarithm of a lower end lies below the value's, so that it stays positive.
_LARGEST_LOG_DROP = 100
# The same kind of bound for gamma intervals, on the power by which a lower end falls towards zero.
_LARGEST_GAMMA_POWER = 10


def sigmas(level: float) -> float:
    """Return the half-width, in σ, of a normal interval of this probability. Refuse a bad level."""
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def quantiles(samples: Array, level: float) -> tuple[Array, Array]:
    """Return the ends of the central interval of samples[…, draw, bin]."""
    sigmas(level)  # refuses a bad level
    lower, upper = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=-2)
    return lower, upper


def interval(values: Array, errors: Array, level: float, skew: Skew) -> tuple[Array, Array]:
    """Return the lower and upper ends of intervals that are symmetric, or positive and skewed.

    - "none" is symmetric.
    - "gamma" has the quantiles of a gamma distribution with this mean and standard deviation.
    - "log" is nearly symmetric about the logarithm: it runs from μ exp(−t) to μ (1 + t + t²/2), for
      the relative half-width t. In an empty bin, cutting the exponential after its square gives
      the limit which the Poisson likelihood allows.
    """
    half_width = sigmas(level) * errors
    if skew == "none":
        return values - half_width, values + half_width
    if skew == "gamma":
        lower = _gamma_quantile(values, errors, (1 - level) / 2)
        upper = _gamma_quantile(values, errors, (1 + level) / 2)
        return lower, upper
    relative = ratio(half_width, values)
    lower = values * np.exp(-np.minimum(relative, _LARGEST_LOG_DROP))
    upper = values + half_width * (1 + relative / 2)
    return lower, upper


def _gamma_quantile(means: Array, errors: Array, probability: float) -> Array:
    """Return a quantile of the gamma distribution with these moments, the posterior of a count.

    Once the error exceeds the mean, its upper quantiles would fall again. They keep instead the
    exponential distribution's distance from the mean, in errors. The lower ones fall towards zero.
    """
    from scipy.special import gammaincinv

    relative = np.clip(ratio(errors, means), _NEARLY_NORMAL, 1)
    # The quantile's distance from the mean, in errors.
    distance = (gammaincinv(relative**-2, probability) * relative**2 - 1) / relative
    power = np.clip(ratio(errors, means), 1, _LARGEST_GAMMA_POWER)
    falling = means * (1 + np.clip(distance, -1, 0)) ** power
    return floats(np.where((errors > means) & (distance < 0), falling, means + distance * errors))
