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


def interval(values: Array, errors: Array, level: float, positive: bool) -> tuple[Array, Array]:
    """Symmetric about the values, or about their logarithm for a positive estimator."""
    reach = sigmas(level) * errors
    if not positive:
        return values - reach, values + reach
    factor = np.exp(np.minimum(ratio(reach, values), 100))
    return values / factor, values * factor
