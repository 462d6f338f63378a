"""Bins as boxes in one to three axes, which covers regular, ragged and flow bins alike."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Indices, Mask, floats
from gpunfold.errors import InputError


@dataclass(frozen=True, eq=False)
class Binning:
    """Bins as boxes from `low[bin, axis]` to `high[bin, axis]`.

    `outside` marks the flow bins, which collect what lies beyond the range. The others are in
    range.
    """

    low: Array
    high: Array
    outside: Mask

    @classmethod
    def from_boxes(cls, low: Array, high: Array) -> Binning:
        """Return the bins with these corners. Those with an infinite edge are flow bins."""
        return cls(low, high, np.asarray(~np.isfinite(high - low).all(axis=1)))

    @classmethod
    def from_edges(cls, edges: Any) -> Binning:
        """Return the bins of one axis's edges, or of a list of them, with the last axis fastest.

        The last axis may be a list with edges for each slice of the axes before it. An infinite
        outer edge makes a flow bin.

        >>> Binning.from_edges([[0, 1, 2], [[0, 5, 9], [0, 9]]]).high.tolist()
        [[1.0, 5.0], [1.0, 9.0], [2.0, 9.0]]
        """
        if isinstance(edges, Binning):
            return edges
        axes = list(edges) if _is_nested(edges) else [edges]
        if len(axes) > limits.MAX_AXES:
            raise InputError(f"{len(axes)} axes were given; at most {limits.MAX_AXES} are allowed.")
        if not _is_nested(axes[-1]):
            return cls.grid([_checked_edges(axis) for axis in axes])
        if len(axes) == 1:
            raise InputError("Edges for each slice need an axis of slices before them.")
        slices = cls.grid([_checked_edges(axis) for axis in axes[:-1]])
        inner = [_checked_edges(axis) for axis in axes[-1]]
        if len(inner) != len(slices):
            raise InputError(f"There are {len(slices)} slices, but edges for {len(inner)}.")
        repeats = [len(axis) - 1 for axis in inner]
        low = np.concatenate([axis[:-1] for axis in inner])
        high = np.concatenate([axis[1:] for axis in inner])
        return cls.from_boxes(
            np.column_stack([slices.low.repeat(repeats, axis=0), low]),
            np.column_stack([slices.high.repeat(repeats, axis=0), high]),
        )

    @classmethod
    def grid(cls, axes: Sequence[Array]) -> Binning:
        """Return every cell of the grid with these edges, with the last axis fastest."""
        limits.check_bins(math.prod(len(a) - 1 for a in axes), limits.MAX_GRID_CELLS, "grid")
        low, high = (
            np.stack(np.meshgrid(*[axis[side] for axis in axes], indexing="ij"), axis=-1)
            for side in (slice(None, -1), slice(1, None))
        )
        return cls.from_boxes(low.reshape(-1, len(axes)), high.reshape(-1, len(axes)))

    @classmethod
    def numbered(cls, count: int) -> Binning:
        """Return `count` bins with the edges 0, 1, 2, …"""
        return cls.grid([np.arange(count + 1.0)])

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, bins: Mask | Indices) -> Binning:
        return Binning(self.low[bins], self.high[bins], self.outside[bins])

    def sorted(self) -> Binning:
        """Return the same bins in ascending order, with the last axis running fastest."""
        return self[np.lexsort(self.low.T[::-1])]

    def joined(self, other: Binning) -> Binning:
        """Return these bins followed by those of `other`."""
        return Binning(
            np.vstack([self.low, other.low]),
            np.vstack([self.high, other.high]),
            np.concatenate([self.outside, other.outside]),
        )

    @property
    def n_axes(self) -> int:
        return int(self.low.shape[1])

    @cached_property
    def inside(self) -> Binning:
        """The in-range bins."""
        return self[~self.outside]

    @property
    def volumes(self) -> Array:
        return floats((self.high - self.low).prod(axis=1))

    @cached_property
    def edges(self) -> list[Array]:
        """The sorted edges of the in-range bins, as one array for each axis."""
        both = np.vstack([self.inside.low, self.inside.high])
        return [np.unique(column) for column in both.T]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of intervals between the `edges` of each axis."""
        return tuple(len(axis) - 1 for axis in self.edges)

    @property
    def is_grid(self) -> bool:
        """Whether the in-range bins are all cells of `edges`, with the last axis fastest."""
        inside = self.inside
        return len(inside) == math.prod(self.shape) and inside.matches(Binning.grid(self.edges))

    def first_axis_fastest(self) -> Binning:
        """Return the cells of a full grid, flow bins among them, in the order of ROOT's tools."""
        if len(self) != math.prod(len(np.unique(column)) for column in self.low.T):
            raise InputError("`fastest_axis: first` needs a full grid of bins.")
        return self[np.lexsort(self.low.T)]

    @property
    def is_index(self) -> bool:
        """Whether the edges of a single axis only number the bins.

        They are then 0, 1, 2, … or 1, 2, 3, …, or the bins are centred on those numbers.
        """
        edges = self.edges[0]
        return (
            self.n_axes == 1 and edges[0] in (-0.5, 0, 0.5, 1) and bool((np.diff(edges) == 1).all())
        )

    def matches(self, other: Binning) -> bool:
        """Whether `other` has the same bins in the same order, up to rounding."""
        return self.low.shape == other.low.shape and all(
            np.allclose(corners, other_corners, rtol=1e-9, atol=0)
            for corners, other_corners in ((self.low, other.low), (self.high, other.high))
        )

    def positions(self, logarithmic: Sequence[bool] | None = None) -> Array:
        """Return the centres [bin, axis], or their logarithms on the `logarithmic` axes.

        An unbounded bin sits one step beyond the outermost centre.
        """
        positions = np.empty(self.low.shape)
        for axis in range(self.n_axes):
            low, high = self.low[:, axis], self.high[:, axis]
            bounded = np.isfinite(high - low)
            centres = (low[bounded] + high[bounded]) / 2
            if logarithmic is not None and logarithmic[axis]:
                centres = np.log(centres)
            distinct_centres = np.unique(centres)
            steps = np.diff(distinct_centres) if len(distinct_centres) > 1 else np.ones(1)
            positions[:, axis] = np.where(
                np.isinf(low), distinct_centres[0] - steps[0], distinct_centres[-1] + steps[-1]
            )
            positions[bounded, axis] = centres
        return positions

    def unit_positions(self, logarithmic: Sequence[bool] | None = None) -> Array:
        """Return the `positions`, scaled so that the in-range centres span 0 to 1 on every axis."""
        positions = self.positions(logarithmic)
        inside = positions[~self.outside]
        span = np.ptp(inside, axis=0)
        return floats((positions - inside.min(axis=0)) / np.where(span > 0, span, 1))

    def nearest(self, candidates: Mask) -> Indices:
        """Return the index of the candidate nearest to each bin. A candidate gets itself."""
        positions, allowed = self.unit_positions(), np.flatnonzero(candidates)
        nearest = np.arange(len(self))
        for index in np.flatnonzero(~candidates):
            distance = ((positions[allowed] - positions[index]) ** 2).sum(axis=1)
            nearest[index] = allowed[distance.argmin()]
        return nearest

    def lines(self, axis: int) -> list[Indices]:
        """Return the indices of the in-range bins in lines along `axis`, each line ascending.

        The bins of a line have the same edges on all other axes.
        """
        inside = np.flatnonzero(~self.outside)
        inside = inside[np.argsort(self.low[inside, axis], kind="stable")]
        boxes = np.stack([self.low[inside], self.high[inside]], axis=2)
        edges_across = np.delete(boxes, axis, axis=1)
        rows: dict[tuple[float, ...], list[int]] = {}
        for index, key in zip(inside, edges_across, strict=True):
            rows.setdefault(tuple(key.ravel()), []).append(int(index))
        return [np.array(rows[key]) for key in sorted(rows)]

    def columns(self) -> dict[str, Array]:
        """Return the edges as named columns of a table."""
        suffixes = [""] if self.n_axes == 1 else [f"_{axis}" for axis in range(self.n_axes)]
        return {
            side + suffix: edges[:, axis]
            for axis, suffix in enumerate(suffixes)
            for side, edges in (("low", self.low), ("high", self.high))
        }

    def label(self, index: int) -> str:
        sides = zip(self.low[index], self.high[index], strict=True)
        return " × ".join(f"[{low:.5g}, {high:.5g})" for low, high in sides)

    def rows(self, which: Mask) -> Indices:
        """Return the row numbers that the chosen bins have among the bins in range."""
        return np.flatnonzero(which[~self.outside])

    def name_bins(self, which: Mask, most: int = 6) -> str:
        """Return the chosen bins as text. On one axis, neighbours are joined into ranges."""
        chosen = np.flatnonzero(which)
        if self.n_axes == 1:
            gaps = np.flatnonzero(self.low[chosen[1:], 0] != self.high[chosen[:-1], 0]) + 1
            names = [
                f"[{self.low[run[0], 0]:.5g}, {self.high[run[-1], 0]:.5g})"
                for run in np.split(chosen, gaps)
                if len(run)
            ]
        else:
            names = [self.label(int(index)) for index in chosen]
        more = f" and {len(names) - most} more" if len(names) > most else ""
        return ", ".join(names[:most]) + more


def _is_nested(edges: Any) -> bool:
    """Whether `edges` is a list of lists or of UHI axes, rather than a single axis."""
    try:
        return not isinstance(edges[0], str) and len(edges[0]) >= 0 and not hasattr(edges, "traits")
    except (TypeError, IndexError, KeyError):
        return False


def axis_edges(axis: Any) -> list[float] | None:
    """Return the edges of a UHI axis, or None if it has categories.

    On an axis of integers, n has the bin [n, n + 1).
    """
    if not axis.traits.discrete:
        return [axis[0][0], *(high for _, high in axis)]
    values = list(axis)
    is_integer_axis = all(type(value) is int for value in values) and getattr(
        axis.traits, "ordered", False
    )
    return [*values, values[-1] + 1] if is_integer_axis and values else None


def _checked_edges(axis: Any) -> Array:
    try:
        edges = np.array(axis_edges(axis) if hasattr(axis, "traits") else axis, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("Bin edges must be numbers.") from None
    if edges.ndim != 1 or np.isfinite(edges).sum() < 2:
        raise InputError("An axis needs a list of at least two finite edges.")
    rising = edges[1:] > edges[:-1]
    if not rising.all():
        at = int(np.argmin(rising))
        raise InputError(f"Bin edges must increase, but {edges[at + 1]:g} follows {edges[at]:g}.")
    return edges
