"""A simulation's counts on its own truth bins, where those are finer than the reported ones."""

from __future__ import annotations

import numpy as np

from gpunfold.basics.arrays import Array, Mask, ratio, sums_by
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.assembly.simulation import Division, Simulation, mean_weight
from gpunfold.model.fine_counts import FineCounts


def finer_counts(
    fine: Simulation, variances: Array | None, coarse: BinLookup, division: Division
) -> FineCounts | None:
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
    return FineCounts(bins, parents, matrix.values, generated, variances, total)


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
