"""Simulated events by truth bin, in a form in which bins can be merged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import sum_into
from gpunfold.model.response import Response, SimulationNoise


@dataclass(frozen=True, eq=False)
class FineCounts:
    """`matched` is [reco, bin]. Without variances, the simulation is exact.

    Each bin lies within the measurement's truth bin `parents[bin]`, or for −1 in none that feeds.
    """

    bins: Binning
    parents: Indices
    matched: Array
    generated: Array
    matched_variances: Array | None = None
    generated_variances: Array | None = None

    @classmethod
    def of(cls, response: Response, bins: Binning, generated: Array) -> FineCounts:
        parents, matched, noise = np.arange(len(bins)), response.matrix * generated, response.noise
        if noise is None:
            return cls(bins, parents, matched, generated)
        total = (noise.matched.sum(axis=0) + noise.missed) * generated**2
        return cls(bins, parents, matched, generated, noise.matched * generated**2, total)

    def summed(self, groups: Indices, bins: Binning, parents: Indices) -> FineCounts:
        """Into the bin `groups[bin]` of these `bins`, or for −1 into none."""
        kept = groups >= 0

        def total(values: Array) -> Array:
            return sum_into(values[..., kept], groups[kept], len(bins), axis=-1)

        spreads = (self.matched_variances, self.generated_variances)
        variances = [None if spread is None else total(spread) for spread in spreads]
        return FineCounts(bins, parents, total(self.matched), total(self.generated), *variances)

    @property
    def effective_events(self) -> Array:
        """Generated in each bin; infinite for an exact simulation, unless the bin is empty."""
        if self.generated_variances is None:
            return np.where(self.generated > 0, np.inf, 0)
        return ratio(np.maximum(self.generated, 0) ** 2, self.generated_variances)

    @property
    def matrix(self) -> Array:
        return ratio(self.matched, np.maximum(self.generated, 0))

    def noise(self, fakes: Array) -> SimulationNoise | None:
        if self.matched_variances is None or self.generated_variances is None:
            return None
        squares = np.maximum(self.generated, 0) ** 2
        missed = np.maximum(self.generated_variances - self.matched_variances.sum(axis=0), 0)
        return SimulationNoise(
            ratio(self.matched_variances, squares), ratio(missed, squares), fakes
        )
