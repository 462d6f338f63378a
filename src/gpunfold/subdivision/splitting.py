"""How the response varies within truth bins, inferred from the migration itself.

Each cell is shared among the sub-bins as a smooth detector says, and keeps its sum. The detector
model thus enters only the correction for the shape within a bin.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.refining import slice_edges
from gpunfold.model.fine_counts import FineCounts
from gpunfold.subdivision import curves
from gpunfold.subdivision.curves import SLICES
from gpunfold.subdivision.detector import Columns, Detector, first_guess, fitted, moved, nodes
from gpunfold.subdivision.discrete import may_be_discrete

# The Hellinger distance beyond which a model does not describe the columns.
_WORST_MISFIT = 0.06
_FEWEST_BINS, _FEWEST_EVENTS = 3, 10
DISCRETE = "its edges are those of a discrete variable, or only number the bins"
# How far ln density, or ln efficiency, may lie above the line through a bin's neighbours.
_SHARP_PEAK, _SHARP_CUT, _ENOUGH_TO_JUDGE = 0.7, 0.25, 200
# Feed-in is followed this many resolutions beyond the range.
_FLOW_REACH = 4.0


class NoDetectorError(Exception):
    """The message says why none can be fitted."""


@dataclass(frozen=True, eq=False)
class Slices:
    """One axis of every bin: its `edges`, and the `shares` of its generated events.

    `found[row, bin, slice]` is the chance of each slice for each interval of reco, `rows[reco]`.
    """

    edges: Array
    shares: Array
    rows: Indices
    found: Array


def obstacle(truth: Binning, reco: Binning | None, axis: int) -> str | None:
    """Why the bins alone rule out a smooth detector on this axis."""
    if reco is None or reco.n_axes != truth.n_axes:
        return "the reco bins have no edges along that axis"
    if may_be_discrete(truth, reco, axis):
        return DISCRETE
    if min(truth.shape[axis], reco.shape[axis]) < _FEWEST_BINS:
        return "it has too few bins"
    return None


@dataclass(frozen=True, eq=False)
class Inferred:
    """`models` has the slices by the best model, then by others that describe the migration."""

    models: list[Slices]
    view: _View
    detector: Detector
    shape: Array
    shares: Array
    columns: Columns

    @property
    def unresolved(self) -> Mask:
        """Bins in range that stand out from their neighbours, in density or efficiency."""
        counts, axis = self.view.counts, self.view.axis
        sizes = np.where(counts.bins.outside, 1, counts.bins.volumes)
        usable = ~counts.bins.outside & (counts.effective_events > _ENOUGH_TO_JUDGE)
        efficiency = counts.matrix.sum(axis=0)
        peaks = curves.abrupt(counts.bins, axis, ratio(self.shape, sizes), usable, _SHARP_PEAK)
        return peaks | curves.abrupt(counts.bins, axis, efficiency, usable, _SHARP_CUT)

    def varied(self, counts: FineCounts, shape: Array) -> Slices:
        """With the detector and efficiency that a variation on the same bins has."""
        view, shares = replace(self.view, varied=counts), self.shares
        if shape is not self.shape:
            shares = curves.shares_within(counts.bins, view.axis, shape)
        columns = view.columns(shares * view.efficiency(self.detector, shares))
        detector, best = moved(self.detector, self.columns, columns), self.models[0]
        return replace(best, found=view.found(detector, shares, best.edges))


def infer_slices(
    counts: FineCounts, shape: Array, reco: Binning, axis: int, like: Slices | None = None
) -> Inferred:
    """`shape` is the simulated truth without its noise. Channels measure one truth, so
    all take the edges and the feed-in's shape from the slices of one, `like`.
    """
    intervals, rows = np.unique(
        np.column_stack([reco.low[:, axis], reco.high[:, axis]]), axis=0, return_inverse=True
    )
    view = _View(counts, reco, axis, intervals, rows)
    shares = curves.shares_within(counts.bins, axis, shape)
    columns = view.columns(shares)
    positive = min(columns.edges.min(), intervals[np.isfinite(intervals)].min()) >= 0
    kinds = [(False, False), (False, True), *[(True, False)] * int(positive)]
    first = min(
        (fitted(first_guess(columns, log, False), columns) for log, heavy in kinds if not heavy),
        key=lambda detector: detector.misfit,
    )
    columns = view.columns(shares * view.efficiency(first, shares))
    models = [fitted(replace(first, heavy=heavy), columns) for heavy in (False, True)]
    models.sort(key=lambda detector: detector.misfit)
    if not models[0].misfit < _WORST_MISFIT:
        raise NoDetectorError("no smooth detector describes the migration")
    cautious = curves.shares_within(counts.bins, axis, shape, cautious=True)
    best = view.slices(models[0], shares, shape, None if like is None else like.edges)
    others = [
        view.slices(models[1], shares, shape, best.edges),
        view.slices(models[0], cautious, shape, best.edges),
    ]
    if like is not None:
        unbounded = np.isinf(counts.bins.high - counts.bins.low)[:, [axis]]
        best = replace(best, shares=np.where(unbounded, like.shares, best.shares))
    columns = view.columns(shares * view.efficiency(models[0], shares))
    return Inferred([best, *others], view, models[0], shape, shares, columns)


@dataclass(frozen=True, eq=False)
class _View:
    """The counts along one axis, with the reco bin i in the interval `rows[i]`.

    `varied` counts take their place, in the bins that the nominal ones fill well enough.
    """

    counts: FineCounts
    reco: Binning
    axis: int
    intervals: Array
    rows: Indices
    varied: FineCounts | None = None

    @property
    def _ends(self) -> tuple[Array, Array]:
        return self.counts.bins.low[:, self.axis], self.counts.bins.high[:, self.axis]

    @property
    def _events(self) -> Array:
        """The effective number that is found in each column."""
        found, variances = self.counts.matched.sum(axis=0), self.counts.matched_variances
        if variances is None:
            return np.where(found > 0, 1e12, 0)
        return ratio(np.maximum(found, 0) ** 2, variances.sum(axis=0))

    def columns(self, shares: Array) -> Columns:
        """Those of one interval are added up, if they have the same reco intervals."""
        (low, high), matched = self._ends, self.counts.matched
        chosen = np.flatnonzero(np.isfinite(high - low) & (self._events >= _FEWEST_EVENTS))
        if len(np.unique(low[chosen])) < _FEWEST_BINS:
            raise NoDetectorError("too few of its bins have enough simulated events")
        taken = np.ones((len(self.reco), len(chosen)), bool)
        if (self.intervals[1:, 0] < self.intervals[:-1, 1]).any():
            # Ragged reco bins cannot be summed, so each column has only its fullest row.
            lines = Binning(self.reco.low, self.reco.high, np.zeros(len(self.reco), bool))
            members = np.array([np.isin(range(len(lines)), row) for row in lines.lines(self.axis)])
            taken = members[(members @ matched[:, chosen]).argmax(axis=0)].T
        into = 1.0 * (self.rows == np.arange(len(self.intervals))[:, None])
        matched = (self.varied or self.counts).matched
        cells, known = into @ (matched[:, chosen] * taken), into @ taken > 0
        keys = np.vstack([low[chosen], high[chosen], known]).T
        _, first, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        adding = 1.0 * (groups == np.arange(len(first))[:, None])
        summed = adding @ (shares[chosen] * np.maximum(cells.sum(axis=0), 1e-300)[:, None])
        return Columns(
            self.intervals,
            cells @ adding.T,
            known[:, first],
            slice_edges(low[chosen][first], high[chosen][first], SLICES),
            summed / summed.sum(axis=1, keepdims=True),
            adding @ self._events[chosen],
        )

    def _smeared(self, detector: Detector, edges: Array, intervals: Array) -> Array:
        x, blur, _ = nodes(edges, np.ones((len(edges), SLICES)), SLICES)
        return detector.probabilities(intervals, x.ravel(), blur.ravel()).reshape(-1, *x.shape)

    def efficiency(self, detector: Detector, shares: Array) -> Array:
        """Its trend within each bin, apart from what is smeared out of the reco range."""
        (low, high), counts = self._ends, self.varied or self.counts
        bounded, accepted = np.isfinite(high - low), np.ones(len(low))
        whole = floats([[self.intervals.min(), self.intervals.max()]])
        inside = self._smeared(detector, slice_edges(low[bounded], high[bounded], SLICES), whole)[0]
        accepted[bounded] = (inside * shares[bounded]).sum(axis=1)
        efficiency = ratio(counts.matrix.sum(axis=0), accepted)
        usable = (accepted > 0.2) & (self._events > 5 * _FEWEST_EVENTS)
        return curves.trend_within(counts.bins, self.axis, efficiency, shares, usable)

    def found(self, detector: Detector, shares: Array, edges: Array) -> Array:
        return self._smeared(detector, edges, self.intervals) * self.efficiency(detector, shares)

    def slices(
        self, detector: Detector, shares: Array, shape: Array, edges: Array | None = None
    ) -> Slices:
        low, high = self._ends
        edges = self._edges(detector) if edges is None else edges
        found, shares = self.found(detector, shares, edges), shares.copy()
        for flow in np.flatnonzero(~np.isfinite(high - low)):
            shares[flow] = self._feed_in(int(flow), edges, shares, shape, found)
        return Slices(edges, shares, self.rows, found)

    def _edges(self, detector: Detector) -> Array:
        """An unbounded bin ends where it can no longer feed in."""
        low, high = (end.copy() for end in self._ends)
        under, over = np.isinf(low), np.isinf(high)
        low[under] = high[under] - _FLOW_REACH * detector.width(high[under])
        low[under] = np.where(high[under] > 0, np.maximum(low[under], high[under] / 4), low[under])
        high[over] = low[over] + _FLOW_REACH * detector.width(low[over])
        return slice_edges(low, high, SLICES)

    def _feed_in(self, flow: int, edges: Array, shares: Array, shape: Array, found: Array) -> Array:
        """The neighbour's ln density goes on straight, until it explains all that feeds in."""
        bins, (low, high) = self.counts.bins, self._ends
        under, widths = np.isinf(low[flow]), np.diff(edges, axis=1)
        alike = np.delete(bins.low == bins.low[flow], self.axis, axis=1).all(axis=1)
        touching = alike & ((low == high[flow]) if under else (high == low[flow])) & (shape > 0)
        touching &= np.isfinite(high - low)
        if not touching.any():
            return floats(widths[flow] / widths[flow].sum())
        near, centres = touching.argmax(), (edges[:, 1:] + edges[:, :-1]) / 2
        last = slice(0, SLICES // 3) if under else slice(-SLICES // 3, None)
        density = np.log(np.maximum(shares[near] / widths[near], 1e-300))
        line = np.polyfit(centres[near, last] - centres[near].mean(), density[last], 1)
        logs = np.polyval(line, centres[flow] - centres[near].mean())
        parts = widths[flow] * np.exp(np.clip(logs, density.min() - 20, density.max() + 6))
        seen, own = found.sum(axis=0), self.counts.matched.sum(axis=0)
        fed = parts * seen[flow] * ratio(own[near], seen[near] @ shares[near])
        before = (np.cumsum(fed[::-1])[::-1] if under else np.cumsum(fed)) - fed
        parts = parts * np.clip(ratio(1.1 * own[flow] - before, fed), 1e-3, 1)
        return floats(parts / parts.sum())
