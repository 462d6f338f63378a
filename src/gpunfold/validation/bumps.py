"""Bumps on a spectrum, and how high one must be for the data to show it."""

import numpy as np

from gpunfold.basics.arrays import TINY, Array, floats
from gpunfold.system.noise import whiten
from gpunfold.system.system import System

_WIDTH = 0.08
# A feature can hide while it is below this many standard deviations.
_HIDDEN_BELOW = 3.0


class Bumps:
    """On the `base`, whose bins have `places` from 0 to 1 along each axis."""

    def __init__(self, system: System, base: Array, places: Array) -> None:
        measurement = system.measurement
        reported = measurement.reported if measurement.refinement else system.bins
        self._base, self._places = base, places
        self._width = np.maximum(_WIDTH, 1 / floats(reported.shape))
        self._slopes = whiten(system.noise(base[None]), system.response * base)[0]

    def _shapes(self, centres: Array) -> Array:
        """[bin, centre], relative to the base."""
        distances = (self._places[:, None] - centres) / self._width
        return floats(np.exp(-0.5 * (distances**2).sum(axis=-1)))

    def added(self, centre: float, significance: float, highest: float) -> tuple[Array, float]:
        """The base with a bump, and the significance that it has if all else is known."""
        shape = self._shapes(np.full((1, self._places.shape[1]), centre))[:, 0]
        unit = float(np.linalg.norm(self._slopes @ shape))
        height = min(significance / max(unit, TINY), highest)
        return self._base * (1 + height * shape), height * unit

    def hidden_heights(self, centres: Array, smooth: Array) -> Array:
        """Of bumps that the data could not tell from any sum of the `smooth` [bin, term]."""
        seen, others = self._slopes @ self._shapes(centres), self._slopes @ smooth
        rest = seen - others @ np.linalg.lstsq(others, seen)[0]
        return floats(_HIDDEN_BELOW / np.maximum(np.linalg.norm(rest, axis=0), 1e-6))
