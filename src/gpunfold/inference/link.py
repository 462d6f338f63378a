"""From a spectrum back to its data: folding a prediction, testing it, and smearing it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpunfold.arrays import (
    Array,
    Indices,
    correlation,
    deviations,
    floats,
    ratio,
    sandwich,
    sums_by,
)
from gpunfold.inference.chi_squared import ChiSquared, p_value
from gpunfold.inference.forward import Forward, LazyForward
from gpunfold.inference.spreading import spread

# Reco bins are merged until each expects this many events, so that χ² has its distribution.
_FEWEST_EVENTS = 5


@dataclass(frozen=True, eq=False)
class Linear:
    """ν = `matrix` t + `background` on the used reco bins, with the `covariance` of data − ν."""

    matrix: Array
    background: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Link:
    """Reported bin j counts in the spectrum's bin `groups[j]`, or for −1 in none.

    `gain` is ∂values/∂data on all reco bins. A bin's integral times `scale` is events, or with
    `free_total` is so at the result's own total.
    """

    source: Forward | LazyForward
    changes: dict[str, Array]
    gain: Array
    groups: Indices
    scale: float = 1.0
    free_total: bool = False

    @property
    def forward(self) -> Forward:
        return self.source if isinstance(self.source, Forward) else self.source.built

    def merged(self, targets: Indices) -> Link:
        """Bin j goes into `targets[j]`."""
        return replace(self, groups=np.where(self.groups >= 0, targets[self.groups], -1))

    def _parents(self) -> Indices:
        parents = self.forward.parents
        inside = self.groups[np.maximum(parents, 0)]
        return np.where(parents < 0, parents - 1, inside)

    def _folded(self, events: Array, own: Array) -> tuple[Array, Array, Array]:
        """The signal, its derivative by the events, and a root of its covariance at fixed sums."""
        forward = self.forward
        fine = spread(forward, self._parents(), events, np.diag(own))
        faults = [error @ fine.values for error in forward.response_errors]
        root = np.column_stack([forward.response @ fine.root, *faults])
        return forward.response @ fine.values, forward.response @ fine.jacobian, root

    def test(self, integrals: Array, covariance: Array) -> ChiSquared:
        """In reco space, with the variances that the prediction implies."""
        forward, own = self.forward, self.scale**2 * covariance
        signal, jacobian, root = self._folded(self.scale * integrals, own)
        factor, excess = 1.0, forward.data - forward.background
        if self.free_total:
            factor = max(excess.sum() / signal.sum(), 0)
        total = forward.covariance(factor * signal, list(self.changes.values()))
        total += factor**2 * (root @ root.T + sandwich(jacobian, own))
        adding = _merging(forward, factor * signal)
        total = sandwich(adding, total)
        columns = adding @ np.column_stack([excess - factor * signal, signal])
        errors = deviations(total)
        if (errors == 0).any():  # nothing at all is expected
            return ChiSquared(np.inf, len(errors), 0.0)
        levels, vectors = np.linalg.eigh(correlation(total))
        whitener = vectors.T / errors / np.sqrt(np.maximum(levels, 1e-14))[:, None]
        residual, direction = (whitener @ columns).T
        if self.free_total:
            residual = residual - direction * (direction @ residual) / (direction @ direction)
        chi2, ndf = float(residual @ residual), len(residual) - self.free_total
        return ChiSquared(chi2, ndf, p_value(chi2, ndf))

    @cached_property
    def linear(self) -> Linear:
        """About a spectrum that fits the data. t is in integrals, like a prediction."""
        forward, parents = self.forward, self._parents()
        events = sums_by(parents[parents >= 0], forward.anchor[parents >= 0], len(self.gain))
        signal, jacobian, root = self._folded(events, np.zeros((len(events), len(events))))
        # Doubling the truth doubles the signal. This removes what rounding does to that.
        jacobian = jacobian + np.outer(signal - jacobian @ events, events > 0) / events.sum()
        covariance = forward.covariance(signal, list(self.changes.values())) + root @ root.T
        return Linear(self.scale * jacobian, forward.background, covariance)

    def smearing(self, values: Array) -> tuple[Array, Array]:
        """A and c, such that the estimate is on average A t + c."""
        gain, linear = self.gain[:, self.forward.used], self.linear
        return gain @ linear.matrix, values + gain @ (linear.background - self.forward.data)


def _merging(forward: Forward, signal: Array) -> Array:
    """[group, reco]. It depends on the expectation alone, never on the data."""
    if forward.fixed_noise is not None:
        return np.eye(len(signal))
    events = ratio(
        forward.weights * (signal + forward.background) + forward.extra, forward.weights**2
    )
    groups, group, held = np.zeros(len(signal), int), 0, 0.0
    for index, count in enumerate(np.maximum(events, 0)):
        groups[index], held = group, held + count
        if held >= _FEWEST_EVENTS:
            group, held = group + 1, 0.0
    groups = np.minimum(groups, max(group - 1, 0))
    return floats(groups == np.arange(groups.max() + 1)[:, None]) / forward.weights
