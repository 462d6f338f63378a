"""Smooth curves through a histogram, evaluated on slices of its bins."""

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats, ratio, sums_by
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.refining import slice_edges

# The slices of a bin along one axis. Every number of parts divides this, so that a sub-bin
# consists of whole slices.
SLICES = 24
# The spline's knots are moved by this share of each bin's mismatch in ln content, which damps the
# iteration. It ends when every mismatch is below the tolerance, or after the most iterations.
_DAMPING = 0.8
_TOLERANCE = 1e-4
_MOST_ITERATIONS = 25
# Within a bin, ln density may fall this many times further than it may rise.
_FALL_OVER_RISE = 3
# Within a bin, a trend changes ln value by at most this, which bounds its extrapolation.
_LARGEST_TREND = 3


def rows_along(bins: Binning, axis: int, usable: Mask) -> list[Indices]:
    """Return the runs of usable bins that touch along `axis` and share their other edges."""
    rows = []
    for line in Binning(bins.low, bins.high, ~usable).lines(axis):
        gaps = ~np.isclose(bins.low[line[1:], axis], bins.high[line[:-1], axis], rtol=1e-9, atol=0)
        rows += np.split(line, np.flatnonzero(gaps) + 1)
    return rows


def shares_within(bins: Binning, axis: int, contents: Array, cautious: bool = False) -> Array:
    """Return the share [bin, slice] of a bin's content that a smooth density puts in each slice.

    Empty and unbounded bins get equal shares. A `cautious` curve does not overshoot, and is less
    accurate on a smooth spectrum.
    """
    low, high = bins.low[:, axis], bins.high[:, axis]
    usable = np.isfinite(high - low) & (contents > 0)
    shares = np.full((len(bins), SLICES), 1 / SLICES)
    alone = usable.copy()
    for row in rows_along(bins, axis, usable):
        edges = slice_edges(low[row], high[row], SLICES)
        shares[row] = _spline_shares(edges, contents[row], cautious)
        alone[row] = len(row) == 1
    if bins.n_axes > 1 and alone.any():
        # Ragged bins have no neighbours along the first axes, but their sums over the last do.
        ends, interval_of_bin = np.unique(
            np.column_stack([low, high])[usable], axis=0, return_inverse=True
        )
        if (ends[1:, 0] >= ends[:-1, 1]).all():
            intervals = Binning.from_boxes(ends[:, :1], ends[:, 1:])
            sums = sums_by(interval_of_bin, contents[usable])
            interval_shares = shares_within(intervals, 0, sums, cautious)
            shares[alone] = interval_shares[interval_of_bin][alone[usable]]
    return shares


def _spline_shares(edges: Array, contents: Array, cautious: bool) -> Array:
    """Return the shares [bin, slice] of one row of bins, from a spline for ln density.

    The spline's knots are moved up or down until each bin has its content.
    """
    from scipy.interpolate import CubicSpline, PchipInterpolator

    widths = np.diff(edges, axis=1)
    if len(contents) == 1:
        return floats(widths / widths.sum())
    log_densities = np.log(contents / widths.sum(axis=1))
    log_contents = np.log(contents)
    places = _smoothest_coordinate(edges, log_densities)
    knots = (places * widths).sum(axis=1) / widths.sum(axis=1)
    spline = PchipInterpolator if cautious else CubicSpline
    # Within its bin, the curve may rise by 1 more than the neighbours differ from that bin.
    steps = np.abs(np.diff(log_densities))
    largest_rise = 1 + np.maximum(np.append(steps, 0), np.append(0, steps))[:, None]
    heights = log_densities.copy()
    for _ in range(_MOST_ITERATIONS):
        curve = spline(knots, heights)(places) - heights[:, None]
        curve = np.clip(curve, -_FALL_OVER_RISE * largest_rise, largest_rise)
        weights = widths * np.exp(curve)
        mismatch = log_contents - np.log(weights.sum(axis=1)) - heights
        heights += _DAMPING * mismatch
        if np.abs(mismatch).max() < _TOLERANCE:
            break
    return ratio(weights, weights.sum(axis=1, keepdims=True))


def _smoothest_coordinate(edges: Array, log_densities: Array) -> Array:
    """Return the slices' centres in x or in ln x: whichever lets neighbours predict a bin better.

    The prediction is a parabola through up to two neighbours on each side, so it needs four bins.
    """
    centres = (edges[:, 1:] + edges[:, :-1]) / 2
    start, n_bins = edges[0, 0], len(log_densities)
    if n_bins < 4 or start < 0:
        return centres

    def prediction_error(places: Array) -> float:
        knots = places.mean(axis=1)
        errors = []
        for index in range(1, n_bins - 1):
            neighbours = np.setdiff1d(np.arange(max(index - 2, 0), min(index + 3, n_bins)), index)
            distances = knots[neighbours] - knots[index]
            parabola = np.polyfit(distances / np.abs(distances).max(), log_densities[neighbours], 2)
            errors.append(parabola[-1] - log_densities[index])
        return float(np.abs(errors).sum())

    # An axis that starts at zero is shifted by a small part of its first bin, to have a logarithm.
    offset = edges[0, -1] / 20 if start == 0 else 0
    return min((centres, np.log(centres + offset)), key=prediction_error)


def trend_within(
    bins: Binning,
    axis: int,
    values: Array,
    shares: Array,
    usable: Mask,
    cautious: bool,
    tries_log: bool,
) -> Array:
    """Return a smooth factor [bin, slice] that follows positive `values` from bin to bin.

    Its mean in each bin, weighted by the `shares` [bin, slice], is 1. Unless it is `cautious`, it
    is a cubic spline, which may overshoot. It is a curve in x, or in ln x if it `tries_log`.
    """
    from scipy.interpolate import CubicSpline, PchipInterpolator

    low, high = bins.low[:, axis], bins.high[:, axis]
    factors = np.ones(shares.shape)
    for row in rows_along(bins, axis, usable & np.isfinite(high - low) & (values > 0)):
        if len(row) > 1:
            edges = slice_edges(low[row], high[row], SLICES)
            logs = np.log(values[row])
            places = (edges[:, 1:] + edges[:, :-1]) / 2
            if tries_log:
                places = _smoothest_coordinate(edges, logs)
            spline = PchipInterpolator if cautious else CubicSpline
            curve = spline((places * shares[row]).sum(axis=1), logs)(places)
            factors[row] = np.exp(np.clip(curve - logs[:, None], -_LARGEST_TREND, _LARGEST_TREND))
    return floats(factors / (factors * shares).sum(axis=1, keepdims=True))


def abrupt(bins: Binning, axis: int, values: Array, usable: Mask, limit: float) -> Mask:
    """Mark the bins whose ln value is over `limit` above the line through their neighbours."""
    stands_out = np.zeros(len(bins), bool)
    centres = bins.positions()[:, axis]
    for row in rows_along(bins, axis, usable & (values > 0)):
        x, logs = centres[row], np.log(values[row])
        line = logs[:-2] + (logs[2:] - logs[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        stands_out[row[1:-1]] = logs[1:-1] - line > limit
    return stands_out
