"""A simulation's counts on its own truth bins, where those are finer than the reported ones."""

from __future__ import annotations

import numpy as np

from gpunfold.basics.arrays import Array, Mask, ratio, sums_by
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.assembly.simulation import (
    Division,
    Simulation,
    mean_weight,
    variances_of_generated,
)
from gpunfold.model.fine_counts import FineCounts


def finer_counts(
    fine: Simulation, variances: Array | None, coarse: BinLookup, division: Division
) -> FineCounts | None:
    """Return the counts of `fine`, or None if its truth bins tell no more than the `coarse` ones.

    `fine` is the simulation on the used reco bins and its own truth bins, and `variances` are
    those of its migration. `division` is the response that it gave on the coarse bins.
    """
    matrix, columns = fine.migration, fine.truth_bins
    coarse_bin = coarse.merge_map(columns)
    outside = coarse.bins.outside[coarse_bin]
    feeding = np.zeros(len(division.kept), bool)
    feeding[division.kept] = division.generated > 0
    parents = np.where(feeding, np.cumsum(division.kept) - 1, -1)[coarse_bin]
    filled = (parents >= 0) & (matrix.values.any(axis=0) | ~outside)
    # The fine bins tell more if they split a coarse bin, or give the feed-in finite edges.
    bounded_feed_in = filled & outside & ~columns.outside
    if not bounded_feed_in.any() and np.bincount(parents[filled]).max() < 2:
        return None
    if (truth := _generated_by_column(fine, outside)) is None:
        return None
    bins = Binning(columns.low, columns.high, outside)
    # The size of a bin that is not reported does not matter, as long as it has one.
    unrecorded = outside & (truth.values <= 0)
    generated = np.where(unrecorded, np.abs(matrix.values).sum(axis=0), truth.values)
    generated_variances = None
    if variances is not None:
        missed = np.maximum(generated - matrix.values.sum(axis=0), 0)
        missed_variances = missed * mean_weight(matrix.values, variances)
        generated_variances = variances_of_generated(
            variances.sum(axis=0), missed_variances, truth, unrecorded
        )
    # Where the division has corrected a coarse bin's generated events, its parts follow.
    coarse_sums = sums_by(coarse_bin, generated, len(feeding))[coarse_bin]
    correction = ratio(division.generated[parents], coarse_sums)
    generated = np.where(~outside & (parents >= 0), generated * correction, generated)
    return FineCounts(bins, parents, matrix.values, generated, variances, generated_variances)


def _generated_by_column(fine: Simulation, outside: Mask) -> Histogram | None:
    """Return the simulated truth on the migration's columns, or None if it does not fit them.

    The simulated truth may have other edges, and may stop at the reported range. Columns that
    have to share one of its flow bins get zero.
    """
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
