"""The link from a spectrum back to its data, which folds, tests and smears a prediction.

Three sets of truth bins occur. The *spectrum's* bins are those of the prediction. They are the
*reported* bins of the fit, unless the spectrum was merged or projected. Those consist in turn of
the *finest* bins, on which `Forward` has the response.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import (
    TINY,
    Array,
    Indices,
    Mask,
    deviations,
    floats,
    ratio,
    sandwich,
    sums_by,
)
from gpunfold.inference.chi_squared import ChiSquared
from gpunfold.inference.folding.changes import Changes, morphing_at
from gpunfold.inference.folding.forward import Forward, LazyForward
from gpunfold.inference.folding.profiling import profiled
from gpunfold.inference.folding.spreading import spread
from gpunfold.system.nuisances.remainder import IN_TESTS, Remainder

# Reco bins are merged until each expects this many events, so that χ² has its distribution.
_FEWEST_EVENTS = 5
# What a prediction leaves open is fitted linearly, but the systematics act on it too. So the test
# is repeated about its own fit, this many times. Further passes gain little.
_PASSES = 3
# In a pass, a bin keeps at least this share of its events, so that it stays positive.
_LEAST_KEPT = 0.2
# A signal is far above the data if it exceeds them, with their error, by this factor.
_FAR_ABOVE = 3.0
# This relative error stands for a free background in a covariance, as it constrains nothing.
FREE_RATE_ERROR = 10.0
# A change below this share of a bin's content is only rounding, and no free direction.
_NEGLIGIBLE_CHANGE = 1e-9


@dataclass(frozen=True, eq=False)
class Linear:
    """The folding of a prediction t as ν = `matrix` t + `background`, on the used reco bins.

    `covariance` is that of data − ν.
    """

    matrix: Array
    background: Array
    covariance: Array


class _Folded(NamedTuple):
    """A folded prediction, on the used reco bins."""

    # The events in each of the finest bins, which fold to the `signal`.
    truth: Array
    signal: Array
    # ∂signal/∂events, by the events in each of the spectrum's bins.
    jacobian: Array
    # This times its transpose is the covariance that the signal has even if the events are fixed.
    root: Array
    # The signal may change by any amount along these columns.
    free: Array
    # The events in the reported bins, and their changes that go with the `free` columns.
    reported: Array
    unpredicted: Array


@dataclass(frozen=True, eq=False)
class Link:
    """The tie between a spectrum and its data. Each derived spectrum has an adjusted copy."""

    source: Forward | LazyForward
    changes: dict[str, Changes]
    # ∂values/∂data, as [the spectrum's bin, reco] on all reco bins.
    gain: Array
    # Reported bin j counts in the spectrum's bin `groups[j]`, or in none if that is −1.
    groups: Indices
    # The spectrum's integral over a bin, times this, is a number of events.
    scale: float = 1.0
    # If the spectrum is normalised, the reported bins that sum to one. `scale` is then their total
    # in the result, which a test fits.
    in_total: Mask | None = None
    # The expectation at the fit, on all reco bins.
    refolded: Array | None = None
    # A better guess than the forward model's `anchor` of the events in the reported bins.
    guess: Array | None = None

    @property
    def forward(self) -> Forward:
        return self.source if isinstance(self.source, Forward) else self.source.built

    @property
    def free_total(self) -> bool:
        return self.in_total is not None

    @property
    def changes_at_data(self) -> list[Array]:
        return [changes.at_data for changes in self.changes.values()]

    def merged(self, targets: Indices) -> Link:
        """Return the link after the spectrum's bin j goes into `targets[j]`, or for −1 nowhere."""
        return replace(self, groups=np.where(self.groups >= 0, targets[self.groups], -1))

    @cached_property
    def _anchor(self) -> Array:
        """A spectrum that roughly fits the data, on the reported bins."""
        return self._on_reported_bins(self.forward.anchor) if self.guess is None else self.guess

    def _on_reported_bins(self, finest: Array) -> Array:
        parents = self.forward.parents
        inside = parents >= 0
        return sums_by(parents[inside], finest[inside], len(self.groups))

    @cached_property
    def _members(self) -> Array:
        """The matrix [the spectrum's bin, reported bin] that sums the reported bins."""
        return floats(self.groups == np.arange(len(self.gain))[:, None])

    @cached_property
    def _shares(self) -> Array:
        """The matrix [reported bin, the spectrum's bin] that shares out events like `_anchor`."""
        weights = self._members * (self._anchor + TINY)
        return ratio(weights, weights.sum(axis=1, keepdims=True)).T

    def _folded(self, events: Array, covariance: Array) -> _Folded:
        """Fold a prediction of the `events` in the spectrum's bins, which have this covariance."""
        forward, shares = self.forward, self._shares
        dropped = self.groups < 0
        reported = shares @ events + self._anchor * dropped
        fine = spread(forward, reported, shares**2 @ np.diag(covariance))
        faults = [error @ fine.values for error in forward.response_errors]
        root = np.column_stack([forward.response @ fine.root, *faults])
        slopes = forward.response @ fine.jacobian
        # A prediction does not say how merged bins share its events, nor what dropped ones hold.
        unpredicted = (np.eye(len(shares)) - shares @ self._members) * self._anchor
        can_change = np.abs(unpredicted).max(axis=0) > _NEGLIGIBLE_CHANGE * self._anchor
        free = slopes @ unpredicted[:, can_change]
        return _Folded(
            fine.values,
            forward.response @ fine.values,
            slopes @ shares,
            root,
            free,
            reported,
            unpredicted[:, can_change],
        )

    def test(self, integrals: Array, covariance: Array) -> ChiSquared:
        """Test a prediction in reco space, with the variances that it implies for the data.

        `integrals` are the prediction's over the spectrum's bins, and have this `covariance`.
        """
        if self.in_total is not None and (rest := self.in_total & (self.groups < 0)).any():
            return self._test_with_rest(rest, integrals, covariance)
        found, guess = self.test_once(integrals, covariance)
        if guess is None or not self.changes:
            return found
        # The data's own shape holds whatever a systematic did to them, so the simulation's is tried
        # as a start too.
        simulated = self._on_reported_bins(self.forward.shape)
        tests = [found]
        for start in (guess, simulated * self._anchor.sum() / simulated.sum()):
            for _ in range(_PASSES):
                found, guess = replace(self, guess=start).test_once(integrals, covariance)
                tests.append(found)
                start = start if guess is None else guess
        return min(tests, key=lambda test: test.chi2)

    def test_once(self, integrals: Array, covariance: Array) -> tuple[ChiSquared, Array | None]:
        """Return the test, and the fitted events of the reported bins if it has left any open."""
        forward = self.forward
        event_covariance = self.scale**2 * covariance
        folded = self._folded(self.scale * integrals, event_covariance)
        truth, signal, jacobian, root, free, reported, unpredicted = folded
        excess = forward.data - forward.background
        factor = max(excess.sum() / signal.sum(), 0) if self.free_total else 1.0
        root = root * _reachable(forward, factor * signal)[:, None]
        of_prediction = factor**2 * (root @ root.T + sandwich(jacobian, event_covariance))
        if forward.free is not None:
            free = np.column_stack([free, forward.free.T])
        if self.free_total:
            free = np.column_stack([free, signal])
        found, amounts = profiled(
            excess,
            morphing_at(self.changes.values(), factor * truth, factor * signal, forward.used),
            lambda expected: forward.covariance(expected, []) + of_prediction,
            free,
            _reco_merging(forward, factor * signal),
        )
        if not (unpredicted.size and factor > 0):
            return found, None
        fitted = reported + unpredicted @ amounts[: unpredicted.shape[1]] / factor
        return found, np.maximum(fitted, _LEAST_KEPT * reported)

    def _test_with_rest(self, rest: Mask, integrals: Array, covariance: Array) -> ChiSquared:
        """Test part of a normalised shape. The `rest` of its bins hold what that leaves of one."""
        size, left = len(integrals), 1 - integrals.sum()
        groups, gain = np.where(rest, size, self.groups), np.pad(self.gain, [(0, 1), (0, 0)])
        completing = np.vstack([np.eye(size), -np.ones(size)])
        whole = replace(self, groups=groups, gain=gain)
        return whole.test(np.append(integrals, max(left, 0)), sandwich(completing, covariance))

    @cached_property
    def linear(self) -> Linear:
        """The folding, linearised about a spectrum that fits the data. t holds bin integrals."""
        forward = self.forward
        events = self._members @ self._anchor
        _, signal, jacobian, root, *_ = self._folded(events, np.zeros((len(events), len(events))))
        covariance = forward.covariance(signal, self.changes_at_data) + root @ root.T
        if forward.free is not None:
            covariance += FREE_RATE_ERROR**2 * forward.free.T @ forward.free
        return Linear(
            matrix=self.scale * jacobian,
            background=forward.background + signal - jacobian @ events,
            covariance=covariance,
        )

    @cached_property
    def beyond_linear(self) -> dict[str, float]:
        """For each variation, the significance of what `linear` leaves out of it at a pull of 2."""
        forward, precision = self.forward, np.linalg.pinv(self.linear.covariance, hermitian=True)
        signal, sizes = forward.response @ forward.anchor, {}
        for name, changes in self.changes.items():
            if changes.sides:
                morphing = morphing_at([changes], forward.anchor, signal, forward.used)
                unknown = Remainder(morphing, IN_TESTS).unknown(np.full((1, 1), 2.0))[0]
                sizes[name] = float(np.sqrt(abs((unknown * precision).sum())))
        return sizes

    def smearing(self, values: Array) -> tuple[Array, Array]:
        """Return A and c, such that a truth t gives the estimate A t + c on average.

        `values` is the estimate from the data, and t holds bin integrals.
        """
        gain, linear = self.gain[:, self.forward.used], self.linear
        return gain @ linear.matrix, values + gain @ (linear.background - self.forward.data)


def _reachable(forward: Forward, signal: Array) -> Array:
    """Return the factor on the signal's uncertainties in each reco bin, which is mostly 1.

    They are shares of the signal, and cannot take all of it away. So where it is many times the
    data, they count only at the size that they would have near the data.
    """
    errors = deviations(forward.data_covariance(signal + forward.background))
    most = _FAR_ABOVE * (np.abs(forward.data) + errors)
    return np.where(signal > most, ratio(most, signal), 1)


def _reco_merging(forward: Forward, signal: Array) -> Array:
    """Return the matrix [group, reco] that sums counts, in their order, into large enough groups.

    It depends on the expectation alone, never on the data. Data with a fixed covariance are not
    merged.
    """
    if forward.fixed_noise is not None:
        return np.eye(len(signal))
    variances = forward.weights * (signal + forward.background) + forward.extra
    effective_events = ratio(variances, forward.weights**2)
    groups = np.zeros(len(signal), int)
    group, events_in_group = 0, 0.0
    for index, events in enumerate(np.maximum(effective_events, 0)):
        groups[index] = group
        events_in_group += events
        if events_in_group >= _FEWEST_EVENTS:
            group += 1
            events_in_group = 0.0
    # The bins that are left over join the last full group.
    groups = np.minimum(groups, max(group - 1, 0))
    return floats(groups == np.arange(groups.max() + 1)[:, None]) / forward.weights
