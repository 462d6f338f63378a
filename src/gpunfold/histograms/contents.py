"""Histograms and matrices with their variances, flattened over their axes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup, sum_into


@dataclass(frozen=True, eq=False)
class Histogram:
    """Contents by bin. `variances` and `bins` are None where the source has none."""

    values: Array
    variances: Array | None = None
    bins: Binning | None = None
    # Of a bare array before it was flattened.
    array_shape: tuple[int, ...] = ()
    # Of a table without `bins`: what it says of them. On some axis, that is one value for each.
    points: Binning | None = None
    # Its format lets empty bins be left out.
    may_omit: bool = False
    # Of its axes, as its file has them.
    names: tuple[str, ...] = ()

    def in_order(self, names: tuple[str, ...]) -> Histogram:
        """If its axes have these names."""
        if (
            self.bins is None
            or names == self.names
            or len({*names} - {""}) != len(names)
            or sorted(names) != sorted(self.names)
        ):
            return self
        order = [self.names.index(name) for name in names]
        bins = Binning(self.bins.low[:, order], self.bins.high[:, order], self.bins.outside)
        rows = np.lexsort(bins.low.T[::-1])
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
        """All-zero variances, as SetBinContent after Sumw2 leaves them, were not stored."""
        stored = self.variances is not None and self.variances.any()
        return self if stored else replace(self, variances=None)

    def scaled(self, factor: Array | float) -> Histogram:
        variances = None if self.variances is None else self.variances * factor**2
        return Histogram(self.values * factor, variances, self.bins)

    def check_shape(self, bins: Binning) -> None:
        """Flattening would hide that an array's axes are swapped."""
        given, expected = ([n for n in s if n > 1] for s in (self.array_shape, bins.shape))
        if len(given) > 1 and given != expected:
            raise InputError(f"It has the shape {self.array_shape}, but the bins {bins.shape}.")

    def merged(self, lookup: BinLookup) -> Histogram:
        """On the lookup's bins. Contents without edges must be its in-range bins, in order."""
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
    # As its file has them: the titles of rows and columns, and the cells that a table lists.
    titles: tuple[str, str] = ("", "")
    listed: Mask | None = None
    # Of the axes of its rows, and of its columns.
    names: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())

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
        size = len(lookup.bins)
        target = bin_targets(self.rows, len(self.values), lookup)
        variances = None if self.variances is None else sum_into(self.variances, target, size)
        return Matrix(sum_into(self.values, target, size), variances, lookup.bins, self.columns)

    def merged_columns(self, lookup: BinLookup) -> Matrix:
        return self.transposed().merged_rows(lookup).transposed()


def bin_targets(bins: Binning | None, count: int, lookup: BinLookup) -> Indices:
    if bins is not None:
        return lookup.merge_map(bins)
    expected = len(lookup.bins.inside)
    if count != expected:
        raise InputError(f"It has {count} bins and no edges, where {expected} bins are expected.")
    return np.arange(count)
