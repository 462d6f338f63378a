"""From a spectrum back to its data: folding a prediction, testing it, and smearing it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import (
    TINY,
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
from gpunfold.inference.folding.forward import Forward, LazyForward
from gpunfold.inference.folding.spreading import spread

# Reco bins are merged until each expects this many events, so that χ² has its distribution.
_FEWEST_EVENTS = 5
# The relative error that stands for a free background in a covariance.
FREE_RATE = 10.0


@dataclass(frozen=True, eq=False)
class Linear:
    """ν = `matrix` t + `background` on the used reco bins, with the `covariance` of data − ν."""

    matrix: Array
    background: Array
    covariance: Array


class _Folded(NamedTuple):
    """The signal, its derivative by the events, and a root of its covariance at fixed sums.

    It may change by any amount along the columns of `free`.
    """

    signal: Array
    jacobian: Array
    root: Array
    free: Array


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
    # The expectation at the fit, on all reco bins.
    refolded: Array | None = None

    @property
    def forward(self) -> Forward:
        return self.source if isinstance(self.source, Forward) else self.source.built

    def merged(self, targets: Indices) -> Link:
        """Bin j goes into `targets[j]`."""
        return replace(self, groups=np.where(self.groups >= 0, targets[self.groups], -1))

    @cached_property
    def _anchor(self) -> Array:
        """On the reported bins."""
        parents, inside = self.forward.parents, self.forward.parents >= 0
        return sums_by(parents[inside], self.forward.anchor[inside], len(self.groups))

    @cached_property
    def _members(self) -> Array:
        """[the spectrum's bin, reported bin]."""
        return floats(self.groups == np.arange(len(self.gain))[:, None])

    @cached_property
    def _shares(self) -> Array:
        """How the spectrum's bins are first shared out among the reported ones."""
        weights = self._members * (self._anchor + TINY)
        return ratio(weights, weights.sum(axis=1, keepdims=True)).T

    def _folded(self, events: Array, own: Array) -> _Folded:
        forward, shares = self.forward, self._shares
        reported = shares @ events + self._anchor * (self.groups < 0)
        fine = spread(forward, reported, shares**2 @ np.diag(own))
        faults = [error @ fine.values for error in forward.response_errors]
        root = np.column_stack([forward.response @ fine.root, *faults])
        slopes = forward.response @ fine.jacobian
        # A prediction does not say how merged bins share its events, nor what dropped ones hold.
        open_ = (np.eye(len(shares)) - shares @ self._members) * self._anchor
        free = slopes @ open_[:, np.abs(open_).max(axis=0) > 1e-9 * self._anchor]
        return _Folded(forward.response @ fine.values, slopes @ shares, root, free)

    def test(self, integrals: Array, covariance: Array) -> ChiSquared:
        """In reco space, with the variances that the prediction implies."""
        forward, own = self.forward, self.scale**2 * covariance
        signal, jacobian, root, free = self._folded(self.scale * integrals, own)
        factor, excess = 1.0, forward.data - forward.background
        if self.free_total:
            factor = max(excess.sum() / signal.sum(), 0)
        total = forward.covariance(factor * signal, list(self.changes.values()))
        total += factor**2 * (root @ root.T + sandwich(jacobian, own))
        adding = _merging(forward, factor * signal)
        total = sandwich(adding, total)
        if forward.free is not None:
            free = np.column_stack([free, forward.free.T])
        columns = adding @ np.column_stack(
            [excess - factor * signal, free, *[signal] * self.free_total]
        )
        errors = deviations(total)
        if (errors == 0).any():  # nothing at all is expected
            return ChiSquared(np.inf, len(errors), 0.0)
        levels, vectors = np.linalg.eigh(correlation(total))
        whitener = vectors.T / errors / np.sqrt(np.maximum(levels, 1e-14))[:, None]
        white = whitener @ columns
        residual, directions = white[:, 0], white[:, 1:]
        directions = ratio(directions, np.linalg.norm(directions, axis=0))
        fitted, _, rank, _ = np.linalg.lstsq(directions, residual, rcond=1e-9)
        chi2, ndf = float(((residual - directions @ fitted) ** 2).sum()), len(residual) - int(rank)
        return ChiSquared(chi2, ndf, p_value(chi2, ndf))

    @cached_property
    def linear(self) -> Linear:
        """About a spectrum that fits the data. t is in integrals, like a prediction."""
        forward, events = self.forward, self._members @ self._anchor
        signal, jacobian, root, _ = self._folded(events, np.zeros((len(events), len(events))))
        covariance = forward.covariance(signal, list(self.changes.values())) + root @ root.T
        if forward.free is not None:
            covariance += FREE_RATE**2 * forward.free.T @ forward.free
        return Linear(
            self.scale * jacobian, forward.background + signal - jacobian @ events, covariance
        )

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
