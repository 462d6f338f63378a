"""Smooth curves through a histogram, on slices of its bins."""

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats, ratio, sums_by
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.refining import slice_edges

# Every number of sub-bins divides this.
SLICES = 24
_ITERATIONS = 25


def rows_along(bins: Binning, axis: int, usable: Mask) -> list[Indices]:
    """Runs of usable bins that touch along the axis, and are alike on the others."""
    rows = []
    for line in Binning(bins.low, bins.high, ~usable).lines(axis):
        gaps = ~np.isclose(bins.low[line[1:], axis], bins.high[line[:-1], axis], rtol=1e-9, atol=0)
        rows += np.split(line, np.flatnonzero(gaps) + 1)
    return rows


def shares_within(bins: Binning, axis: int, contents: Array, cautious: bool = False) -> Array:
    """[bin, slice]: how a smooth density with these contents fills each bounded bin.

    A `cautious` curve does not overshoot, and is less accurate on a smooth spectrum.
    """
    low, high = bins.low[:, axis], bins.high[:, axis]
    usable = np.isfinite(high - low) & (contents > 0)
    shares, alone = np.full((len(bins), SLICES), 1 / SLICES), usable.copy()
    for row in rows_along(bins, axis, usable):
        shares[row] = _shares(slice_edges(low[row], high[row], SLICES), contents[row], cautious)
        alone[row] = len(row) == 1
    if bins.n_axes > 1 and alone.any():
        # Ragged bins have no neighbours along the first axes, but their sums over the last do.
        ends, which = np.unique(np.column_stack([low, high])[usable], axis=0, return_inverse=True)
        if (ends[1:, 0] >= ends[:-1, 1]).all():
            sums = sums_by(which, contents[usable])
            summed = shares_within(Binning.from_boxes(ends[:, :1], ends[:, 1:]), 0, sums, cautious)
            shares[alone] = summed[which][alone[usable]]
    return shares


def _shares(edges: Array, contents: Array, cautious: bool) -> Array:
    """A spline for ln density, whose knots are moved until each bin has its content."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    widths = np.diff(edges, axis=1)
    if len(contents) == 1:
        return floats(widths / widths.sum())
    levels = np.log(contents / widths.sum(axis=1))
    places = _straightest(edges, levels)
    knots, wanted = (places * widths).sum(axis=1) / widths.sum(axis=1), np.log(contents)
    spline = PchipInterpolator if cautious else CubicSpline
    # Within its bin, the curve may leave its level by as much as the neighbours differ from it.
    steps = np.abs(np.diff(levels))
    reach = 1 + np.maximum(np.append(steps, 0), np.append(0, steps))[:, None]
    heights = levels.copy()
    for _ in range(_ITERATIONS):
        curve = np.clip(spline(knots, heights)(places) - heights[:, None], -3 * reach, reach)
        parts = widths * np.exp(curve)
        change = wanted - np.log(parts.sum(axis=1)) - heights
        heights += 0.8 * change
        if np.abs(change).max() < 1e-4:
            break
    return ratio(parts, parts.sum(axis=1, keepdims=True))


def _straightest(edges: Array, levels: Array) -> Array:
    """The slices' centres, in x or ln x: whichever lets neighbours predict a bin better."""
    centres, low = (edges[:, 1:] + edges[:, :-1]) / 2, edges[0, 0]
    if len(levels) < 4 or low < 0:
        return centres

    def misses(places: Array) -> float:
        knots, errors = places.mean(axis=1), []
        for index in range(1, len(levels) - 1):
            others = np.setdiff1d(np.arange(max(index - 2, 0), min(index + 3, len(levels))), index)
            near = knots[others] - knots[index]
            fitted = np.polyfit(near / np.abs(near).max(), levels[others], 2)
            errors.append(fitted[-1] - levels[index])
        return float(np.abs(errors).sum())

    return min((centres, np.log(centres + (low == 0) * edges[0, -1] / 20)), key=misses)


def trend_within(bins: Binning, axis: int, values: Array, shares: Array, usable: Mask) -> Array:
    """[bin, slice]: a smooth factor of mean 1 that follows positive `values` across the bins."""
    from scipy.interpolate import PchipInterpolator

    low, high = bins.low[:, axis], bins.high[:, axis]
    factors = np.ones(shares.shape)
    for row in rows_along(bins, axis, usable & np.isfinite(high - low) & (values > 0)):
        if len(row) > 1:
            edges = slice_edges(low[row], high[row], SLICES)
            places, logs = (edges[:, 1:] + edges[:, :-1]) / 2, np.log(values[row])
            curve = PchipInterpolator((places * shares[row]).sum(axis=1), logs)(places)
            factors[row] = np.exp(np.clip(curve - logs[:, None], -3, 3))
    return floats(factors / (factors * shares).sum(axis=1, keepdims=True))


def abrupt(bins: Binning, axis: int, values: Array, usable: Mask, limit: float) -> Mask:
    """Bins whose ln value lies this far above the line through their neighbours."""
    found, centres = np.zeros(len(bins), bool), bins.positions()[:, axis]
    for row in rows_along(bins, axis, usable & (values > 0)):
        x, logs = centres[row], np.log(values[row])
        line = logs[:-2] + (logs[2:] - logs[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        found[row[1:-1]] = logs[1:-1] - line > limit
    return found
