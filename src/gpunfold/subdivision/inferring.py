"""The inference, from the migration itself, of how the response varies within truth bins.

Each cell is shared among the sub-bins as a smooth detector says, and keeps its sum. The detector
model thus enters only the correction for the shape within a bin.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Mask, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.model.fine_counts import FineCounts
from gpunfold.subdivision import curves
from gpunfold.subdivision.detector import Columns, Detector, first_guess, fitted, moved
from gpunfold.subdivision.discrete import may_be_discrete
from gpunfold.subdivision.slices import FEWEST_BINS, AxisView, NoDetectorError, Slices

# The Hellinger distance beyond which a model does not describe the columns.
_WORST_MISFIT = 0.06
# A bin stands out if its ln density lies this far above the line through its neighbours.
_SHARP_PEAK = 0.7
# The same for its ln efficiency.
_SHARP_CUT = 0.25
# Only bins with more effective events than this are judged, so that noise does not stand out.
_ENOUGH_TO_JUDGE = 200


@dataclass(frozen=True)
class Obstacle:
    """The reason, as a clause of a warning, why the response along an axis cannot be inferred."""

    reason: str
    # Whether the reason is that the axis may be discrete.
    discrete: bool = False


def obstacle(truth: Binning, reco: Binning | None, axis: int) -> Obstacle | None:
    """Return why the bins alone rule out a smooth detector on this axis, or None if they do not."""
    if reco is None or reco.n_axes != truth.n_axes:
        return Obstacle("the reco bins have no edges along that axis")
    if may_be_discrete(truth, reco, axis):
        reason = "its edges are those of a discrete variable, or only number the bins"
        return Obstacle(reason, discrete=True)
    if min(truth.shape[axis], reco.shape[axis]) < FEWEST_BINS:
        return Obstacle("it has too few bins")
    return None


@dataclass(frozen=True, eq=False)
class InferredAxis:
    """A channel's response within truth bins along one axis, and what it was inferred from."""

    # The slices by the best model, then by others that also describe the migration.
    models: list[Slices]
    view: AxisView
    # The best model, and the columns that it describes.
    detector: Detector
    columns: Columns
    # The simulated truth [bin] without its noise, and its shares [bin, slice].
    shape: Array
    shares: Array

    @property
    def unresolved(self) -> Mask:
        """The bins in range that stand out from their neighbours, in density or efficiency."""
        counts, axis = self.view.counts, self.view.axis
        sizes = np.where(counts.bins.outside, 1, counts.bins.volumes)
        usable = ~counts.bins.outside & (counts.effective_events > _ENOUGH_TO_JUDGE)
        efficiency = counts.matrix.sum(axis=0)
        peaks = curves.abrupt(counts.bins, axis, ratio(self.shape, sizes), usable, _SHARP_PEAK)
        return peaks | curves.abrupt(counts.bins, axis, efficiency, usable, _SHARP_CUT)

    def varied(self, counts: FineCounts, shape: Array) -> Slices:
        """Return the best slices, with the detector and efficiency of a variation on these bins."""
        view = replace(self.view, varied=counts)
        shares = self.shares
        if shape is not self.shape:
            shares = curves.shares_within(counts.bins, view.axis, shape)
        detector = moved(self.detector, self.columns, view.efficient_columns(self.detector, shares))
        best = self.models[0]
        return replace(best, response=view.response(detector, shares, best.edges))


def infer_axis(
    counts: FineCounts, shape: Array, reco: Binning, axis: int, like: Slices | None = None
) -> InferredAxis:
    """Infer the response within truth bins along one axis, or raise `NoDetectorError`.

    `shape` is the simulated truth without its noise. Channels measure one truth, so all take the
    edges and the feed-in's shape from the slices of one, `like`.
    """
    view = AxisView.of(counts, reco, axis)
    shares = curves.shares_within(counts.bins, axis, shape)
    detector, with_other_tail = _fitted_detectors(view, shares)
    if not detector.misfit < _WORST_MISFIT:
        raise NoDetectorError("no smooth detector describes the migration")
    cautious_shares = curves.shares_within(counts.bins, axis, shape, cautious=True)
    best = view.slices(detector, shares, shape, None if like is None else like.edges)
    alternatives = [
        view.slices(with_other_tail, shares, shape, best.edges),
        view.slices(detector, cautious_shares, shape, best.edges),
    ]
    if like is not None:
        unbounded = np.isinf(counts.bins.high - counts.bins.low)[:, [axis]]
        best = replace(best, shares=np.where(unbounded, like.shares, best.shares))
    columns = view.efficient_columns(detector, shares)
    return InferredAxis([best, *alternatives], view, detector, columns, shape, shares)


def _fitted_detectors(view: AxisView, shares: Array) -> list[Detector]:
    """Return a detector with a Gaussian tail and one with a heavy tail, the better one first.

    A first fit chooses between y and ln y, and gives the trend of the efficiency within bins.
    """
    columns = view.columns(shares)
    candidates = [fitted(first_guess(columns, logarithmic=False), columns)]
    lowest_edge = min(columns.edges.min(), view.intervals[np.isfinite(view.intervals)].min())
    if lowest_edge >= 0:
        candidates.append(fitted(first_guess(columns, logarithmic=True), columns))
    start = min(candidates, key=lambda detector: detector.misfit)
    columns = view.efficient_columns(start, shares)
    detectors = [fitted(replace(start, heavy_tail=heavy), columns) for heavy in (False, True)]
    return sorted(detectors, key=lambda detector: detector.misfit)
