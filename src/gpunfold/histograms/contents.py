"""Histograms and matrices with their variances, flattened over their axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup, sum_into

# The names of the reco axes, and those of the truth axes.
AxisNames = tuple[tuple[str, ...], tuple[str, ...]]
UNNAMED: AxisNames = ((), ())


@dataclass(frozen=True, eq=False)
class Histogram:
    """Contents by bin. `variances` and `bins` are None where the source has none."""

    values: Array
    variances: Array | None = None
    bins: Binning | None = None
    # The shape that a bare array had before it was flattened.
    array_shape: tuple[int, ...] = ()
    # Where a table without `bins` puts its rows. On some axis it gives a value instead of edges.
    points: Binning | None = None
    # Whether the file's format lets empty bins be left out.
    may_omit: bool = False
    # The names of the axes in the file.
    names: tuple[str, ...] = ()

    def in_order(self, names: tuple[str, ...]) -> Histogram:
        """Return the histogram with its axes in the order of `names`.

        It is returned unchanged unless `names` are distinct, not empty, and those of its axes.
        """
        if self.bins is None or not are_permuted(self.names, names):
            return self
        bins, rows = _with_axes(self.bins, self.names, names)
        return replace(replace(self, bins=bins).select(rows), names=names)

    def select(self, which: Mask | Indices) -> Histogram:
        return Histogram(
            self.values[which],
            None if self.variances is None else self.variances[which],
            None if self.bins is None else self.bins[which],
        )

    def in_range(self) -> Histogram:
        return self if self.bins is None else self.select(~self.bins.outside)

    def without_zero_variances(self) -> Histogram:
        """Drop the variances if all are zero, as ROOT's SetBinContent after Sumw2 leaves them."""
        stored = self.variances is not None and self.variances.any()
        return self if stored else replace(self, variances=None)

    def scaled(self, factor: Array | float) -> Histogram:
        variances = None if self.variances is None else self.variances * factor**2
        return Histogram(self.values * factor, variances, self.bins)

    def check_shape(self, bins: Binning) -> None:
        """Refuse an array of another shape than `bins`: flattening would hide swapped axes."""
        given = [length for length in self.array_shape if length > 1]
        expected = [length for length in bins.shape if length > 1]
        if len(given) > 1 and given != expected:
            raise InputError(f"It has the shape {self.array_shape}, but the bins {bins.shape}.")

    def merged(self, lookup: BinLookup) -> Histogram:
        """Return the contents summed into the lookup's bins. See `bin_targets`."""
        self.check_shape(lookup.bins)
        size = len(lookup.bins)
        target = bin_targets(self.bins, len(self.values), lookup)
        variances = None if self.variances is None else sum_into(self.variances, target, size)
        return Histogram(sum_into(self.values, target, size), variances, lookup.bins)


@dataclass(frozen=True, eq=False)
class Matrix:
    """Contents by pair of bins. A response has reco in rows and truth in columns."""

    values: Array
    variances: Array | None = None
    rows: Binning | None = None
    columns: Binning | None = None
    # The titles of the rows and of the columns in the file.
    titles: tuple[str, str] = ("", "")
    # The cells that have a value, if the file lists them one by one.
    listed: Mask | None = None
    # The names of the axes that make the rows, and of those that make the columns.
    names: AxisNames = UNNAMED

    def in_order(self, names: AxisNames) -> Matrix:
        """Do as `Histogram.in_order` does, to the rows and to the columns."""
        matrix, found = self, list(self.names)
        for side in (0, 1):
            if matrix.rows is not None and are_permuted(found[side], names[side]):
                bins, order = _with_axes(matrix.rows, found[side], names[side])
                matrix, found[side] = replace(matrix, rows=bins).select_rows(order), names[side]
            matrix = matrix.transposed()
        if tuple(found) == self.names:
            return self
        return replace(matrix, titles=self.titles, names=(found[0], found[1]))

    def transposed(self) -> Matrix:
        variances = None if self.variances is None else self.variances.T
        return Matrix(self.values.T, variances, self.columns, self.rows, self.titles[::-1])

    def without_zero_variances(self) -> Matrix:
        stored = self.variances is not None and self.variances.any()
        return self if stored else replace(self, variances=None)

    def select_rows(self, which: Mask | Indices) -> Matrix:
        return Matrix(
            self.values[which],
            None if self.variances is None else self.variances[which],
            None if self.rows is None else self.rows[which],
            self.columns,
        )

    def select_columns(self, which: Mask | Indices) -> Matrix:
        return self.transposed().select_rows(which).transposed()

    def in_range(self) -> Matrix:
        matrix = self if self.rows is None else self.select_rows(~self.rows.outside)
        return matrix if self.columns is None else matrix.select_columns(~self.columns.outside)

    def scaled(self, factor: Array | float) -> Matrix:
        variances = None if self.variances is None else self.variances * factor**2
        return replace(self, values=self.values * factor, variances=variances)

    def row_sums(self) -> Histogram:
        variances = None if self.variances is None else self.variances.sum(axis=1)
        return Histogram(self.values.sum(axis=1), variances, self.rows)

    def merged_rows(self, lookup: BinLookup) -> Matrix:
        """Return the matrix with its rows summed into the lookup's bins. See `bin_targets`."""
        size = len(lookup.bins)
        target = bin_targets(self.rows, len(self.values), lookup)
        variances = None if self.variances is None else sum_into(self.variances, target, size)
        return Matrix(sum_into(self.values, target, size), variances, lookup.bins, self.columns)

    def merged_columns(self, lookup: BinLookup) -> Matrix:
        return self.transposed().merged_rows(lookup).transposed()


def bin_targets(bins: Binning | None, count: int, lookup: BinLookup) -> Indices:
    """Return the lookup's bin into which each of `count` bins is summed.

    Contents without `bins` must be the lookup's in-range bins, in order.
    """
    if bins is not None:
        return lookup.merge_map(bins)
    expected = len(lookup.bins.inside)
    if count != expected:
        raise InputError(f"It has {count} bins and no edges, where {expected} bins are expected.")
    return np.arange(count)


def are_permuted(given: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether two lists have the same distinct names of axes, but in another order."""
    all_distinct = len({*wanted} - {""}) == len(wanted)
    return all_distinct and list(given) != list(wanted) and sorted(given) == sorted(wanted)


def _with_axes(
    bins: Binning, given: Sequence[str], wanted: Sequence[str]
) -> tuple[Binning, Indices]:
    """Return the bins with their axes in the `wanted` order, and the order that then sorts them."""
    order = [given.index(name) for name in wanted]
    bins = Binning(bins.low[:, order], bins.high[:, order], bins.outside)
    return bins, np.lexsort(bins.low.T[::-1])
