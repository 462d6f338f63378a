"""Weighted or subtracted counts, whose variance follows their expectation.

Variances that are taken from the data favour downward fluctuations, by about one event in each
bin. See Bohm and Zech, arXiv:1309.1287, for the scaled Poisson likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats, ratio

# A bin's mean weight is taken from enough neighbours to hold this many effective events,
# (Σw)² / Σw², so that it does not fluctuate with the bin.
_WINDOW = 40
# The mean weight may differ from the bin's own Σw² / Σw by this many standard deviations.
_WEIGHT_LEEWAY = 3
# In a bin with fewer effective events, a bias of one event is a notable part of the error.
_FEW_EVENTS = 10
# If the median bin has this many effective events, a bias of one event is a small share of it.
_MANY_EVENTS = 60
# A bias of the total below this many of its standard deviations is accepted.
_NEGLIGIBLE_BIAS = 0.3
# Counts less a smooth background fluctuate exactly as their variances do. Unequal weights blur
# that, so a correlation above this one is the mark of a subtraction.
_LOCKSTEP_CORRELATION = 0.995
# The correlation and the slope that are tested against this are near 1 if the variances follow the
# contents, and near 0 if they do not.
_HALFWAY = 0.5
# Subtracted data that show no weight get one this many times below their smallest error, which
# leaves their variances nearly constant.
_ERROR_OVER_WEIGHT = 10


@dataclass(frozen=True, eq=False)
class ScaledCounts:
    """The law by which the variance of each reco bin follows its expectation.

    The variance is `weights` × expectation + `extra`, where `extra` is left by a subtraction.
    `observed` and `variances` are the data's own. With `given`, the user passed those variances
    as a covariance, so most methods take them as they are.
    """

    weights: Array
    extra: Array
    observed: Array
    variances: Array
    given: bool = False

    def __getitem__(self, bins: Mask) -> ScaledCounts:
        parts = (self.weights, self.extra, self.observed, self.variances)
        weights, extra, observed, variances = (part[bins] for part in parts)
        return ScaledCounts(weights, extra, observed, variances, self.given)

    def expected_variances(self, expected: Array, floor: Array | float) -> Array:
        """Return the variances for this expectation, but at least those of `floor` events."""
        return np.maximum(self.weights * expected + self.extra, floor * self.weights**2)

    def stored_variances(self, data: Array) -> Array:
        """Return the variances that a histogram with the contents `data` would store."""
        least = np.minimum(self.variances, self.weights**2)
        return np.maximum(self.variances + self.weights * (data - self.observed), least)

    def draw(self, rng: np.random.Generator, expected: Array) -> Array:
        """Return toy data with the mean `expected` and its `expected_variances`."""
        events = rng.poisson(self.expected_variances(expected, 0) / self.weights**2)
        return floats(self.weights * events - self.extra / self.weights)

    @property
    def matters(self) -> bool:
        """Whether the data's own variances would bias the total, or a bin with few events."""
        events = self.variances / self.weights**2
        biased = self.weights.sum() > _NEGLIGIBLE_BIAS * np.sqrt(self.variances.sum())
        few = events.min() < _FEW_EVENTS and not self.given
        return bool(few or (biased and np.median(events) < _MANY_EVENTS))


def scaled_counts(values: Array, variances: Array, forced: bool) -> tuple[Array, Array] | None:
    """Estimate the `weights` and `extra` variances of `ScaledCounts` from one histogram.

    Return None if its variances do not fluctuate with its contents, unless the user has `forced`
    this likelihood.
    """
    slope, correlation = _joint_fluctuation(values, variances, variances)
    subtracted = ((values <= 0) & (variances > 0)).any() or correlation > _LOCKSTEP_CORRELATION
    if subtracted and correlation > _HALFWAY:
        return np.full(len(values), slope), np.maximum(variances - slope * values, 0)
    if subtracted:
        if not forced:
            return None
        smallest_error = np.sqrt(variances[variances > 0].min())
        weights = np.full(len(values), smallest_error / _ERROR_OVER_WEIGHT)
        return weights, np.maximum(variances - weights * values, 0)
    weights = _local_weights(np.abs(values), variances)
    slope, _ = _joint_fluctuation(values, variances / weights, variances)
    if forced or slope > _HALFWAY:
        return weights, np.zeros(len(values))
    return None


def _joint_fluctuation(values: Array, others: Array, variances: Array) -> tuple[float, float]:
    """Return the slope of the fluctuations of `others` on those of `values`, and their correlation.

    Second differences show the fluctuations without the smooth shape of the spectrum.
    """
    if len(values) < 4:  # a correlation needs two second differences
        return 0.0, 0.0
    scale = np.sqrt(np.convolve(variances, np.ones(3), "valid"))
    x, y = (ratio(np.diff(series, 2), scale) for series in (values, others))
    return float(ratio(x @ y, x @ x)), float(ratio(x @ y, np.sqrt((x @ x) * (y @ y))))


def _local_weights(contents: Array, variances: Array) -> Array:
    """Return the mean weight Σw² / Σw in a window about each bin, which widens until it is full.

    The result is kept within what the bin's own events allow.
    """
    n_bins = len(contents)
    events = ratio(contents**2, variances)
    cumulative = np.pad(np.cumsum([events, contents, variances], axis=1), [(0, 0), (1, 0)])
    weights, bins = np.zeros(n_bins), np.arange(n_bins)
    for reach in range(n_bins):
        start, stop = np.maximum(bins - reach, 0), np.minimum(bins + reach + 1, n_bins)
        window_events, content, variance = cumulative[:, stop] - cumulative[:, start]
        enough = (weights == 0) & ((window_events >= _WINDOW) | (reach == n_bins - 1))
        weights[enough] = ratio(variance, content)[enough]
        if weights.all():
            break
    bin_weights = ratio(variances, contents)
    leeway = np.exp(_WEIGHT_LEEWAY / np.sqrt(np.maximum(events, 1)))
    allowed = np.clip(weights, bin_weights / leeway, bin_weights * leeway)
    return np.where(bin_weights > 0, allowed, weights)
