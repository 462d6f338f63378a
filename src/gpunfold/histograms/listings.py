"""Contents that are listed cell by cell, in any order, each with its place on every axis."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Indices, Mask, floats
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError, suggest
from gpunfold.histograms.axes import (
    Selection,
    find_axes,
    label_of,
    matrix_axes,
    numbers_of,
    title_of,
)
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import EDGE_TOLERANCE, overlap

# A number within a label. A hyphen after a word or number, as in "0-10", is no minus sign.
_NUMBER = re.compile(r"(?:(?<![\w.])-)?[0-9]+(?:\.[0-9]+)?")
# A power or a fraction, whose runs of digits say nothing about the order.
_EXPONENT = re.compile(
    r"[0-9][eE][-+−]?[0-9]|[0-9}]\s*(\^|\*\*|<sup>|[⁻⁰¹²³⁴-⁹])|[0-9]/[0-9]|\\frac"
)


@dataclass(frozen=True, eq=False)
class ListedAxis:
    """One axis of a listing, with the `low` and `high` edge of every cell.

    Where a single value stands for the bin, low equals high. On an axis of `labels`, that value is
    the label's rank.
    """

    title: str
    low: Array
    high: Array
    labels: tuple[str, ...] = ()
    name: str = ""
    number: int | None = None

    @classmethod
    def of_labels(cls, title: str, labels: Sequence[str]) -> ListedAxis:
        """Return the axis on which each cell has a label.

        Labels that differ only in their numbers are ranked by those. Others keep the file's order.
        """
        known = list(dict.fromkeys(labels))
        if _are_numbered(known):
            known.sort(key=lambda label: [float(number) for number in _NUMBER.findall(label)])
        rank = {label: float(number) for number, label in enumerate(known)}
        ranks = floats([rank[label] for label in labels])
        return cls(title, ranks, ranks, tuple(known))

    @classmethod
    def about(cls, title: str, centres: Array, below: Array, above: Array) -> ListedAxis:
        """Return the axis whose bins are the error bars about `centres`.

        A high edge snaps to a nearby low edge, so that rounding leaves no gaps between bins.
        """
        low, high = centres - np.abs(below), centres + np.abs(above)
        starts = np.unique(low)
        nearest = starts[np.abs(high[:, None] - starts).argmin(axis=1)]
        adjoins = np.abs(nearest - high) < EDGE_TOLERANCE * (high - low)
        return cls(title, low, np.where(adjoins, nearest, high))

    @property
    def has_edges(self) -> bool:
        return bool((self.high != self.low).any())

    def __getitem__(self, cells: Mask | Indices) -> ListedAxis:
        return replace(self, low=self.low[cells], high=self.high[cells])

    def chosen(self, items: Sequence[float | str]) -> Mask:
        """Return the mask of the cells in one bin, given its label, its edges or a value in it."""
        wanted = ", ".join(map(label_of, items))
        if self.labels and wanted not in self.labels:
            raise InputError(f"There is no bin {wanted!r}. {suggest(wanted, self.labels)}")
        ends = [float(self.labels.index(wanted))] if self.labels else numbers_of(items)
        in_bin = np.isclose(self.low, ends[0]) & np.isclose(self.high, ends[-1])
        if len(ends) == 1:
            in_bin |= (self.low <= ends[0]) & (ends[0] < self.high)
        if not in_bin.any():
            raise InputError(f"Its axis {self.title!r} has no bin {wanted}. Select one bin of it.")
        return np.asarray(in_bin)


def _are_numbered(labels: Sequence[str]) -> bool:
    """Whether the labels differ only in their numbers, as "bin 1" and "bin 2" do."""
    if any(_EXPONENT.search(label) for label in labels):
        return False
    return len({_NUMBER.sub("", label) for label in labels}) == 1


@dataclass(frozen=True, eq=False)
class Listing:
    """Contents as a list of cells. Cells that are `blank` have no value, and count as empty."""

    axes: Sequence[ListedAxis]
    values: Array
    variances: Array | None
    blank: Mask

    @classmethod
    def of(cls, axes: Sequence[ListedAxis], values: Array, variances: Array | None) -> Listing:
        """Return a listing without blank cells."""
        return cls(axes, values, variances, np.zeros(len(values), bool))

    def __getitem__(self, cells: Mask | Indices) -> Listing:
        variances = None if self.variances is None else self.variances[cells]
        axes = [axis[cells] for axis in self.axes]
        return Listing(axes, self.values[cells], variances, self.blank[cells])

    def reduced(
        self, kept: Sequence[str] | None = None, select: Selection | None = None
    ) -> Listing:
        """Return the cells that `select` chooses, on the other axes in the order of `kept`."""
        select, cells = select or {}, np.ones(len(self.values), bool)
        chosen = find_axes(self.axes, list(select))
        for place, wanted in zip(chosen, select.values(), strict=True):
            cells &= self.axes[place].chosen(wanted)
        unselected = [place for place in range(len(self.axes)) if place not in chosen]
        order = unselected if kept is None else find_axes(self.axes, kept)
        kept_axes = [replace(self.axes[place], number=place) for place in order]
        selected = replace(self, axes=kept_axes)[cells]
        omits_axes = sorted(order) != unselected
        if omits_axes and len(np.unique(_keys(selected.axes), axis=0)) < len(selected.values):
            raise InputError("A table is not summed over the axes that `axes` omits. Use `select`.")
        if not cells.any() or selected.blank.all():
            raise InputError("It has no values there.")
        return selected

    def histogram(self, notes: list[Finding]) -> Histogram:
        """Return the cells as a histogram: with bins if their edges tell them apart."""
        if not self.axes:
            return Histogram(self.values, self.variances)
        listing, bounded = self, [axis for axis in self.axes if axis.has_edges]
        # Variables with different bins share one table, and are blank in those of the others.
        if self.blank.any() and len(bounded) == len(self.axes) and overlap(_boxes(bounded)):
            listing = self[~self.blank]
            bounded = list(listing.axes)
        if listing.blank.any():
            notes.append(
                finding(
                    "omitted_bins",
                    f"{listing.blank.sum()} of its bins have no value, and count as empty.",
                )
            )
        # A bin's number or mean beside its edges is no further axis.
        if bounded and (len(bounded) == len(listing.axes) or not overlap(_boxes(bounded))):
            return Histogram(listing.values, listing.variances, _boxes(bounded), may_omit=True)
        return _histogram_of_points(listing, notes)

    def matrix(self, truth_axis: str | Sequence[str] | None, notes: list[Finding]) -> Matrix:
        """Return the matrix whose rows and columns `matrix_axes` chooses. Omitted cells are 0."""
        sides = matrix_axes(self.axes, truth_axis)
        axes = _with_common_labels(self.axes)
        keys = [_keys([axes[place] for place in side]) for side in sides]
        # The distinct keys of the rows, and those of the columns, are the matrix's bins.
        bin_keys = [np.unique(side_keys, axis=0) for side_keys in keys]
        if len(self.values) < len(bin_keys[0]) * len(bin_keys[1]):
            bin_keys = [_completed(*bin_keys), _completed(*bin_keys[::-1])]
        shape = (len(bin_keys[0]), len(bin_keys[1]))
        limits.check_bins(max(shape) - 2, limits.MAX_RECO_BINS, "matrix")
        cells = np.ravel_multi_index([*map(_places, keys, bin_keys)], shape)
        if len(np.unique(cells)) < len(cells):
            raise InputError(
                f"It must list each of the {shape[0]} × {shape[1]} cells at most once."
            )

        def filled(contents: Array | Mask) -> Array:
            return floats(np.bincount(cells, contents, shape[0] * shape[1]).reshape(shape))

        notes += _order_notes(axes)
        rows, columns = (
            checked_boxes(ends[:, 0::2], ends[:, 1::2])
            if all(axes[place].has_edges for place in side)
            else None
            for ends, side in zip(bin_keys, sides, strict=True)
        )
        return Matrix(
            filled(self.values),
            None if self.variances is None else filled(self.variances),
            rows,
            columns,
            titles=(title_of(axes, sides[0]), title_of(axes, sides[1])),
            listed=filled(~self.blank) > 0,
        )


def _histogram_of_points(listing: Listing, notes: list[Finding]) -> Histogram:
    """Return the cells in ascending order, as a histogram with `points` instead of bins."""
    keys, order = np.unique(_keys(listing.axes), axis=0, return_index=True)
    if len(keys) < len(listing.values):
        raise InputError("It lists a bin more than once.")
    notes += _order_notes(listing.axes)
    ordered = listing[order]
    low = np.column_stack([axis.low for axis in ordered.axes])
    high = np.column_stack([axis.high for axis in ordered.axes])
    points = Binning(low, high, np.zeros(len(low), bool))
    return Histogram(ordered.values, ordered.variances, points=points)


def checked_boxes(low: Array, high: Array) -> Binning:
    """Return the bins with these corners [bin, axis], and refuse any that make no sense."""
    if (wrong := ~(high > low).all(axis=1)).any():
        raise InputError(f"In bin {int(wrong.argmax())}, from 0, high is not above low.")
    if low.shape[1] > limits.MAX_AXES:
        raise InputError(f"It has {low.shape[1]} axes; at most {limits.MAX_AXES} are allowed.")
    bins = Binning.from_boxes(low, high)
    if bins.outside.all():
        raise InputError("No bin has finite edges.")
    return bins


def _keys(axes: Sequence[ListedAxis]) -> Array:
    """Return each cell's key, a row with the low and the high edge of each axis in turn."""
    keys = np.column_stack([end for axis in axes for end in (axis.low, axis.high)])
    if np.isnan(keys).any():
        raise InputError(f"The bin of row {np.isnan(keys).any(axis=1).argmax() + 1} is NaN.")
    return keys


def _boxes(axes: Sequence[ListedAxis]) -> Binning:
    keys = _keys(axes)
    return checked_boxes(keys[:, 0::2], keys[:, 1::2])


def _places(keys: Array, bin_keys: Array) -> Indices:
    """Return the index of each key among `bin_keys`, which are sorted and hold them all."""
    return np.unique(np.vstack([bin_keys, keys]), axis=0, return_inverse=True)[1][len(bin_keys) :]


def _completed(bin_keys: Array, other_side_keys: Array) -> Array:
    """Add to one side's `bin_keys` the inner bins whose cells are all omitted.

    On an axis with edges, those are the gaps. On one of bin numbers, they are the missing numbers,
    provided that the matrix's other side has them all. A side with several axes stays as it is.
    """
    if bin_keys.shape[1] != 2 or len(bin_keys) < 2:
        return bin_keys
    low, high = bin_keys.T
    if (low != high).any():
        is_gap = low[1:] - high[:-1] > EDGE_TOLERANCE * np.diff(low)
        missing = np.column_stack([high[:-1], low[1:]])[is_gap]
    elif (low == np.round(low)).all() and np.diff(low).min() == 1:
        known = np.setdiff1d(other_side_keys[:, 0], low)
        missing = np.repeat(known[(low[0] < known) & (known < low[-1])], 2).reshape(-1, 2)
        if len(low) + len(missing) != low[-1] - low[0] + 1:
            return bin_keys
    else:
        return bin_keys
    return np.unique(np.vstack([bin_keys, missing]), axis=0)


def _with_common_labels(axes: Sequence[ListedAxis]) -> list[ListedAxis]:
    """Return the axes with equal sets of labels in one order, and "bin 3" at the value 3."""
    aligned, orders = [], dict[frozenset[str], tuple[str, ...]]()
    for axis in axes:
        if axis.labels:
            order = orders.setdefault(frozenset(axis.labels), axis.labels)
            numbers = [_NUMBER.findall(label) for label in axis.labels]
            counted = _are_numbered(order) and all(len(in_label) == 1 for in_label in numbers)
            if counted:
                ranks = floats([float(in_label[0]) for in_label in numbers])
            else:
                ranks = floats([order.index(label) for label in axis.labels])
            places = ranks[axis.low.astype(int)]
            axis = replace(axis, low=places, high=places, labels=order)
        aligned.append(axis)
    return aligned


def _order_notes(axes: Sequence[ListedAxis]) -> list[Finding]:
    """Return a note on the order of each axis whose labels have no order of their own."""
    orders = [
        ", ".join(axis.labels[:6])
        for axis in axes
        if axis.labels and not _are_numbered(axis.labels)
    ]
    return [
        finding("bin_order", f"Its labelled bins are taken in the order {order}.")
        for order in dict.fromkeys(orders)
    ]
