"""Simulated events by truth bin, in a form in which bins can be merged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.arrays import Array, Indices, Mask, ratio, sums_by
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.lookup import BinLookup, sum_into
from gpunfold.model.response import Response, SimulationNoise
from gpunfold.model.simulation import Division, Simulation, mean_weight


@dataclass(frozen=True, eq=False)
class Counts:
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
    def of(cls, response: Response, bins: Binning, generated: Array) -> Counts:
        parents, matched, noise = np.arange(len(bins)), response.matrix * generated, response.noise
        if noise is None:
            return cls(bins, parents, matched, generated)
        total = (noise.matched.sum(axis=0) + noise.missed) * generated**2
        return cls(bins, parents, matched, generated, noise.matched * generated**2, total)

    def summed(self, groups: Indices, bins: Binning, parents: Indices) -> Counts:
        """Into the bin `groups[bin]` of these `bins`, or for −1 into none."""
        kept = groups >= 0

        def total(values: Array) -> Array:
            return sum_into(values[..., kept], groups[kept], len(bins), axis=-1)

        spreads = (self.matched_variances, self.generated_variances)
        variances = [None if spread is None else total(spread) for spread in spreads]
        return Counts(bins, parents, total(self.matched), total(self.generated), *variances)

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


def finer_counts(
    fine: Simulation, variances: Array | None, coarse: BinLookup, division: Division
) -> Counts | None:
    """`fine` has the used reco bins and its own truth bins. None if those add nothing."""
    matrix, columns = fine.migration, fine.truth_bins
    target = coarse.merge_map(columns)
    feeding = np.zeros(len(division.kept), bool)
    feeding[division.kept] = division.generated > 0
    parents = np.where(feeding, np.cumsum(division.kept) - 1, -1)[target]
    filled = (parents >= 0) & (matrix.values.any(axis=0) | ~coarse.bins.outside[target])
    bounded_feed = filled & coarse.bins.outside[target] & ~columns.outside
    if not bounded_feed.any() and np.bincount(parents[filled]).max() < 2:
        return None
    if (truth := _generated_by_column(fine, coarse.bins.outside[target])) is None:
        return None
    bins = Binning(columns.low, columns.high, coarse.bins.outside[target])
    # The size of a bin that is not reported does not matter, as long as it has one.
    unrecorded = bins.outside & (truth.values <= 0)
    generated = np.where(unrecorded, np.abs(matrix.values).sum(axis=0), truth.values)
    total = None
    if variances is not None:
        missed = np.maximum(generated - matrix.values.sum(axis=0), 0)
        total = variances.sum(axis=0) + missed * mean_weight(matrix.values, variances)
        if truth.variances is not None:
            total = np.where(unrecorded, total, np.maximum(truth.variances, variances.sum(axis=0)))
    # Where the division has mended a bin's generated events, its parts follow.
    sums = sums_by(target, generated, len(feeding))[target]
    mended = ratio(division.generated[parents], sums)
    generated = np.where(~bins.outside & (parents >= 0), generated * mended, generated)
    return Counts(bins, parents, matrix.values, generated, variances, total)


def _generated_by_column(fine: Simulation, outside: Mask) -> Histogram | None:
    """The simulated truth may have other edges, and may stop at the reported range."""
    columns, truth = fine.truth_bins, fine.generated
    if truth.bins is columns:
        return truth
    for known in (~columns.outside, ~outside):
        lookup = BinLookup(columns[known])
        try:
            merged = truth.merged(lookup)
        except InputError:
            continue
        cells = lookup.locate(columns.low)
        alone = np.bincount(cells)[cells] == 1
        return merged.select(cells).scaled(1.0 * alone)
    return None
