"""Histograms and matrices with their variances, flattened over their axes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunfold.arrays import Array, Indices, Mask, finite_array, floats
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

    def transposed(self) -> Matrix:
        variances = None if self.variances is None else self.variances.T
        return Matrix(self.values.T, variances, self.columns, self.rows)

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


def is_uhi(candidate: object) -> bool:
    """Whether this follows the protocol shared by hist, boost-histogram and uproot."""
    return all(hasattr(candidate, name) for name in ("axes", "values", "variances", "kind"))


def as_histogram(source: Any, name: str) -> Histogram:
    """From a UHI histogram or an array, flattened with the last axis fastest."""
    if isinstance(source, Histogram):
        return source
    if not is_uhi(source):
        array = finite_array(source, name)
        return Histogram(array.ravel(), array_shape=array.shape)
    values, variances, edges = _read_uhi(source, name)
    flat = None if variances is None else variances.ravel()
    return Histogram(values.ravel(), flat, Binning.grid(edges))


def as_matrix(source: Any, name: str, row_axes: int | None = None) -> Matrix:
    """From a UHI histogram, whose first `row_axes` axes (half of them) become rows, or an array."""
    if isinstance(source, Matrix):
        return source
    if not is_uhi(source):
        return Matrix(finite_array(source, name, ndim=2))
    values, variances, edges = _read_uhi(source, name)
    if row_axes is None and len(edges) % 2:
        raise InputError(f"{name} has {len(edges)} axes, where a matrix is expected.")
    split = row_axes or len(edges) // 2
    rows, columns = Binning.grid(edges[:split]), Binning.grid(edges[split:])
    shape = (len(rows), len(columns))
    flat = None if variances is None else variances.reshape(shape)
    return Matrix(values.reshape(shape), flat, rows, columns)


def check_index(index: int, count: int, axis: str) -> None:
    if index >= count:
        raise InputError(
            f"index is {index}, but its {axis} axis has {count} entries, counted from 0. Check "
            "index_axis."
        )


class Slices:
    """The histograms or matrices along the first or last axis of a UHI histogram."""

    def __init__(self, source: Any, name: str, axis: str) -> None:
        values, variances, self._edges = _read_uhi(source, name)
        self._axis, place = axis, 0 if axis == "first" else -1
        inside = np.isfinite(np.diff(self._edges.pop(place)))
        self._values, self._variances = (
            None if own is None else np.moveaxis(own, place, 0)[inside]
            for own in (values, variances)
        )

    def _at(self, index: int) -> tuple[Array, Array | None]:
        assert self._values is not None
        check_index(index, len(self._values), self._axis)
        return self._values[index], None if self._variances is None else self._variances[index]

    def histogram(self, index: int) -> Histogram:
        if not self._edges:
            raise InputError("index needs a further axis, but it has only one.")
        values, variances = self._at(index)
        flat = None if variances is None else variances.ravel()
        return Histogram(values.ravel(), flat, Binning.grid(self._edges))

    def matrix(self, index: int) -> Matrix:
        if len(self._edges) != 2:
            raise InputError("With an index, a matrix needs three axes.")
        return Matrix(*self._at(index), *(Binning.grid([edges]) for edges in self._edges))


def _read_uhi(source: Any, name: str) -> tuple[Array, Array | None, list[Array]]:
    if source.kind != "COUNT":
        raise InputError(f"{name} is a profile, not a histogram of events.")
    if any(axis.traits.discrete for axis in source.axes):
        raise InputError(f"{name} has a discrete axis. Use axes with numeric edges.")
    try:
        values, variances = source.values(flow=True), source.variances(flow=True)
    except TypeError:  # the protocol does not require flow bins
        values, variances = source.values(), source.variances()
    # uproot reports the contents as variances where the file stores none.
    if hasattr(source, "member") and not len(source.member("fSumw2")):
        variances = None
    edges = []
    for axis, extent in zip(source.axes, np.shape(values), strict=True):
        flow = extent - len(axis)
        under = flow == 2 or (flow == 1 and axis.traits.underflow)
        inner = Binning.from_edges(axis).edges[0]
        edges.append(floats([*[-np.inf] * under, *inner, *[np.inf] * (flow - under)]))
    if variances is not None:
        variances = finite_array(variances, f"The variance of {name}")
    return finite_array(values, name), variances, edges
