"""Bumps on a spectrum, and how high one must be for the data to show it."""

from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import TINY, Array, floats
from gpunfold.system.noise import whiten
from gpunfold.system.system import System

# A bump's standard deviation as a share of the range. It is at least one reported bin, so that the
# result can show it.
_WIDTH = 0.08
# A feature can hide while it is below this many standard deviations.
_HIDDEN_BELOW = 3.0


class Bump(NamedTuple):
    """A Gaussian bump that is as high as gives the wanted `significance` if all else is known."""

    # The place from 0 to 1, which is the same along every axis.
    centre: float
    significance: float
    # The limit on its height, relative to the spectrum.
    greatest_height: float


class Bumps:
    """Gaussian bumps on the spectrum `base`, whose bins have `places[bin, axis]` from 0 to 1."""

    def __init__(self, system: System, base: Array, places: Array) -> None:
        measurement = system.measurement
        reported = measurement.reported if measurement.refinement else system.bins
        self._base, self._places = base, places
        self._width = np.maximum(_WIDTH, 1 / floats(reported.shape))
        # [reco, bin]: the change of the data, in standard deviations, per relative change of a bin.
        self._slopes = whiten(system.noise(base[None]), system.response * base)[0]

    def _shapes(self, centres: Array) -> Array:
        """Return bumps [bin, centre] of height 1, relative to the base."""
        distances = (self._places[:, None] - centres) / self._width
        return floats(np.exp(-0.5 * (distances**2).sum(axis=-1)))

    def added(self, bump: Bump) -> tuple[Array, float]:
        """Return the base with a bump, and the significance that this reaches."""
        shape = self._shapes(np.full((1, self._places.shape[1]), bump.centre))[:, 0]
        significance_per_height = float(np.linalg.norm(self._slopes @ shape))
        height = min(bump.significance / max(significance_per_height, TINY), bump.greatest_height)
        return self._base * (1 + height * shape), height * significance_per_height

    def hidden_heights(self, centres: Array, smooth: Array) -> Array:
        """Return the relative height up to which a bump can hide at each of `centres[bump, axis]`.

        It hides if the data cannot tell it from any sum of the `smooth[bin, term]` changes.
        """
        bump_effects = self._slopes @ self._shapes(centres)
        smooth_effects = self._slopes @ smooth
        distinct = bump_effects - smooth_effects @ np.linalg.lstsq(smooth_effects, bump_effects)[0]
        return floats(_HIDDEN_BELOW / np.maximum(np.linalg.norm(distinct, axis=0), 1e-6))
