"""The likelihood of the data for any expectation, without approximation."""

import numpy as np

from gpunfold.basics.arrays import Array, floats, matvec
from gpunfold.system.system import System

# Below this many expected events, the likelihood's slope goes on as a constant, and stays finite.
_LEAST_EXPECTATION = 1e-12


class CountLikelihood:
    """The Poisson likelihood L of the data n, given their expectation ν.

    The counts may have `weights` and an `extra` variance: see `ScaledCounts`. Arguments are
    [toy, reco], and constants that the expectation does not change are left out.
    """

    def __init__(self, weights: Array | float = 1.0, extra: Array | float = 0.0) -> None:
        self._weights, self._offset = weights, extra / weights

    def _events(self, contents: Array, least: float) -> Array:
        """Return the unweighted Poisson events that stand for these bin contents."""
        return floats(np.maximum((contents + self._offset) / self._weights, least))

    def log(self, data: Array, expected: Array) -> Array:
        """Return ln L as minus half the deviance, or −inf if an expectation is negative."""
        observed, mean = self._events(data, 0), self._events(expected, _LEAST_EXPECTATION)
        terms = observed * np.log(mean / np.maximum(observed, _LEAST_EXPECTATION)) + observed - mean
        possible = (expected + self._offset >= 0).all(-1)
        return floats(np.where(possible, terms.sum(-1), -np.inf))

    def score(self, data: Array, expected: Array) -> Array:
        """Return ∂ ln L / ∂ν."""
        excess = self._events(data, 0) / self._events(expected, _LEAST_EXPECTATION) - 1
        return floats(excess / self._weights)

    def by_data(self, expected: Array) -> Array:
        """Return the part of ∂ ln L / ∂n that depends on ν."""
        return floats(np.log(self._events(expected, _LEAST_EXPECTATION)) / self._weights)

    def curvatures(self, data: Array, expected: Array, slopes: Array) -> tuple[Array, Array]:
        """Return −∂² ln L / ∂ν² and ∂² ln L / ∂n ∂ν, each times `slopes[reco, column]`."""
        mean = self._events(expected, _LEAST_EXPECTATION)
        mixed = slopes / (mean * self._weights**2)[..., None]
        return mixed * (self._events(data, 0) / mean)[..., None], mixed


class GaussianLikelihood:
    """The Gaussian likelihood for a fixed covariance or variances. See `CountLikelihood`."""

    def __init__(self, covariance: Array) -> None:
        self._precision = 1 / covariance if covariance.ndim == 1 else np.linalg.inv(covariance)

    def log(self, data: Array, expected: Array) -> Array:
        return floats(-((data - expected) * self.score(data, expected)).sum(axis=-1) / 2)

    def score(self, data: Array, expected: Array) -> Array:
        return self.by_data(data - expected)

    def by_data(self, expected: Array) -> Array:
        precision = floats(self._precision)
        return precision * expected if precision.ndim == 1 else matvec(precision, expected)

    def curvatures(self, data: Array, expected: Array, slopes: Array) -> tuple[Array, Array]:
        weighted = np.broadcast_to(self.by_data(slopes.mT).mT, (len(data), *slopes.shape[-2:]))
        return weighted, weighted


DataLikelihood = CountLikelihood | GaussianLikelihood


def likelihood_of(system: System) -> DataLikelihood:
    """Return the likelihood of this system's data: Poisson for counts, and otherwise Gaussian."""
    if system.covariance is None:
        return CountLikelihood()
    if system.scaling is not None:
        return CountLikelihood(system.scaling.weights, system.scaling.extra)
    return GaussianLikelihood(system.covariance)
