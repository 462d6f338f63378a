"""The Laplace approximation for μ = base · exp(f), found by Fisher scoring."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import (
    LARGE,
    Array,
    Indices,
    Mask,
    add_to_diagonal,
    deviations,
    diagonal,
    floats,
    matvec,
    solve,
)
from gpunfold.gp.evidence import Average, average_over_priors
from gpunfold.gp.local.shapes import Shapes
from gpunfold.gp.modes import Likelihood
from gpunfold.gp.priors import AMPLITUDES, Candidate, Priors, amplitude_log_prior, low_rank_root
from gpunfold.gp.structures import Structures
from gpunfold.system.noise import add_noise, is_diagonal, normal_equations, whiten
from gpunfold.system.starts import positive_signal, rough_estimate
from gpunfold.system.system import Comparison, System

# The Poisson variance of a bin that expects (next to) nothing.
VARIANCE_FLOOR = 1e-3
_MAX_ROUNDS = 12
_MAX_STEPS = 60
# Both in squared posterior standard deviations for each bin.
_ROUND_TOLERANCE = 0.01
_STEP_TOLERANCE = 1e-4
# Below this share of the truth bins, reco space is the quicker one to work in.
_FEW_RECO_BINS = 0.8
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
    structures: Structures

    def update(
        self, toys: Indices, which: Mask, values: Array, average: Average, done: Mask
    ) -> None:
        """Take the outcome of a round of these toys, for `which` of them."""
        chosen = toys[which]
        self.values[chosen], self.converged[chosen] = values[which], done[which]
        self.covariance[chosen] = average.covariance[which]
        self._set_weights(chosen, average.log_posteriors, which)

    def replace_toy(self, toy: int, alone: Posterior) -> None:
        """By the fit of that toy alone."""
        self.values[toy], self.covariance[toy] = alone.values[0], alone.covariance[0]
        self.converged[toy] = alone.converged[0]
        self.structures.replace_toy(toy, alone.structures)
        self._set_weights(np.array([toy]), alone.log_posteriors, np.ones(1, bool))

    def _set_weights(self, toys: Indices, weights: dict[Candidate, Array], which: Mask) -> None:
        for logs in self.log_posteriors.values():
            logs[toys] = -np.inf
        for candidate, logs in weights.items():
            blank = np.full((len(self.values), len(AMPLITUDES)), -np.inf)
            self.log_posteriors.setdefault(candidate, blank)[toys] = logs[which]


@dataclass(frozen=True, eq=False)
class Laplace:
    """The model, with `fixed` the factor of the prior covariance that every candidate shares."""

    system: System
    base: Array
    fixed: Array
    priors: Priors
    shapes: Shapes | None
    # Further variances, as [toy, reco]. `fit` takes one toy then.
    slack: Array | None = None

    @classmethod
    def of(
        cls,
        system: System,
        base: Array,
        base_covariance: Array | None = None,
        kernel: str | None = None,
        local: bool = False,
    ) -> Laplace:
        """The normalisation is free, and so is a flow bin whose size no simulation gives."""
        columns = [np.full((len(base), 1), _FREE_NORMALISATION)]
        columns.append(_FREE_FLOW * np.eye(len(base))[:, system.free_flow])
        if base_covariance is not None:
            columns.append(low_rank_root(base_covariance))
        priors = Priors(system.bins, None if system.reference is None else base, kernel, local)
        shapes = Shapes(system.bins, system.measurement.reported) if local else None
        return cls(
            system, base, np.hstack(columns), priors, shapes if shapes and shapes.shapes else None
        )

    def compare(self, data: Array, truth: Array) -> Comparison:
        own = self.system.compare(data, truth, VARIANCE_FLOOR)
        return own if self.slack is None else own._replace(noise=add_noise(own.noise, self.slack))

    def unfitted(self, data: Array) -> Posterior:
        """A rough estimate with errors of a factor of e, for fits that find nothing."""
        values = rough_estimate(self.system, data, self.base)
        covariance = add_to_diagonal(np.zeros((*values.shape, len(self.base))), 1.0)
        weights = {self.priors.pilots()[0]: np.tile(amplitude_log_prior(), (len(data), 1))}
        structures = Structures(self.shapes, len(data))
        return Posterior(values, covariance, np.zeros(len(data), bool), weights, structures)

    def linearise(self, data: Array, truth: Array) -> tuple[Array, Array]:
        """Fisher information and score of f where μ is `truth`."""
        system, (data, noise, _, _) = self.system, self.compare(data, truth)
        response, residual = system.response, data - system.fold(truth)
        if is_diagonal(noise):
            information, score = system.banded.gram(1 / noise), matvec(response.T, residual / noise)
        else:
            information, score = normal_equations(noise, response, residual)
        information *= truth[:, :, None]
        information *= truth[:, None, :]
        return information, truth * score

    def likelihood(self, data: Array, truth: Array, point: Array) -> tuple[Likelihood, Array]:
        """Linearised at `point`, and its score there."""
        system = self.system
        if len(system.response) > _FEW_RECO_BINS * len(self.base):
            information, score = self.linearise(data, truth)
            return Likelihood(information, score + matvec(information, point)), score
        data, noise, _, _ = self.compare(data, truth)
        columns = [system.response * truth[:, None, :], (data - system.fold(truth))[..., None]]
        white = whiten(noise, np.concatenate(columns, axis=-1))
        slopes, residual = np.ascontiguousarray(white[..., :-1]), white[..., -1]
        target = residual + matvec(slopes, point)
        likelihood = Likelihood(slopes.mT @ slopes, matvec(slopes.mT, target), slopes, target)
        return likelihood, matvec(slopes.mT, residual)

    def scaled_base(self, data: Array) -> Array:
        """The base with each toy's number of events, so that units do not matter."""
        folded = np.maximum(self.system.response, 0) @ self.base
        return floats(
            self.base * positive_signal(self.system, data).sum(axis=1)[:, None] / folded.sum()
        )

    def fit(self, data: Array) -> Posterior:
        """Alternate between weighing the priors at a point, and moving that point to the mode.

        A toy that clearly shows a local shape goes on with that shape in every prior, to look for
        another. If there is none, the fit before counts, which averages over the shape's forms.
        """
        toys, size = len(data), len(self.base)
        base = self.scaled_base(data)
        point = np.log(rough_estimate(self.system, data, self.base) / base)
        point = np.clip(point, -_LARGEST_F, _LARGEST_F)
        structures = Structures(self.shapes, toys)
        found = Posterior(
            base.copy(), np.zeros((toys, size, size)), np.zeros(toys, bool), {}, structures
        )
        active, rounds = np.arange(toys), np.zeros(toys, int)
        while len(active):
            search = bool(rounds.any())
            truth = base[active] * np.exp(point[active])
            likelihood, score = self.likelihood(data[active], truth, point[active])
            average = average_over_priors(
                self.priors,
                self.shapes if search else None,
                structures.added_to(self.fixed, active),
                likelihood,
                point[active],
                self.priors.seeds() if search else self.priors.pilots(),
                search=search,
            )
            mode, settled = self._climb(
                data[active], base[active], point[active], likelihood.information, score, average
            )
            moved = _distance(mode - average.mean, average.covariance)
            done = settled & (moved < _ROUND_TOLERANCE) & search
            # Averaging with the last point ends a see-saw between two groups of priors.
            hold = np.where(done | (rounds[active] < 4), 0, 0.5)[:, None]
            point[active] = (1 - hold) * mode + hold * point[active]
            first = ~structures.any_in(active)
            gained = structures.keep(active, average.shape, done)
            found.update(
                active, first | gained, base[active] * np.exp(point[active]), average, done
            )
            rounds[active] = np.where(gained, 1, rounds[active] + 1)
            active = active[(gained | ~done) & (rounds[active] < _MAX_ROUNDS)]
        return found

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
            new_information -= information[toys]
            new_step = gap + _stiffened(within, new_information, matvec(within, surprise))
            reversed_ = (new_step * step[toys] / diagonal(within)).sum(axis=1) < 0
            pace[toys] = np.where(reversed_, pace[toys] / 2, np.minimum(1.3 * pace[toys], 1))
            step[toys] = new_step
            settled[toys] = _distance(new_step, within) < _STEP_TOLERANCE
            if settled.all():
                break
        return point + np.where(settled[:, None], _cautious(step), 0), settled


def _stiffened(covariance: Array, change: Array, step: Array) -> Array:
    """(1 + Σ ΔH)⁻¹ step. That matrix is near 1, so for many bins a few iterations are quicker."""
    if step.shape[1] > LARGE:
        from scipy.sparse.linalg import LinearOperator, gmres

        def solved(own: Array, added: Array, right: Array) -> tuple[Array, int]:
            unit = deviations(own)
            operator = LinearOperator(
                own.shape, lambda x: x + own @ (added @ (unit * x)) / unit, dtype=float
            )
            found, failed = gmres(operator, right / unit, rtol=1e-8, restart=60, maxiter=1)
            return unit * found, failed

        steps, failures = zip(*map(solved, covariance, change, step), strict=True)
        if not any(failures):
            return floats(steps)
    return solve(add_to_diagonal(covariance @ change, 1.0), step[..., None])[..., 0]


def _cautious(step: Array) -> Array:
    """The smaller of the step in ln μ and the same step taken in μ, which never overshoots."""
    return np.where(step > 0, np.log1p(np.abs(step)), np.maximum(step, -3.0))


def _distance(difference: Array, covariance: Array) -> Array:
    return floats((difference**2 / diagonal(covariance)).mean(axis=1))
