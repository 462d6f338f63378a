"""The posterior of f, averaged over priors, for a Gaussian likelihood exp(gᵀf − fᵀHf/2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpunfold.arrays import (
    Array,
    Indices,
    Mask,
    add_to_diagonal,
    matvec,
    outer,
    sandwich,
    solve,
    symmetrised,
)
from gpunfold.methods.log_gp.priors import AMPLITUDES, Candidate, Priors, amplitude_log_prior

# The search goes on from every candidate within this much log posterior of the best.
_SEARCH_DEPTH = 3.0
# A candidate this far below the best has no weight worth the cost of its moments.
_NEGLIGIBLE = 12.0


@dataclass(frozen=True, eq=False)
class Average:
    """Moments of f. `within` lacks the spread between priors, which `covariance` includes."""

    mean: Array
    covariance: Array
    within: Array
    # [toy, amplitude] for each candidate that was tried; −inf where a toy did not try it.
    log_posteriors: dict[Candidate, Array]


class _RunningMoments:
    """Weighted sums that are rescaled as better candidates appear, so that none is stored."""

    def __init__(self, origin: Array) -> None:
        toys, size = origin.shape
        self.origin = origin
        self.best = np.full(toys, -np.inf)
        self.weight = np.zeros(toys)
        self.first = np.zeros((toys, size))
        self.within = np.zeros((toys, size, size))
        self.second = np.zeros((toys, size, size))

    def add(
        self, toys: Indices, log_weights: Array, basis: Array, shrink: Array, projections: Array
    ) -> None:
        """Add one candidate: at amplitude a, f = basis · N(shrink[a] projections, shrink[a])."""
        best = np.maximum(self.best[toys], log_weights.max(axis=1))
        decay = np.exp(self.best[toys] - best)
        weights = np.exp(np.maximum(log_weights - best[:, None], -80.0))
        means = (shrink * projections[:, None, :]) @ basis.mT - self.origin[toys, None, :]
        weighted = means.mT * weights[:, None, :]
        rows = slice(None) if len(toys) == len(self.best) else toys
        self.best[rows] = best
        for total, term in (
            (self.weight, weights.sum(axis=1)),
            (self.first, matvec(means.mT, weights)),
            (self.within, (basis * (weights[:, None, :] @ shrink)) @ basis.mT),
            (self.second, weighted @ means),
        ):
            term += total[rows] * decay.reshape(-1, *[1] * (term.ndim - 1))
            total[rows] = term

    def moments(self) -> tuple[Array, Array, Array]:
        shift = self.first / self.weight[:, None]
        within = self.within / self.weight[:, None, None]
        between = self.second / self.weight[:, None, None] - outer(shift, shift)
        return self.origin + shift, within + between, within


def average_over_priors(
    priors: Priors,
    fixed: Array,
    information: Array,
    score: Array,
    point: Array,
    start: Sequence[Candidate],
    *,
    search: bool,
) -> Average:
    """Average over candidates and amplitudes by their evidence.

    The likelihood has `information` H and `score` at `point`. Every prior also has the fixed
    covariance Z Zᵀ of `fixed`, which is integrated out first. One eigendecomposition for each
    candidate then serves all amplitudes.
    """
    linear = score + matvec(information, point)
    inner = add_to_diagonal(sandwich(fixed.T, information), 1.0)
    absorbed = fixed @ solve(inner, np.broadcast_to(fixed.T, (len(point), *fixed.T.shape)))
    remaining = add_to_diagonal(-absorbed @ information, 1.0)
    reduced, reduced_linear = symmetrised(information @ remaining), matvec(remaining.mT, linear)

    running = _RunningMoments(point - point.mean(axis=1, keepdims=True))
    log_posteriors: dict[Candidate, Array] = {}
    wanted = {candidate: np.ones(len(point), bool) for candidate in start}
    while wanted:
        for candidate in sorted(wanted):
            toys = np.flatnonzero(wanted[candidate])
            rows = slice(None) if len(toys) == len(point) else toys
            factor = priors.factor(candidate)
            log_weights, vectors, shrink, projections = _evidence(
                factor, reduced[rows], reduced_linear[rows]
            )
            log_weights += priors.log_prior(candidate)
            blank = np.full((len(point), len(AMPLITUDES)), -np.inf)
            log_posteriors.setdefault(candidate, blank)[toys] = log_weights
            counts = log_weights.max(axis=1) > running.best[toys] - _NEGLIGIBLE
            if counts.any():
                kept = slice(None) if counts.all() else counts
                basis = factor @ vectors[kept]
                running.add(toys[kept], log_weights[kept], basis, shrink[kept], projections[kept])
        wanted = _frontier(priors, log_posteriors, running.best) if search else {}

    mean, covariance, within = running.moments()
    return Average(
        matvec(remaining, mean) + matvec(absorbed, linear),
        symmetrised(sandwich(remaining, covariance) + absorbed),
        symmetrised(sandwich(remaining, within) + absorbed),
        log_posteriors,
    )


def _evidence(factor: Array, information: Array, linear: Array) -> tuple[Array, ...]:
    """ln Z(A) = ½ Σ [A c² / (1 + Aλ) − ln(1 + Aλ)], in the eigenbasis of ΦᵀHΦ."""
    eigenvalues, vectors = np.linalg.eigh(sandwich(factor.T, information))
    projections = matvec(vectors.mT, matvec(factor.T, linear))
    shrink = 1 / (1 / AMPLITUDES[:, None] + np.maximum(eigenvalues, 0)[:, None, :])
    log_determinant = factor.shape[1] * np.log(AMPLITUDES) - np.log(shrink).sum(axis=-1)
    log_evidence = (matvec(shrink, projections**2) - log_determinant) / 2
    return log_evidence + amplitude_log_prior(), vectors, shrink, projections


def _frontier(
    priors: Priors, log_posteriors: dict[Candidate, Array], best: Array
) -> dict[Candidate, Mask]:
    """The untried neighbours of each toy's good candidates, and of the best in each family."""
    peaks = {candidate: values.max(axis=1) for candidate, values in log_posteriors.items()}
    leaders: dict[object, Array] = {}
    for candidate, peak in peaks.items():
        leaders[candidate[:2]] = np.maximum(leaders.get(candidate[:2], peak), peak)
    wanted: dict[Candidate, Mask] = {}
    for candidate, peak in peaks.items():
        leads = (peak == leaders[candidate[:2]]) & (peak > best - _NEGLIGIBLE)
        good = leads | (peak > best - _SEARCH_DEPTH)
        for neighbour in priors.neighbours(candidate):
            toys = good & np.isneginf(peaks[neighbour]) if neighbour in peaks else good
            if toys.any():
                wanted[neighbour] = wanted.get(neighbour, toys) | toys
    return wanted
