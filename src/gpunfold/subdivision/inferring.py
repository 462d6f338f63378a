"""The inference, from the migration itself, of how the response varies within truth bins.

Each cell is shared among the sub-bins as a smooth detector says, and keeps its sum. The detector
model thus enters only the correction for the shape within a bin.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Mask, ratio
from gpunfold.basics.remembering import remembering
from gpunfold.histograms.binning import Binning
from gpunfold.model.fine_counts import FineCounts
from gpunfold.subdivision import curves
from gpunfold.subdivision.detector import Columns, Detector, first_guess, fitted, moved
from gpunfold.subdivision.discrete import may_be_discrete
from gpunfold.subdivision.reshaping import Factors, reshaping
from gpunfold.subdivision.slices import FEWEST_BINS, AxisView, NoDetectorError, Slices

# The Hellinger distance beyond which a model does not describe the columns.
_WORST_MISFIT = 0.06
# Beyond this one, the spline may be to blame, and a curve that cannot overshoot is tried too.
_RINGING_MISFIT = 0.015
# In the outermost bins any curve extrapolates, and may miss this share of the efficiency's trend.
_EXTRAPOLATION_ERROR = 0.3
# From zero, a spectrum may start as a power of x that differs from the curves' by this much.
_POWER_AT_ZERO = 0.5
# Two models whose χ² differ by less than the first are tied, and by more than the second are not.
_TIE, _CLEAR_CHI2 = 4.0, 9.0
# A cell counts as filled from this share of its column.
_FILLED = 1e-3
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
    # The factors [bin, slice] by which those differ from a curve through the bins' contents.
    correction: Array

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
        if not np.array_equal(shape, self.shape):
            shares = _times(curves.shares_within(counts.bins, view.axis, shape), self.correction)
        detector = moved(self.detector, self.columns, view.efficient_columns(self.detector, shares))
        best = self.models[0]
        return replace(best, response=view.response(detector, shares, best.edges))


class _Guess(NamedTuple):
    """A curve's `shares` [bin, slice], the `detector` that goes with them, and another curve's."""

    detector: Detector
    shares: Array
    other: Array


class _Version(NamedTuple):
    """One account of the migration. The `view` has its efficiency within bins."""

    detector: Detector
    view: AxisView
    shares: Array


@remembering
def infer_axis(view: AxisView, shape: Array, like: InferredAxis | None = None) -> InferredAxis:
    """Infer the response within truth bins along one axis, or raise `NoDetectorError`.

    `shape` is the simulated truth without its noise. Channels measure one truth, so all take the
    edges, the feed-in's shape and the corrections of the spectrum from one, `like`.
    """
    bins, axis = view.counts.bins, view.axis
    spline, cautious = (curves.shares_within(bins, axis, shape, choice) for choice in (False, True))
    start = spline if like is None else _times(spline, like.correction)
    detector, with_other_tail = _fitted_detectors(view, start)
    best, alternatives = _Version(detector, view, start), []
    if view.adapts:
        guess = _Guess(detector, start, cautious if like is None else start)
        best, *alternatives = _versions(view, guess, spectrum_is_given=like is not None)
    detector, view, shares = best
    if not detector.misfit < _WORST_MISFIT:
        raise NoDetectorError("no smooth detector describes the migration")
    columns = view.efficient_columns(detector, shares)
    if view.adapts:
        with_other_tail = fitted(replace(detector, heavy_tail=not detector.heavy_tail), columns)
    first = view.slices(detector, shares, shape, like.models[0].edges if like else None)
    models = [first, view.slices(with_other_tail, shares, shape, first.edges)]
    models += [
        each.view.slices(each.detector, each.shares, shape, first.edges) for each in alternatives
    ]
    unbounded = np.isinf(bins.high - bins.low)[:, [axis]]
    feed_in = (like.models[0] if like else first).shares
    for number in range(len(models) if view.adapts else 1):
        own = models[number]
        models[number] = replace(own, shares=np.where(unbounded, feed_in, own.shares))
    if not view.adapts:
        models.append(view.slices(detector, cautious, shape, first.edges))
    return InferredAxis(models, view, detector, columns, shape, shares, ratio(shares, spline))


def _versions(view: AxisView, guess: _Guess, spectrum_is_given: bool) -> list[_Version]:
    """Return the best account of the migration, and then those that are about as good."""
    if not spectrum_is_given and guess.detector.misfit > _RINGING_MISFIT:
        calmer = _Guess(_fitted_detectors(view, guess.other)[0], guess.other, guess.shares)
        guess = min(guess, calmer, key=attrgetter("detector.misfit"))
    versions = _reshaped(view, guess, spectrum_is_given)
    if view.intervals.min() != 0 or not view.is_positive or guess.detector.logarithmic:
        return versions
    mirrored = replace(guess.detector, mirrored=True)
    mirrored = fitted(mirrored, view.efficient_columns(mirrored, guess.shares))
    others = _reshaped(view, guess._replace(detector=mirrored), spectrum_is_given)
    return _mirrored_or_cut(others, versions)


def _mirrored_or_cut(mirrored: list[_Version], cut: list[_Version]) -> list[_Version]:
    """Choose whether values that are smeared below zero are mirrored or lost.

    A reco axis that starts at zero is usually a magnitude, so a tie goes to the mirror. If the
    columns cannot tell, the other choice becomes an alternative.
    """
    if_mirrored, if_cut = mirrored[0].detector.chi2, cut[0].detector.chi2
    # The cells' errors include a guess at the model's, so χ² is rescaled to 1 for each filled cell.
    cells = cut[0].view.columns(cut[0].shares).counts
    n_filled = (cells > _FILLED * cells.sum(axis=0)).sum()
    excess = n_filled * float(ratio(if_mirrored - if_cut, min(if_mirrored, if_cut)))
    chosen, other = (mirrored, cut) if excess < _TIE else (cut, mirrored)
    return chosen if abs(excess) > _CLEAR_CHI2 else [*chosen, other[0]]


def _reshaped(view: AxisView, guess: _Guess, spectrum_is_given: bool) -> list[_Version]:
    """Return the version with the best shapes within bins, and then those one error away."""
    detector, shares = guess.detector, guess.shares
    trend, bold = (view.efficiency_trend(detector, shares, choice) for choice in (True, False))
    columns = view.columns(shares * trend)
    spectrum, efficiency, without_trend = (
        ratio(view.columns(weights).shares, columns.shares)
        for weights in (guess.other * trend, shares * bold, shares)
    )
    efficiency[[0, -1]] *= ratio(1.0, without_trend[[0, -1]]) ** _EXTRAPOLATION_ERROR
    if columns.edges[0, 0] == 0 and not spectrum_is_given:
        spectrum[0] *= (columns.edges[0, 1:] + columns.edges[0, :-1]) ** _POWER_AT_ZERO
    fit = reshaping(detector, columns, Factors(spectrum, efficiency))
    if fit is None:
        return [_Version(detector, view, shares)]
    return [
        _Version(
            fit.detector,
            replace(view, efficiency_factors=columns.on_bins(factors.efficiency)),
            _times(shares, columns.on_bins(factors.spectrum)),
        )
        for factors in (fit.factors, *fit.alternatives)
    ]


def _times(shares: Array, factors: Array | float) -> Array:
    """Return the shares [bin, slice] that result from these factors on them."""
    weights = shares * factors
    return ratio(weights, weights.sum(axis=1, keepdims=True))


def _fitted_detectors(view: AxisView, shares: Array) -> list[Detector]:
    """Return a detector with a Gaussian tail and one with a heavy tail, the better one first.

    A first fit chooses between y and ln y, and gives the trend of the efficiency within bins.
    """
    columns = view.columns(shares)
    starts = [first_guess(columns, logarithmic=False)]
    if view.is_positive:
        starts.append(first_guess(columns, logarithmic=True))
    start = min((fitted(each, columns) for each in starts), key=attrgetter("misfit"))
    columns = view.efficient_columns(start, shares)
    detectors = (fitted(replace(start, heavy_tail=heavy), columns) for heavy in (False, True))
    return sorted(detectors, key=attrgetter("misfit"))
