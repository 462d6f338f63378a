"""Peaks, dips, steps and kinks that the simulation may lack: a dictionary of shapes of f."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats
from gpunfold.histograms.binning import Binning

BUMP, STEP, KINK = "bump", "step", "kink"
# For each kind, its share of the prior and its widths, in units of the range.
_KINDS = {
    BUMP: (0.78, (0.01, 0.02, 0.035, 0.055, 0.08, 0.12)),
    STEP: (0.14, (0.005, 0.03)),
    KINK: (0.08, (0.02,)),
}
_FEED_IN_STEP = 0.001
_SPOT_WIDTHS = (0.08, 0.16)
# Of two shapes of a kind, the least distance in units of the range.
_CLOSEST = {BUMP: 0.0, STEP: 0.01, KINK: 0.04}


@dataclass(frozen=True)
class Shape:
    """It lies at `centres` on its `axes`, and does not depend on the others."""

    kind: str
    axes: tuple[int, ...]
    centres: tuple[float, ...]
    width: float


class Shapes:
    """`columns[bin, shape]` have a height of about 1. Places are bin numbers, from 0 to 1."""

    def __init__(self, bins: Binning, reported: Binning) -> None:
        self._edges, self.n_axes = reported.edges, bins.n_axes
        ends = [self._numbered(side) for side in (bins.low, bins.high)]
        bounded = np.isfinite(bins.high - bins.low)
        self._places = np.where(bounded, (ends[0] + ends[1]) / 2, self._numbered(bins.positions()))
        self._sizes = np.where(bounded, ends[1] - ends[0], 0)
        self._typical = np.median(self._sizes, axis=0)
        groups = [self._along(axis, kind) for axis in range(bins.n_axes) for kind in _KINDS]
        groups += [self._in_feed_in(axis) for axis in range(bins.n_axes)]
        if bins.n_axes > 1:
            groups.append(self._spots())
        self.shapes: list[Shape] = []
        weights = []
        for rows in filter(None, groups):
            # Data seldom resolve a bump's width. Narrow ones would win by their number alone.
            plausible = floats([row[0].width ** 2 if row[0].kind == BUMP else 1 for row in rows])
            shares = _KINDS[rows[0][0].kind][0] * plausible / plausible.sum()
            for row, share in zip(rows, shares, strict=True):
                self.shapes += row
                weights += [share / len(row)] * len(row)
        self.log_priors = np.log(floats(weights) / sum(weights))
        self.columns = floats([self._column(s) for s in self.shapes]).reshape(-1, len(bins)).T
        self._all_freed = np.zeros((len(self.shapes), 3 + self.n_axes, len(bins)))
        self._is_freed = np.zeros(len(self.shapes), bool)

    def _numbered(self, points: Array) -> Array:
        places = []
        for x, edges in zip(np.nan_to_num(points, posinf=0, neginf=0).T, self._edges, strict=True):
            beyond = np.minimum(x - edges[0], 0) / (edges[1] - edges[0])
            beyond += np.maximum(x - edges[-1], 0) / (edges[-1] - edges[-2])
            places.append((np.interp(x, edges, np.arange(len(edges))) + beyond) / (len(edges) - 1))
        return np.column_stack(places)

    def on_axis(self, axis: int, place: float) -> float:
        """The value of a place within the range."""
        edges = self._edges[axis]
        return float(np.interp(place, np.linspace(0, 1, len(edges)), edges))

    def _along(self, axis: int, kind: str) -> list[list[Shape]]:
        """A row of shapes for each width that the bins resolve."""
        centres = np.unique(self._places[:, axis].round(9))
        centres = centres[(centres > 0) & (centres < 1)]
        if len(centres) < 5:
            return []
        rows, finest = [], np.diff(centres).min()
        for width in _KINDS[kind][1]:
            if kind == BUMP and width < finest / 3 and width < _KINDS[kind][1][-1]:
                continue
            spacing = max(width, _CLOSEST[kind])
            if spacing > np.diff(centres).max():
                places = np.arange(spacing / 2, 1, spacing)
            else:
                places = _thinned(
                    centres if kind == BUMP else (centres[1:] + centres[:-1]) / 2, spacing
                )
            rows.append([Shape(kind, (axis,), (float(place),), width) for place in places])
        return rows

    def _in_feed_in(self, axis: int) -> list[list[Shape]]:
        """Steps at the ends of the range and beyond, as from a cut in the generator alone."""
        places, sizes = self._places[:, axis], self._sizes[:, axis]
        inner = np.where(places < 0, places + sizes / 2, places - sizes / 2)
        ends = inner[((places < 0) | (places > 1)) & (sizes > 0)].round(9)
        row = [Shape(STEP, (axis,), (float(end),), _FEED_IN_STEP) for end in np.unique(ends)]
        return [row] if row else []

    def _spots(self) -> list[list[Shape]]:
        axes = tuple(range(self.n_axes))
        return [
            [
                Shape(BUMP, axes, centres, width)
                for centres in itertools.product(
                    np.arange(width / 2, 1, 1.5 * width).tolist(), repeat=len(axes)
                )
            ]
            for width in _SPOT_WIDTHS
        ]

    def _column(self, shape: Shape, moved: Array | float = 0.0, widened: float = 1.0) -> Array:
        axes = list(shape.axes)
        # A bin averages over the shape, which widens it.
        width = np.hypot(shape.width * widened, self._sizes[:, axes] / np.sqrt(12))
        distance = self._places[:, axes] - floats(shape.centres) - moved
        if shape.kind == BUMP:
            heights = shape.width * widened / width * np.exp(-((distance / width) ** 2) / 2)
            diluted = shape.width / np.hypot(shape.width, self._typical[axes] / np.sqrt(12))
            return floats(heights.prod(axis=1) / diluted.prod())
        if shape.kind == STEP:
            return floats(np.tanh(0.85 * distance / width)[:, 0] / 2)
        # Without its slope, or a kink near an end would pass for a mere tilt.
        kink, x = np.hypot(distance, width)[:, 0] * 2, distance[:, 0] - distance.mean()
        return floats(kink - x * (x @ kink) / (x @ x))

    def freed(self, indices: Indices) -> Array:
        """[..., column, bin]: these shapes, and how much width, form and place may change them."""
        for index in np.unique(indices[~self._is_freed[indices]]):
            self._all_freed[index] = self._freed(self.shapes[index], self.columns[:, index]).T
        self._is_freed[indices] = True
        return self._all_freed[indices]

    def _freed(self, shape: Shape, column: Array) -> Array:
        columns = np.zeros((len(column), 3 + self.n_axes))
        columns[:, 0] = column
        columns[:, 1] = (
            self._column(shape, widened=1.3) - self._column(shape, widened=1 / 1.3)
        ) / 2
        columns[:, 2] = 0.15 * (column**2 - column) * (shape.kind == BUMP)
        reach = 0.4 * max(shape.width, _CLOSEST[shape.kind], *self._typical / 2)
        for number, step in enumerate(reach * np.eye(len(shape.axes)), 3):
            columns[:, number] = (self._column(shape, step) - self._column(shape, -step)) / 2
        return columns


def _thinned(places: Array, spacing: float) -> Array:
    kept = [places[0]]
    for place in places[1:]:
        if place - kept[-1] >= 0.8 * spacing:
            kept.append(place)
    return floats(kept)
