"""Weighted or subtracted counts, whose variance follows their expectation.

Variances that are taken from the data favour downward fluctuations, by about one event in each
bin. See Bohm and Zech, arXiv:1309.1287, for the scaled Poisson likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats, ratio

# The effective events over which a weight is averaged.
_WINDOW = 40
_FEW_EVENTS, _MANY_EVENTS = 10, 60
# Of the total, in its errors.
_NEGLIGIBLE_BIAS = 0.3


@dataclass(frozen=True, eq=False)
class ScaledCounts:
    """The variance is `weights` × expectation + `extra`, which is what subtraction has left.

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
        """At least that of `floor` events."""
        return np.maximum(self.weights * expected + self.extra, floor * self.weights**2)

    def stored_variances(self, data: Array) -> Array:
        """Those that a histogram with these contents would have."""
        least = np.minimum(self.variances, self.weights**2)
        return np.maximum(self.variances + self.weights * (data - self.observed), least)

    def draw(self, rng: np.random.Generator, expected: Array) -> Array:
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
    """Weights and extra variances; or unless `forced`, None if the variances do not follow."""
    slope, correlation = _following(values, variances, variances)
    subtracted = ((values <= 0) & (variances > 0)).any() or correlation > 0.995
    if subtracted and correlation > 0.5:
        return np.full(len(values), slope), np.maximum(variances - slope * values, 0)
    weights = _local_weights(np.abs(values), variances)
    if subtracted:
        weights = np.full(len(values), np.sqrt(variances[variances > 0].min()) / 10)
        return (weights, np.maximum(variances - weights * values, 0)) if forced else None
    follows = _following(values, variances / weights, variances)[0] > 0.5
    return (weights, np.zeros(len(values))) if forced or follows else None


def _following(values: Array, others: Array, variances: Array) -> tuple[float, float]:
    """Slope and correlation of their fluctuations, seen in the second differences."""
    if len(values) < 4:
        return 0.0, 0.0
    scale = np.sqrt(np.convolve(variances, np.ones(3), "valid"))
    x, y = (ratio(np.diff(series, 2), scale) for series in (values, others))
    return float(ratio(x @ y, x @ x)), float(ratio(x @ y, np.sqrt((x @ x) * (y @ y))))


def _local_weights(sizes: Array, variances: Array) -> Array:
    """Σw² / Σw about each bin, as far as the bin's own events allow."""
    events, own = ratio(sizes**2, variances), ratio(variances, sizes)
    sums = np.pad(np.cumsum([events, sizes, variances], axis=1), [(0, 0), (1, 0)])
    weights, bins = np.zeros(len(sizes)), np.arange(len(sizes))
    for reach in range(len(sizes)):
        ends = np.minimum(bins + reach + 1, len(sizes)), np.maximum(bins - reach, 0)
        held, size, variance = sums[:, ends[0]] - sums[:, ends[1]]
        enough = (weights == 0) & ((held >= _WINDOW) | (reach == len(sizes) - 1))
        weights[enough] = ratio(variance, size)[enough]
        if weights.all():
            break
    leeway = np.exp(3 / np.sqrt(np.maximum(events, 1)))
    return np.where(own > 0, np.clip(weights, own / leeway, own * leeway), weights)
