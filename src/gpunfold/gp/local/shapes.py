"""Peaks, dips, steps and kinks that the simulation may lack: a dictionary of shapes of f.

A *place* on an axis counts the reported bins, and runs from 0 to 1 over their range. Widths and
distances have the same unit. Feed-in bins, which lie outside the range, are below 0 or above 1.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats
from gpunfold.histograms.binning import Binning

BUMP, STEP, KINK = "bump", "step", "kink"


class _Kind(NamedTuple):
    """A kind of shape: its share of the prior, its widths, and the least spacing of its places."""

    share: float
    widths: tuple[float, ...]
    least_spacing: float


# More widths and closer places match the data better, and take longer to weigh.
_KINDS = {
    BUMP: _Kind(share=0.78, widths=(0.01, 0.02, 0.035, 0.055, 0.08, 0.12), least_spacing=0.0),
    STEP: _Kind(share=0.14, widths=(0.005, 0.03), least_spacing=0.01),
    KINK: _Kind(share=0.08, widths=(0.02,), least_spacing=0.04),
}
# The width of a step in the feed-in, which is sharp because it stands for a cut.
_FEED_IN_STEP_WIDTH = 0.001
# The widths of spots, which are bumps on all axes at once. Narrower ones would be too many.
_SPOT_WIDTHS = (0.08, 0.16)
# The distance between spots, in widths. It trades their number against the gaps between them.
_SPOT_SPACING = 1.5
# An axis with fewer bins cannot tell a local shape from a smooth change, and gets none in range.
_LEAST_BINS = 5
# A bump is skipped if the finest bin is over this many of its widths: wider ones look the same.
_MOST_WIDTHS_PER_BIN = 3
# Places that follow the bins may be this share of their spacing apart, so that few gaps are wider.
_SPACING_TOLERANCE = 0.8
# Places that agree to this many decimals differ only by rounding.
_PLACE_DECIMALS = 9
# With this factor on x, tanh(x / width) / 2 is close to a step blurred by a Gaussian of that width.
_STEP_STEEPNESS = 0.85
# A freed shape may change by about these amounts, which bridge the gaps of the dictionary.
# Its width changes by this factor.
_FREE_WIDENING = 1.3
# The form of a bump b changes by this multiple of b² − b.
_FREE_FORM = 0.15
# Its place changes by this share of the distance to the next shape.
_FREE_MOVE = 0.4


@dataclass(frozen=True)
class Shape:
    """A bump, step or kink at the places `centres` on its `axes`, and constant along other axes."""

    kind: str
    axes: tuple[int, ...]
    centres: tuple[float, ...]
    width: float


class Shapes:
    """The dictionary of `shapes` on the fitted `bins`, with their normalised `log_priors`.

    `columns[bin, shape]` are their values, with a height of about 1.
    """

    def __init__(self, bins: Binning, reported: Binning) -> None:
        self._edges, self.n_axes = reported.edges, bins.n_axes
        low, high = self._places_of(bins.low), self._places_of(bins.high)
        bounded = np.isfinite(bins.high - bins.low)
        # The centre and the size of each fitted bin, as [bin, axis]. An unbounded bin has no size.
        self._places = np.where(bounded, (low + high) / 2, self._places_of(bins.positions()))
        self._sizes = np.where(bounded, high - low, 0)
        self._typical_size = np.median(self._sizes, axis=0)

        groups = [self._along(axis, kind) for axis in range(bins.n_axes) for kind in _KINDS]
        groups += [self._in_feed_in(axis) for axis in range(bins.n_axes)]
        if bins.n_axes > 1:
            groups.append(self._spots())
        self.shapes, self.log_priors = _with_log_priors(groups)
        self.columns = floats([self._column(s) for s in self.shapes]).reshape(-1, len(bins)).T
        # The cache of `freed`, which is filled as shapes are asked for.
        self._all_freed = np.zeros((len(self.shapes), 3 + self.n_axes, len(bins)))
        self._is_freed = np.zeros(len(self.shapes), bool)

    def _places_of(self, points: Array) -> Array:
        """Convert `points[point, axis]` to places. Beyond the range, the end bin sets the scale."""
        places = []
        for x, edges in zip(np.nan_to_num(points, posinf=0, neginf=0).T, self._edges, strict=True):
            beyond = np.minimum(x - edges[0], 0) / (edges[1] - edges[0])
            beyond += np.maximum(x - edges[-1], 0) / (edges[-1] - edges[-2])
            places.append((np.interp(x, edges, np.arange(len(edges))) + beyond) / (len(edges) - 1))
        return np.column_stack(places)

    def on_axis(self, axis: int, place: float) -> float:
        """Convert a place to the axis's units. One beyond the range gives the nearest end."""
        edges = self._edges[axis]
        return float(np.interp(place, np.linspace(0, 1, len(edges)), edges))

    def _along(self, axis: int, kind: str) -> list[list[Shape]]:
        """Return a row of shapes along the axis for each width that the bins resolve."""
        centres = np.unique(self._places[:, axis].round(_PLACE_DECIMALS))
        centres = centres[(centres > 0) & (centres < 1)]
        if len(centres) < _LEAST_BINS:
            return []
        rows, gaps, widths = [], np.diff(centres), _KINDS[kind].widths
        for width in widths:
            if kind == BUMP and width < gaps.min() / _MOST_WIDTHS_PER_BIN and width < widths[-1]:
                continue
            spacing = max(width, _KINDS[kind].least_spacing)
            if spacing > gaps.max():
                places = np.arange(spacing / 2, 1, spacing)
            elif kind == BUMP:
                places = _thinned(centres, spacing)
            else:  # steps and kinks lie between bins
                places = _thinned((centres[1:] + centres[:-1]) / 2, spacing)
            rows.append([Shape(kind, (axis,), (float(place),), width) for place in places])
        return rows

    def _in_feed_in(self, axis: int) -> list[list[Shape]]:
        """Return steps at the ends of the range and beyond, as from a cut in the generator only."""
        places, sizes = self._places[:, axis], self._sizes[:, axis]
        inner_edges = np.where(places < 0, places + sizes / 2, places - sizes / 2)
        is_feed_in = ((places < 0) | (places > 1)) & (sizes > 0)
        ends = inner_edges[is_feed_in].round(_PLACE_DECIMALS)
        row = [Shape(STEP, (axis,), (float(end),), _FEED_IN_STEP_WIDTH) for end in np.unique(ends)]
        return [row] if row else []

    def _spots(self) -> list[list[Shape]]:
        """Return a grid of bumps on all axes at once, for each width."""
        axes, rows = tuple(range(self.n_axes)), []
        for width in _SPOT_WIDTHS:
            places = np.arange(width / 2, 1, _SPOT_SPACING * width).tolist()
            grid = itertools.product(places, repeat=self.n_axes)
            rows.append([Shape(BUMP, axes, centres, width) for centres in grid])
        return rows

    def _column(self, shape: Shape, moved: Array | float = 0.0, widened: float = 1.0) -> Array:
        """Return the shape's value in each bin, `moved` by a distance and `widened` by a factor."""
        axes = list(shape.axes)
        # A bin averages over the shape, which widens it.
        width = np.hypot(shape.width * widened, self._sizes[:, axes] / np.sqrt(12))
        distance = self._places[:, axes] - floats(shape.centres) - moved
        if shape.kind == BUMP:
            heights = shape.width * widened / width * np.exp(-((distance / width) ** 2) / 2)
            # The height that is left in a bin of typical size is scaled back to 1.
            diluted = shape.width / np.hypot(shape.width, self._typical_size[axes] / np.sqrt(12))
            return floats(heights.prod(axis=1) / diluted.prod())
        if shape.kind == STEP:
            return floats(np.tanh(_STEP_STEEPNESS * distance / width)[:, 0] / 2)
        # The kink's overall slope is taken out, or one near an end would pass for a mere tilt.
        kink, x = np.hypot(distance, width)[:, 0] * 2, distance[:, 0] - distance.mean()
        return floats(kink - x * (x @ kink) / (x @ x))

    def freed(self, indices: Indices) -> Array:
        """Return these shapes and the ways in which they may change, as [..., column, bin].

        Column 0 is the shape. The others are its change with width (1), form (2), and place on each
        of its axes (3 onwards), each by about one prior standard deviation.
        """
        for index in np.unique(indices[~self._is_freed[indices]]):
            self._all_freed[index] = self._freed(self.shapes[index], self.columns[:, index]).T
        self._is_freed[indices] = True
        return self._all_freed[indices]

    def _freed(self, shape: Shape, column: Array) -> Array:
        """Compute one shape's entry of `freed`, as [bin, column]."""
        columns = np.zeros((len(column), 3 + self.n_axes))
        columns[:, 0] = column
        wider = self._column(shape, widened=_FREE_WIDENING)
        narrower = self._column(shape, widened=1 / _FREE_WIDENING)
        columns[:, 1] = (wider - narrower) / 2
        if shape.kind == BUMP:
            columns[:, 2] = _FREE_FORM * (column**2 - column)
        spacing = max(shape.width, _KINDS[shape.kind].least_spacing, *self._typical_size / 2)
        for number, move in enumerate(_FREE_MOVE * spacing * np.eye(len(shape.axes)), 3):
            columns[:, number] = (self._column(shape, move) - self._column(shape, -move)) / 2
        return columns


def _with_log_priors(groups: list[list[list[Shape]]]) -> tuple[list[Shape], Array]:
    """Return the shapes of all groups as one list, and their normalised log priors.

    A group has shapes of one kind, in one row for each width. It gets that kind's share of the
    prior, which is divided among its rows, and then evenly within each row.
    """
    shapes: list[Shape] = []
    weights: list[float] = []
    for rows in filter(None, groups):
        kind = rows[0][0].kind
        # Data seldom resolve a bump's width. Narrow ones would win by their number alone.
        row_weights = floats([row[0].width ** 2 if kind == BUMP else 1 for row in rows])
        shares = _KINDS[kind].share * row_weights / row_weights.sum()
        for row, share in zip(rows, shares, strict=True):
            shapes += row
            weights += [share / len(row)] * len(row)
    return shapes, np.log(floats(weights) / sum(weights))


def _thinned(places: Array, spacing: float) -> Array:
    """Drop each of the ascending places that is too close to the last one kept."""
    kept = [places[0]]
    for place in places[1:]:
        if place - kept[-1] >= _SPACING_TOLERANCE * spacing:
            kept.append(place)
    return floats(kept)
