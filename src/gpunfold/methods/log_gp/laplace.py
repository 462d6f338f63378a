"""The Laplace approximation for μ = base · exp(f), found by Fisher scoring."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.arrays import (
    Array,
    Mask,
    add_to_diagonal,
    diagonal,
    floats,
    matvec,
    solve,
    square_root,
)
from gpunfold.methods.log_gp.evidence import Average, average_over_priors
from gpunfold.methods.log_gp.priors import AMPLITUDES, Candidate, Priors
from gpunfold.methods.starts import positive_signal, rough_estimate
from gpunfold.model.noise import weigh
from gpunfold.model.system import System

# The Poisson variance of a bin that expects (next to) nothing.
VARIANCE_FLOOR = 1e-3
_MAX_ROUNDS = 12
_MAX_STEPS = 60
# Both in squared posterior standard deviations for each bin.
_ROUND_TOLERANCE = 0.01
_STEP_TOLERANCE = 1e-4
_LARGEST_F = 80.0
# Standard deviations in ln μ that leave a quantity free, yet keep it finite without data.
_FREE_NORMALISATION = 5.0
_FREE_FLOW = 3.0


@dataclass(frozen=True, eq=False)
class Posterior:
    """For each toy, μ at the mode and the covariance of ln μ."""

    values: Array
    covariance: Array
    converged: Mask
    log_posteriors: dict[Candidate, Array]


@dataclass(frozen=True, eq=False)
class Laplace:
    """The model, with `fixed` the factor of the prior covariance that every candidate shares."""

    system: System
    base: Array
    fixed: Array
    priors: Priors

    @classmethod
    def of(
        cls,
        system: System,
        base: Array,
        base_covariance: Array | None = None,
        kernel: str | None = None,
    ) -> Laplace:
        """The normalisation is free, and so is a flow bin whose size no simulation gives."""
        columns = [np.full((len(base), 1), _FREE_NORMALISATION)]
        columns.append(_FREE_FLOW * np.eye(len(base))[:, system.free_flow])
        if base_covariance is not None:
            columns.append(square_root(base_covariance))
        priors = Priors(system.bins, None if system.reference is None else base, kernel)
        return cls(system, base, np.hstack(columns), priors)

    def linearise(self, data: Array, truth: Array) -> tuple[Array, Array]:
        """Fisher information and score of f where μ is `truth`."""
        response = self.system.response
        weighted = weigh(self.system.noise(truth, VARIANCE_FLOOR), response)
        information = (response.T @ weighted) * truth[:, :, None] * truth[:, None, :]
        return information, truth * matvec(weighted.mT, data - self.system.fold(truth))

    def _scaled_base(self, data: Array) -> Array:
        """The base with each toy's number of events, so that units do not matter."""
        folded = np.maximum(self.system.response, 0) @ self.base
        return floats(
            self.base * positive_signal(self.system, data).sum(axis=1)[:, None] / folded.sum()
        )

    def fit(self, data: Array) -> Posterior:
        """Alternate between weighing the priors at a point, and moving that point to the mode."""
        toys, size = len(data), len(self.base)
        base = self._scaled_base(data)
        point = np.log(rough_estimate(self.system, data, self.base) / base)
        point = np.clip(point, -_LARGEST_F, _LARGEST_F)
        covariance = np.zeros((toys, size, size))
        converged = np.zeros(toys, bool)
        log_posteriors: dict[Candidate, Array] = {}
        for round_ in range(_MAX_ROUNDS):
            active = np.flatnonzero(~converged)
            information, score = self.linearise(data[active], base[active] * np.exp(point[active]))
            average = average_over_priors(
                self.priors,
                self.fixed,
                information,
                score,
                point[active],
                self.priors.seeds() if round_ else self.priors.pilots(),
                search=round_ > 0,
            )
            mode, settled = self._climb(
                data[active], base[active], point[active], information, score, average
            )
            moved = _distance(mode - average.mean, average.covariance)
            # Averaging with the last point ends a see-saw between two groups of priors.
            done = settled & (moved < _ROUND_TOLERANCE) & (round_ > 0)
            hold = np.where(done | (round_ < 4), 0, 0.5)[:, None]
            point[active] = (1 - hold) * mode + hold * point[active]
            covariance[active], converged[active] = average.covariance, done
            for values in log_posteriors.values():
                values[active] = -np.inf
            for candidate, values in average.log_posteriors.items():
                blank = np.full((toys, len(AMPLITUDES)), -np.inf)
                log_posteriors.setdefault(candidate, blank)[active] = values
            if converged.all():
                break
        return Posterior(base * np.exp(point), covariance, converged, log_posteriors)

    def _climb(
        self,
        data: Array,
        base: Array,
        start: Array,
        information: Array,
        score: Array,
        average: Average,
    ) -> tuple[Array, Mask]:
        """The mode under the exact likelihood, with the priors' weights held.

        The average implies a Gaussian prior of precision Σ⁻¹ − H. Only changes of the likelihood
        enter the update, so that prior is never inverted.
        """
        old_score = score - matvec(information, average.mean - start)
        point, step = start.copy(), average.mean - start
        pace = np.ones(len(point))
        settled = np.zeros(len(point), bool)
        for _ in range(_MAX_STEPS):
            toys = np.flatnonzero(~settled)
            point[toys] += pace[toys, None] * _cautious(step[toys])
            point[toys] = np.clip(point[toys], -_LARGEST_F, _LARGEST_F)
            new_information, new_score = self.linearise(
                data[toys], base[toys] * np.exp(point[toys])
            )
            gap, within = average.mean[toys] - point[toys], average.within[toys]
            surprise = new_score - matvec(new_information, gap) - old_score[toys]
            stiffness = add_to_diagonal(within @ (new_information - information[toys]), 1.0)
            new_step = gap + solve(stiffness, within @ surprise[..., None])[..., 0]
            reversed_ = (new_step * step[toys] / diagonal(within)).sum(axis=1) < 0
            pace[toys] = np.where(reversed_, pace[toys] / 2, np.minimum(1.3 * pace[toys], 1))
            step[toys] = new_step
            settled[toys] = _distance(new_step, within) < _STEP_TOLERANCE
            if settled.all():
                break
        return point + np.where(settled[:, None], _cautious(step), 0), settled


def _cautious(step: Array) -> Array:
    """The smaller of the step in ln μ and the same step taken in μ, which never overshoots."""
    return np.where(step > 0, np.log1p(np.abs(step)), np.maximum(step, -3.0))


def _distance(difference: Array, covariance: Array) -> Array:
    return floats((difference**2 / diagonal(covariance)).mean(axis=1))
