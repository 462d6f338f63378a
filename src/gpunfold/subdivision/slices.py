"""The migration along one axis, and the response of its bins' slices for a detector model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.refining import slice_edges
from gpunfold.model.fine_counts import FineCounts
from gpunfold.subdivision import curves
from gpunfold.subdivision.curves import SLICES
from gpunfold.subdivision.detector import Columns, Detector, nodes

# The fit of a detector needs this many bins along the axis, each with this many effective events
# that were reconstructed.
FEWEST_BINS = 3
_FEWEST_EVENTS = 10
# A bin's efficiency is too uncertain to enter the trend, unless the bin has more events than this
# and more than this share of them is smeared into the reco range.
_EVENTS_FOR_EFFICIENCY = 5 * _FEWEST_EVENTS
_LOWEST_ACCEPTANCE = 0.2
# The effective events that stand for a simulation without noise.
_EVENTS_IF_EXACT = 1e12
# Feed-in is followed this many resolutions beyond the range.
_FLOW_REACH = 4.0
# Below a positive range it is followed at most down to this share of the lowest edge, so that the
# axis stays positive.
_LOWEST_UNDERFLOW = 0.25
# The slope of ln density that goes on into a flow bin is that of the outer third of its neighbour.
_SLICES_FOR_SLOPE = SLICES // 3
# The extrapolated ln density stays within these distances of the neighbour's lowest and highest.
_LARGEST_FALL = 20
_LARGEST_RISE = 6
# The extrapolation is cut off where it gives this many times the simulated feed-in.
_MOST_FEED_IN = 1.1
# Slices further out keep this share of their density, so that none is empty.
_KEPT_BEYOND = 1e-3


class NoDetectorError(Exception):
    """No detector model can be fitted, for the reason in the message."""


@dataclass(frozen=True, eq=False)
class Slices:
    """The slices of every truth bin along one axis, and their response.

    The slices between `edges[bin]` have the `shares[bin, slice]` of the bin's generated events.
    `response[interval, bin, slice]` is their chance to be reconstructed in each reco interval, up
    to the bin's mean efficiency. Reco bin i covers the interval `interval_of_reco[i]`.
    """

    edges: Array
    shares: Array
    interval_of_reco: Indices
    response: Array


@dataclass(frozen=True, eq=False)
class AxisView:
    """The simulated `counts` along one axis, on which reco bin i covers `interval_of_reco[i]`.

    The reco `intervals` are [interval, 2]. If there are `varied` counts, they take the place of the
    nominal ones, in the bins that the nominal ones fill well enough.

    In the methods, `shares[bin, slice]` is the simulated shape within the bins, and `shape[bin]`
    the simulated truth without its noise.
    """

    counts: FineCounts
    reco: Binning
    axis: int
    intervals: Array
    interval_of_reco: Indices
    # As `LogGP.adaptive_reference`. Without it, the curves through the bins are taken as they are.
    adapts: bool
    varied: FineCounts | None = None
    # A factor [bin, slice] on the efficiency's trend.
    efficiency_factors: Array | float = 1.0

    @classmethod
    def of(cls, counts: FineCounts, reco: Binning, axis: int, adapts: bool) -> AxisView:
        ends = np.column_stack([reco.low[:, axis], reco.high[:, axis]])
        intervals, interval_of_reco = np.unique(ends, axis=0, return_inverse=True)
        return cls(counts, reco, axis, intervals, interval_of_reco, adapts)

    @property
    def _truth_ends(self) -> tuple[Array, Array]:
        return self.counts.bins.low[:, self.axis], self.counts.bins.high[:, self.axis]

    @property
    def is_positive(self) -> bool:
        """Whether the variable seems never to be negative, in truth or in reco."""
        low, high = (ends[self.counts.matched.any(axis=0)] for ends in self._truth_ends)
        edges = np.concatenate([low, self.intervals.ravel()])
        return bool(edges[np.isfinite(edges)].min() >= 0 and (high > 0).all())

    @property
    def _events(self) -> Array:
        """The effective number of reconstructed events of each truth bin."""
        matched = self.counts.matched.sum(axis=0)
        variances = self.counts.matched_variances
        if variances is None:
            return np.where(matched > 0, _EVENTS_IF_EXACT, 0)
        return ratio(np.maximum(matched, 0) ** 2, variances.sum(axis=0))

    def _summable_reco_bins(self, truth_bins: Indices) -> Mask:
        """Mark the reco bins [reco, truth bin] that are summed into each truth bin's column.

        Ragged reco bins cannot be summed, so each column then has only its fullest line of them.
        """
        n_reco = len(self.reco)
        is_ragged = (self.intervals[1:, 0] < self.intervals[:-1, 1]).any()
        if not is_ragged:
            return np.ones((n_reco, len(truth_bins)), bool)
        lines = Binning(self.reco.low, self.reco.high, np.zeros(n_reco, bool)).lines(self.axis)
        in_line = np.array([np.isin(range(n_reco), line) for line in lines])
        fullest = (in_line @ self.counts.matched[:, truth_bins]).argmax(axis=0)
        return np.asarray(in_line[fullest].T)

    def columns(self, shares: Array) -> Columns:
        """Return the columns to fit a detector to, or raise `NoDetectorError` if they are too few.

        Truth bins are added up if they have the same truth interval and the same reco intervals.
        """
        low, high = self._truth_ends
        chosen = np.flatnonzero(np.isfinite(high - low) & (self._events >= _FEWEST_EVENTS))
        if len(np.unique(low[chosen])) < FEWEST_BINS:
            raise NoDetectorError("too few of its bins have enough simulated events")
        summable = self._summable_reco_bins(chosen)
        into_intervals = _summing_matrix(self.interval_of_reco, len(self.intervals))
        matched = (self.varied or self.counts).matched
        cells = into_intervals @ (matched[:, chosen] * summable)
        known = into_intervals @ summable > 0

        keys = np.vstack([low[chosen], high[chosen], known]).T
        _, first, column_of_bin = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        into_columns = _summing_matrix(column_of_bin, len(first))
        by_slice = into_columns @ (shares[chosen] * np.maximum(cells.sum(axis=0), 1e-300)[:, None])
        of_bin = np.full(len(low), -1)
        of_bin[chosen] = column_of_bin
        return Columns(
            intervals=self.intervals,
            counts=cells @ into_columns.T,
            known=known[:, first],
            edges=slice_edges(low[chosen][first], high[chosen][first], SLICES),
            shares=by_slice / by_slice.sum(axis=1, keepdims=True),
            events=into_columns @ self._events[chosen],
            of_bin=of_bin,
        )

    def efficient_columns(self, detector: Detector, shares: Array) -> Columns:
        """Return the `columns`, with each slice weighted by the trend of the efficiency."""
        return self.columns(shares * self.efficiency_trend(detector, shares))

    def efficiency_trend(self, detector: Detector, shares: Array, cautious: bool = True) -> Array:
        """Return the efficiency [bin, slice] relative to the bin's mean.

        It leaves out the loss of events that are smeared out of the reco range. A `cautious`
        trend does not overshoot.
        """
        low, high = self._truth_ends
        counts = self.varied or self.counts
        bounded = np.isfinite(high - low)
        reco_range = floats([[self.intervals.min(), self.intervals.max()]])
        edges = slice_edges(low[bounded], high[bounded], SLICES)
        in_range = _smeared(detector, edges, reco_range)[0]
        acceptance = np.ones(len(low))
        acceptance[bounded] = (in_range * shares[bounded]).sum(axis=1)
        efficiency = ratio(counts.matrix.sum(axis=0), acceptance)
        usable = (acceptance > _LOWEST_ACCEPTANCE) & (self._events > _EVENTS_FOR_EFFICIENCY)
        trend = curves.trend_within(
            counts.bins, self.axis, efficiency, shares, usable, cautious, self.adapts
        )
        trend = trend * self.efficiency_factors
        return floats(trend / (trend * shares).sum(axis=1, keepdims=True))

    def response(self, detector: Detector, shares: Array, edges: Array) -> Array:
        """Return the `Slices.response` of the slices between these `edges`."""
        return _smeared(detector, edges, self.intervals) * self.efficiency_trend(detector, shares)

    def slices(
        self, detector: Detector, shares: Array, shape: Array, edges: Array | None = None
    ) -> Slices:
        """Return the slices of all bins, with the spectrum continued into the unbounded ones."""
        low, high = self._truth_ends
        if edges is None:
            edges = self._slice_edges(detector)
        response = self.response(detector, shares, edges)
        shares = shares.copy()
        for flow in np.flatnonzero(~np.isfinite(high - low)):
            shares[flow] = self._feed_in_shares(int(flow), edges, shares, shape, response)
        return Slices(edges, shares, self.interval_of_reco, response)

    def _slice_edges(self, detector: Detector) -> Array:
        """Return the edges [bin, slice + 1]. An unbounded bin ends where it no longer feeds in."""
        low, high = (ends.copy() for ends in self._truth_ends)
        under, over = np.isinf(low), np.isinf(high)
        start = high[under] - _FLOW_REACH * detector.width(high[under])
        positive_start = np.maximum(start, _LOWEST_UNDERFLOW * high[under])
        low[under] = np.where(high[under] > 0, positive_start, start)
        high[over] = low[over] + _FLOW_REACH * detector.width(low[over])
        return slice_edges(low, high, SLICES)

    def _neighbour(self, flow: int, shape: Array) -> int | None:
        """Return the filled, bounded bin that touches an unbounded one along the axis, if any."""
        bins = self.counts.bins
        low, high = self._truth_ends
        in_line = np.delete(bins.low == bins.low[flow], self.axis, axis=1).all(axis=1)
        touching = low == high[flow] if np.isinf(low[flow]) else high == low[flow]
        candidates = in_line & touching & (shape > 0) & np.isfinite(high - low)
        return int(candidates.argmax()) if candidates.any() else None

    def _feed_in_shares(
        self, flow: int, edges: Array, shares: Array, shape: Array, response: Array
    ) -> Array:
        """Return the shares of the slices of the unbounded bin `flow`.

        The neighbour's ln density goes on straight, until it explains all that feeds in.
        """
        widths = np.diff(edges, axis=1)
        neighbour = self._neighbour(flow, shape)
        if neighbour is None:
            return floats(widths[flow] / widths[flow].sum())
        is_underflow = np.isinf(self.counts.bins.low[flow, self.axis])

        centres = (edges[:, 1:] + edges[:, :-1]) / 2
        origin = centres[neighbour].mean()
        outer = slice(0, _SLICES_FOR_SLOPE) if is_underflow else slice(-_SLICES_FOR_SLOPE, None)
        log_density = np.log(np.maximum(shares[neighbour] / widths[neighbour], 1e-300))
        line = np.polyfit(centres[neighbour, outer] - origin, log_density[outer], 1)
        extrapolated = np.clip(
            np.polyval(line, centres[flow] - origin),
            log_density.min() - _LARGEST_FALL,
            log_density.max() + _LARGEST_RISE,
        )
        weights = widths[flow] * np.exp(extrapolated)

        # The neighbour's reconstructed events tell how many each slice would feed in.
        accepted = response.sum(axis=0)
        matched = self.counts.matched.sum(axis=0)
        scale = ratio(matched[neighbour], accepted[neighbour] @ shares[neighbour])
        fed = weights * accepted[flow] * scale
        fed_so_far = np.cumsum(fed[::-1])[::-1] if is_underflow else np.cumsum(fed)
        unexplained = _MOST_FEED_IN * matched[flow] - (fed_so_far - fed)
        weights = weights * np.clip(ratio(unexplained, fed), _KEPT_BEYOND, 1)
        return floats(weights / weights.sum())


def _summing_matrix(targets: Indices, count: int) -> Array:
    """Return the matrix [target, entry] that adds up the entries that have the same target."""
    return floats(targets == np.arange(count)[:, None])


def _smeared(detector: Detector, edges: Array, intervals: Array) -> Array:
    """Return the chance [interval, bin, slice] that a slice is smeared into each reco interval."""
    x, blur, _ = nodes(edges, np.ones((len(edges), SLICES)), SLICES)
    return detector.probabilities(intervals, x.ravel(), blur.ravel()).reshape(-1, *x.shape)
