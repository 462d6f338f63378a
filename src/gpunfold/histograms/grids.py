"""Histograms with any number of named axes, as files and libraries hold them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Indices, Mask, floats
from gpunfold.errors import InputError, suggest
from gpunfold.histograms.axes import (
    Selection,
    caption,
    find_axes,
    label_of,
    matrix_axes,
    names_of,
    numbers_of,
    title_of,
)
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import EDGE_TOLERANCE, sum_into

# The cells of the largest response allowed, with its flow bins. No larger dense array is made.
_MOST_CELLS = (limits.MAX_TRUTH_BINS + 2) * (limits.MAX_RECO_BINS + 2)


@dataclass(frozen=True, eq=False)
class GridAxis:
    """An axis with `edges`, whose outer ones are infinite for flow bins, or with `categories`."""

    edges: Array | None
    name: str = ""
    title: str = ""
    categories: tuple[str, ...] = ()
    # Whether a further bin follows, for all other categories.
    has_rest: bool = False
    number: int | None = None

    @classmethod
    def with_flow(cls, edges: Any, under: bool, over: bool, name: str, title: str) -> GridAxis:
        """Return the axis of these edges, with an underflow and an overflow bin as asked."""
        inner = floats(edges)
        if inner.ndim != 1 or np.isfinite(inner).sum() < 2 or not (inner[1:] > inner[:-1]).all():
            raise InputError(f"The edges of its axis {name or title} do not increase.")
        below = [-np.inf] if under else []
        above = [np.inf] if over else []
        return cls(floats([*below, *inner, *above]), name, title)

    def __len__(self) -> int:
        if self.edges is None:
            return len(self.categories) + self.has_rest
        return len(self.edges) - 1

    @property
    def inside(self) -> Mask:
        """The mask of the bins that are neither flow bins nor that for all other categories."""
        if self.edges is None:
            return np.arange(len(self)) < len(self.categories)
        return np.asarray(np.isfinite(self.edges[1:]) & np.isfinite(self.edges[:-1]))

    def chosen(self, items: Sequence[float | str]) -> Mask:
        """Return the mask of the bins that `items` select: categories, a value or a range."""
        if self.edges is None:
            return self._chosen_categories(items)
        low, high, ends = self.edges[:-1], self.edges[1:], numbers_of(items)
        if len(ends) == 1:
            chosen = (low <= ends[0]) & (ends[0] < high)
        else:
            slack = EDGE_TOLERANCE * np.diff(self.edges[np.isfinite(self.edges)]).min()
            for end in ends:
                if np.isfinite(end) and not np.isclose(self.edges, end, 0, slack).any():
                    nearest = self.edges[np.abs(self.edges - end).argmin()]
                    raise InputError(
                        f"The selected {end:g} is no edge. The nearest is {nearest:g}."
                    )
            chosen = (low >= ends[0] - slack) & (high <= ends[1] + slack)
        if not chosen.any():
            raise InputError(f"The selection {list(items)} holds no bin.")
        return np.asarray(chosen)

    def _chosen_categories(self, items: Sequence[float | str]) -> Mask:
        flags = {"0": "False", "1": "True"} if self.categories == ("False", "True") else {}
        names = [flags.get(name, name) for name in map(label_of, items)]
        for name in set(names) - set(self.categories):
            raise InputError(f"There is no category {name!r}. {suggest(name, self.categories)}")
        rest = [""] if self.has_rest else []
        return np.isin([*self.categories, *rest], names)

    def without_empty_ends(self) -> tuple[GridAxis, Indices]:
        """Return the axis without flow bins beyond infinite edges, and each bin's new index.

        Such a flow bin joins its neighbour.
        """
        if self.edges is None or len(edges := np.unique(self.edges)) == len(self.edges):
            return self, np.arange(len(self))
        targets = np.minimum(np.searchsorted(edges, self.edges[:-1]), len(edges) - 2)
        return replace(self, edges=edges), targets


@dataclass(frozen=True, eq=False)
class Grid:
    """A histogram on the product of its axes, dense or sparse.

    Dense arrays have a dimension for each axis. Sparse ones have an entry for each filled cell,
    whose bins are `cells[axis, entry]`.
    """

    axes: Sequence[GridAxis]
    values: Array
    variances: Array | None
    cells: Indices | None = None

    def reduced(self, kept: Sequence[str] | None = None, select: Selection | None = None) -> Grid:
        """Return a dense grid on the `kept` axes, in their order, summed over the others.

        An axis in `select` is summed over the selected bins only. By default all others are kept.
        """
        select = select or {}
        chosen = dict(zip(find_axes(self.axes, list(select)), select.values(), strict=True))
        order = [place for place in range(len(self.axes)) if place not in chosen]
        order = order if kept is None else find_axes(self.axes, kept)
        axes, targets = self._targets(order, chosen)
        shape = [len(axes[place]) if place in axes else 1 for place in range(len(self.axes))]
        if math.prod(shape) > _MOST_CELLS:
            raise InputError(f"It has {' × '.join(map(str, shape))} bins. Choose some with `axes`.")
        layout = [*order, *(place for place in range(len(shape)) if place not in order)]

        def summed(array: Array) -> Array:
            whole = self._summed(array, targets, shape).transpose(layout)
            return whole.reshape([shape[place] for place in order])

        variances = None if self.variances is None else summed(self.variances)
        return Grid(
            [replace(axes[place], number=place) for place in order], summed(self.values), variances
        )

    def _targets(
        self, kept: list[int], chosen: dict[int, Sequence[float | str]]
    ) -> tuple[dict[int, GridAxis], list[Indices]]:
        """Return the kept axes by their place, and the new index of each bin of every axis.

        An axis that is summed over has the single new bin 0. A bin that is dropped gets −1.
        """
        axes, targets = {}, []
        for place, axis in enumerate(self.axes):
            name = caption(axis, place)
            if place in kept and place in chosen:
                raise InputError(f"The axis {name!r} is both kept and selected from.")
            if place in kept:
                axes[place], target = axis.without_empty_ends()
            elif place in chosen:
                target = np.where(axis.chosen(chosen[place]), 0, -1)
            elif axis.edges is None:
                raise _categorical(axis, place)
            else:
                target = np.zeros(len(axis), int)
            targets.append(target)
        return axes, targets

    def _summed(self, array: Array, targets: list[Indices], shape: list[int]) -> Array:
        """Return `array` summed into a dense one of this `shape`, as `_targets` directs."""
        if self.cells is not None:
            places = np.array(
                [target[row] for target, row in zip(targets, self.cells, strict=True)]
            )
            kept = (places >= 0).all(axis=0)
            flat = np.ravel_multi_index(tuple(places[:, kept]), shape)
            return floats(np.bincount(flat, array[kept], math.prod(shape)).reshape(shape))
        for place, target in enumerate(targets):
            if not np.array_equal(target, np.arange(len(target))):
                array = sum_into(
                    array.compress(target >= 0, place), target[target >= 0], shape[place], place
                )
        return array

    def sliced(self, index: int, end: str) -> Grid:
        """Return a dense grid's slice at the in-range bin `index` of its "first" or "last" axis."""
        if len(self.axes) < 2:
            raise InputError("index needs a further axis, but it has only one.")
        axes, place = list(self.axes), 0 if end == "first" else len(self.axes) - 1
        inside = np.flatnonzero(axes.pop(place).inside)
        check_index(index, len(inside), end)
        variances = None if self.variances is None else self.variances.take(inside[index], place)
        return Grid(axes, self.values.take(inside[index], place), variances)

    def _bins(self, places: Sequence[int]) -> Binning:
        edges = []
        for place in places:
            if (axis_edges := self.axes[place].edges) is None:
                raise _categorical(self.axes[place], place)
            edges.append(axis_edges)
        if not 0 < len(edges) <= limits.MAX_AXES:
            known = ", ".join(caption(self.axes[place], place) for place in places)
            raise InputError(
                f"It has {len(edges)} axes ({known}), where 1 to {limits.MAX_AXES} are allowed. "
                "Choose with `axes` and `select`."
            )
        return Binning.grid(edges)

    def histogram(self) -> Histogram:
        """Return a dense grid flattened, with the last axis fastest."""
        variances = None if self.variances is None else self.variances.ravel()
        places = range(len(self.axes))
        return Histogram(
            self.values.ravel(), variances, self._bins(places), names=names_of(self.axes, places)
        )

    def matrix(self, truth_axis: str | Sequence[str] | None = None) -> Matrix:
        """Return a dense grid as a matrix, whose rows and columns `matrix_axes` chooses."""
        for place, axis in enumerate(self.axes):
            if axis.edges is None:
                raise _categorical(axis, place)
        rows, columns = matrix_axes(self.axes, truth_axis)
        bins = self._bins(rows), self._bins(columns)

        def arranged(array: Array) -> Array:
            return array.transpose([*rows, *columns]).reshape([len(side) for side in bins])

        variances = None if self.variances is None else arranged(self.variances)
        titles = title_of(self.axes, rows), title_of(self.axes, columns)
        return Matrix(
            arranged(self.values),
            variances,
            *bins,
            titles=titles,
            names=(names_of(self.axes, rows), names_of(self.axes, columns)),
        )


def _categorical(axis: GridAxis, place: int) -> InputError:
    """Return the error for an axis of categories where one with edges is needed."""
    return InputError(
        f"Its axis {caption(axis, place)!r} is a discrete axis of categories, such as "
        f"{', '.join(axis.categories[:5])}. Choose from it: in a config, with `select`."
    )


def check_index(index: int, count: int, axis: str) -> None:
    if index >= count:
        raise InputError(
            f"index is {index}, but its {axis} axis has {count} entries, counted from 0. Check "
            "index_axis."
        )
