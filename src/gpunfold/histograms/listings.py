"""Contents that are listed cell by cell, in any order, each with its place on every axis."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Indices, Mask, floats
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
from gpunfold.histograms.lookup import overlap

_NUMBER = re.compile(r"(?:(?<![\w.])-)?[0-9]+(?:\.[0-9]+)?")


@dataclass(frozen=True, eq=False)
class ListedAxis:
    """For each cell. Where a value stands for the bin, low is high. `labels` go by their rank."""

    title: str
    low: Array
    high: Array
    labels: tuple[str, ...] = ()
    name: str = ""
    number: int | None = None

    @classmethod
    def of_labels(cls, title: str, labels: Sequence[str]) -> ListedAxis:
        """Those that differ only in their numbers ascend. Others keep the order of the file."""
        known = list(dict.fromkeys(labels))
        if _are_numbered(known):
            known.sort(key=lambda label: [float(number) for number in _NUMBER.findall(label)])
        rank = {label: float(number) for number, label in enumerate(known)}
        ranks = floats([rank[label] for label in labels])
        return cls(title, ranks, ranks, tuple(known))

    @classmethod
    def about(cls, title: str, centres: Array, below: Array, above: Array) -> ListedAxis:
        """From points with error bars. Rounding must not leave gaps between their bins."""
        low, high = centres - np.abs(below), centres + np.abs(above)
        starts = np.unique(low)
        nearest = starts[np.abs(high[:, None] - starts).argmin(axis=1)]
        return cls(
            title, low, np.where(np.abs(nearest - high) < 1e-3 * (high - low), nearest, high)
        )

    @property
    def has_edges(self) -> bool:
        return bool((self.high != self.low).any())

    def __getitem__(self, cells: Mask | Indices) -> ListedAxis:
        return replace(self, low=self.low[cells], high=self.high[cells])

    def chosen(self, items: Sequence[float | str]) -> Mask:
        """The cells of one bin."""
        wanted = ", ".join(map(label_of, items))
        if self.labels and wanted not in self.labels:
            raise InputError(f"There is no bin {wanted!r}. {suggest(wanted, self.labels)}")
        ends = [float(self.labels.index(wanted))] if self.labels else numbers_of(items)
        found = np.isclose(self.low, ends[0]) & np.isclose(self.high, ends[-1])
        found |= (len(ends) == 1) & (self.low <= ends[0]) & (ends[0] < self.high)
        if not found.any():
            raise InputError(f"Its axis {self.title!r} has no bin {wanted}. Select one bin of it.")
        return np.asarray(found)


def _are_numbered(labels: Sequence[str]) -> bool:
    return len({_NUMBER.sub("", label) for label in labels}) == 1


@dataclass(frozen=True, eq=False)
class Listing:
    """Cells that are `blank` have no value, and count as empty."""

    axes: Sequence[ListedAxis]
    values: Array
    variances: Array | None
    blank: Mask

    @classmethod
    def of(cls, axes: Sequence[ListedAxis], values: Array, variances: Array | None) -> Listing:
        return cls(axes, values, variances, np.zeros(len(values), bool))

    def __getitem__(self, cells: Mask | Indices) -> Listing:
        variances = None if self.variances is None else self.variances[cells]
        axes = [axis[cells] for axis in self.axes]
        return Listing(axes, self.values[cells], variances, self.blank[cells])

    def reduced(
        self, kept: Sequence[str] | None = None, select: Selection | None = None
    ) -> Listing:
        """The cells that `select` chooses, on the other axes in the order of `kept`."""
        select, cells = select or {}, np.ones(len(self.values), bool)
        chosen = find_axes(self.axes, list(select))
        for place, wanted in zip(chosen, select.values(), strict=True):
            cells &= self.axes[place].chosen(wanted)
        others = [place for place in range(len(self.axes)) if place not in chosen]
        order = others if kept is None else find_axes(self.axes, kept)
        own = replace(self, axes=[replace(self.axes[place], number=place) for place in order])[
            cells
        ]
        if sorted(order) != others and len(np.unique(_keys(own.axes), axis=0)) < len(own.values):
            raise InputError("A table is not summed over the axes that `axes` omits. Use `select`.")
        if not cells.any() or own.blank.all():
            raise InputError("It has no values there.")
        return own

    def histogram(self, notes: list[str]) -> Histogram:
        own, bounded = self, [axis for axis in self.axes if axis.has_edges]
        if not self.axes:
            return Histogram(self.values, self.variances)
        # Variables with different bins share one table, and are blank in those of the others.
        if self.blank.any() and bounded and len(bounded) == len(self.axes):
            own = self[~self.blank] if overlap(_boxes(bounded)) else self
            bounded = list(own.axes)
        if own.blank.any():
            notes.append(f"{own.blank.sum()} of its bins have no value, and count as empty.")
        # A bin's number or mean beside its edges is no further axis.
        if bounded and (len(bounded) == len(own.axes) or not overlap(_boxes(bounded))):
            return Histogram(own.values, own.variances, _boxes(bounded), may_omit=True)
        keys, order = np.unique(_keys(own.axes), axis=0, return_index=True)
        if len(keys) < len(own.values):
            raise InputError("It lists a bin more than once.")
        notes += _order_notes(own.axes)
        own = own[order]
        low, high = (
            np.column_stack([getattr(a, end) for a in own.axes]) for end in ("low", "high")
        )
        points = Binning(low, high, np.zeros(len(low), bool))
        return Histogram(own.values, own.variances, points=points)

    def matrix(self, truth_axis: str | Sequence[str] | None, notes: list[str]) -> Matrix:
        """Cells that are omitted are zero. See `matrix_axes`."""
        sides = matrix_axes(self.axes, truth_axis)
        axes = _with_common_labels(self.axes)
        keys = [_keys([axes[place] for place in side]) for side in sides]
        levels = [np.unique(own, axis=0) for own in keys]
        if len(self.values) < len(levels[0]) * len(levels[1]):
            levels = [_completed(*levels), _completed(*levels[::-1])]
        shape = (len(levels[0]), len(levels[1]))
        limits.check_bins(max(shape) - 2, limits.MAX_RECO_BINS, "matrix")
        cells = np.ravel_multi_index([*map(_places, keys, levels)], shape)
        if len(np.unique(cells)) < len(cells):
            raise InputError(
                f"It must list each of the {shape[0]} × {shape[1]} cells at most once."
            )

        def filled(contents: Array | Mask) -> Array:
            return floats(np.bincount(cells, contents, shape[0] * shape[1]).reshape(shape))

        notes += _order_notes(axes)
        rows, columns = (
            checked_boxes(own[:, 0::2], own[:, 1::2])
            if all(axes[place].has_edges for place in side)
            else None
            for own, side in zip(levels, sides, strict=True)
        )
        return Matrix(
            filled(self.values),
            None if self.variances is None else filled(self.variances),
            rows,
            columns,
            titles=(title_of(axes, sides[0]), title_of(axes, sides[1])),
            listed=filled(~self.blank) > 0,
        )


def checked_boxes(low: Array, high: Array) -> Binning:
    if (wrong := ~(high > low).all(axis=1)).any():
        raise InputError(f"In bin {int(wrong.argmax())}, from 0, high is not above low.")
    if low.shape[1] > limits.MAX_AXES:
        raise InputError(f"It has {low.shape[1]} axes; at most {limits.MAX_AXES} are allowed.")
    bins = Binning.from_boxes(low, high)
    if bins.outside.all():
        raise InputError("No bin has finite edges.")
    return bins


def _keys(axes: Sequence[ListedAxis]) -> Array:
    """[cell, low and high of each axis in turn]."""
    keys = np.column_stack([end for axis in axes for end in (axis.low, axis.high)])
    if np.isnan(keys).any():
        raise InputError(f"The bin of row {np.isnan(keys).any(axis=1).argmax() + 1} is NaN.")
    return keys


def _boxes(axes: Sequence[ListedAxis]) -> Binning:
    keys = _keys(axes)
    return checked_boxes(keys[:, 0::2], keys[:, 1::2])


def _places(keys: Array, levels: Array) -> Indices:
    """Of each key among the sorted `levels`."""
    return np.unique(np.vstack([levels, keys]), axis=0, return_inverse=True)[1][len(levels) :]


def _completed(levels: Array, others: Array) -> Array:
    """With the inner bins whose cells are all omitted: gaps in the edges or in the bin numbers."""
    if levels.shape[1] != 2 or len(levels) < 2:
        return levels
    low, high = levels.T
    if (low != high).any():
        missing = np.column_stack([high[:-1], low[1:]])[low[1:] - high[:-1] > 1e-3 * np.diff(low)]
    elif (low == np.round(low)).all() and np.diff(low).min() == 1:
        known = np.setdiff1d(others[:, 0], low)
        missing = np.repeat(known[(low[0] < known) & (known < low[-1])], 2).reshape(-1, 2)
        if len(low) + len(missing) != low[-1] - low[0] + 1:
            return levels
    else:
        return levels
    return np.unique(np.vstack([levels, missing]), axis=0)


def _with_common_labels(axes: Sequence[ListedAxis]) -> list[ListedAxis]:
    """Axes with the same labels get the same order, and numbered ones their numbers."""
    found, orders = [], dict[frozenset[str], tuple[str, ...]]()
    for axis in axes:
        if axis.labels:
            order = orders.setdefault(frozenset(axis.labels), axis.labels)
            numbers = [_NUMBER.findall(label) for label in axis.labels]
            counted = _are_numbered(order) and all(len(own) == 1 for own in numbers)
            ranks = [float(n[0]) for n in numbers] if counted else map(order.index, axis.labels)
            places = floats(list(ranks))[axis.low.astype(int)]
            axis = replace(axis, low=places, high=places, labels=order)
        found.append(axis)
    return found


def _order_notes(axes: Sequence[ListedAxis]) -> list[str]:
    orders = [", ".join(a.labels[:6]) for a in axes if a.labels and not _are_numbered(a.labels)]
    return [f"Its labelled bins are taken in the order {own}." for own in dict.fromkeys(orders)]
