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
    """A simulation's events on truth `bins` that may be finer than the measurement's.

    `matched[reco, bin]` is the migration, and `generated[bin]` the simulated truth. Without
    variances, the simulation is exact. Each bin lies within the measurement's truth bin
    `parents[bin]`. That is −1 for a bin that lies in none that feeds the reco bins.
    """

    bins: Binning
    parents: Indices
    matched: Array
    generated: Array
    matched_variances: Array | None = None
    generated_variances: Array | None = None

    @classmethod
    def of(cls, response: Response, bins: Binning, generated: Array) -> FineCounts:
        """Return the counts behind a response, on the response's own truth bins."""
        parents = np.arange(len(bins))
        matched = response.matrix * generated
        if (noise := response.noise) is None:
            return cls(bins, parents, matched, generated)
        matched_variances = noise.matched * generated**2
        generated_variances = (noise.matched.sum(axis=0) + noise.missed) * generated**2
        return cls(bins, parents, matched, generated, matched_variances, generated_variances)

    def summed(self, groups: Indices, bins: Binning, parents: Indices) -> FineCounts:
        """Return the counts on wider `bins`: bin b is added to `groups[b]`, or for −1 dropped."""
        kept = groups >= 0

        def total(values: Array) -> Array:
            return sum_into(values[..., kept], groups[kept], len(bins), axis=-1)

        unmerged = (self.matched_variances, self.generated_variances)
        variances = [None if part is None else total(part) for part in unmerged]
        return FineCounts(bins, parents, total(self.matched), total(self.generated), *variances)

    @property
    def effective_events(self) -> Array:
        """The effective number (Σw)² / Σw² of generated events in each bin.

        An exact simulation has infinitely many, except in its empty bins.
        """
        if self.generated_variances is None:
            return np.where(self.generated > 0, np.inf, 0)
        return ratio(np.maximum(self.generated, 0) ** 2, self.generated_variances)

    @property
    def matrix(self) -> Array:
        """The response R[reco, bin]."""
        return ratio(self.matched, np.maximum(self.generated, 0))

    def noise(self, fakes: Array) -> SimulationNoise | None:
        """Return the noise of `matrix` with this noise of the `fakes`, or None if it is exact."""
        if self.matched_variances is None or self.generated_variances is None:
            return None
        squares = np.maximum(self.generated, 0) ** 2
        missed = np.maximum(self.generated_variances - self.matched_variances.sum(axis=0), 0)
        return SimulationNoise(
            ratio(self.matched_variances, squares), ratio(missed, squares), fakes
        )
