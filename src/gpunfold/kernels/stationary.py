"""Kernels that depend on distance alone."""

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.kernels.base import LARGEST_EXPONENT, StationaryKernel


class SquaredExponential(StationaryKernel):
    """k = exp(−r²/2): the paper's eq. (13)."""

    def profile(self, squared_distance: Array) -> Array:
        return np.exp(np.maximum(-0.5 * squared_distance, -LARGEST_EXPONENT))


class Matern32(StationaryKernel):
    """k = (1 + s) exp(−s), with s = √3 r."""

    def profile(self, squared_distance: Array) -> Array:
        s = np.minimum(np.sqrt(3 * squared_distance), LARGEST_EXPONENT)
        return floats((1 + s) * np.exp(-s))


class Matern52(StationaryKernel):
    """k = (1 + s + s²/3) exp(−s), with s = √5 r."""

    def profile(self, squared_distance: Array) -> Array:
        s = np.minimum(np.sqrt(5 * squared_distance), LARGEST_EXPONENT)
        return floats((1 + s + s**2 / 3) * np.exp(-s))
