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
from gpunfold.gp.local.structures import Structures
from gpunfold.gp.modes import Likelihood
from gpunfold.gp.priors import AMPLITUDES, Candidate, Priors, amplitude_log_prior, low_rank_root
from gpunfold.gp.wide.imitation import imitating_columns, is_imitable
from gpunfold.system.noise import is_diagonal, normal_equations, whiten
from gpunfold.system.starts import positive_signal, rough_estimate
from gpunfold.system.system import Comparison, System

# The Poisson variance of a bin that expects (next to) nothing.
VARIANCE_FLOOR = 1e-3
# A round weighs the priors and climbs to the mode. A toy that needs more has not converged.
_MAX_ROUNDS = 12
# From this round on, a toy moves only halfway to the mode, which ends a see-saw between two groups
# of priors. Earlier, that would only slow it down.
_FIRST_DAMPED_ROUND = 4
# The most steps of one climb. The next round goes on from where it stopped.
_MAX_STEPS = 60
# The rounds end when the mode is this close to the priors' averaged mean, by `_distance`.
_ROUND_TOLERANCE = 0.01
# A climb ends when its step is this short, by `_distance`.
_STEP_TOLERANCE = 1e-4
# A climb halves its pace when a step turns back. Otherwise it regains pace by this smaller factor.
_PACE_RECOVERY = 1.3
# The most by which one step lowers ln μ, since the linearised likelihood holds only nearby.
_LARGEST_DROP = 3.0
# Below this share of the truth bins, reco space is the quicker one to work in.
_FEW_RECO_BINS = 0.8
# The bound on |f|, which keeps exp(f) and its square from overflowing or vanishing.
_LARGEST_F = 80.0
# The prior standard deviation of the mean of f. It leaves that free, yet finite without data.
_FREE_NORMALISATION = 5.0
# The same for f in a flow bin whose size no simulation gives.
_FREE_FLOW = 3.0
# The relative residual at which an iterative solution can stand in for the direct one.
_GMRES_TOLERANCE = 1e-8
# After this many iterations the direct solver, which is slower but sure, takes over.
_GMRES_ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class Posterior:
    """The outcome of a fit, for each toy.

    `values[toy, bin]` is μ at the mode, and `covariance[toy, bin, bin]` is that of ln μ.
    `log_posteriors` holds each candidate's unnormalised log weights [toy, amplitude].
    """

    values: Array
    covariance: Array
    converged: Mask
    log_posteriors: dict[Candidate, Array]
    structures: Structures

    def update(
        self, toys: Indices, which: Mask, values: Array, average: Average, done: Mask
    ) -> None:
        """Store the outcome of a round of these `toys`, for those that `which` marks.

        `which`, `values`, `average` and `done` have one row for each of the `toys`.
        """
        chosen = toys[which]
        self.values[chosen], self.converged[chosen] = values[which], done[which]
        self.covariance[chosen] = average.covariance[which]
        self._set_weights(chosen, average.log_posteriors, which)

    def replace_toy(self, toy: int, alone: Posterior) -> None:
        """Overwrite one toy's outcome with that of a fit of it `alone`."""
        self.values[toy], self.covariance[toy] = alone.values[0], alone.covariance[0]
        self.converged[toy] = alone.converged[0]
        self.structures.replace_toy(toy, alone.structures)
        self._set_weights(np.array([toy]), alone.log_posteriors, np.ones(1, bool))

    def _set_weights(self, toys: Indices, weights: dict[Candidate, Array], which: Mask) -> None:
        """Replace all log posteriors of these `toys` by the rows `which` of `weights`."""
        for logs in self.log_posteriors.values():
            logs[toys] = -np.inf
        for candidate, logs in weights.items():
            untried = np.full((len(self.values), len(AMPLITUDES)), -np.inf)
            self.log_posteriors.setdefault(candidate, untried)[toys] = logs[which]


@dataclass(frozen=True, eq=False)
class Laplace:
    """The model μ = `base` · exp(f) of one system, and its fit.

    The prior on f is one of the `priors`, perhaps with one of the local `shapes`. Each also has
    the covariance Z Zᵀ, for Z the factor `fixed[bin, column]`.
    """

    system: System
    base: Array
    fixed: Array
    priors: Priors
    shapes: Shapes | None
    # Variances [toy, reco] that are added to the noise. With them, `fit` takes only one toy.
    slack: Array | None = None

    @classmethod
    def of(
        cls,
        system: System,
        base: Array,
        base_covariance: Array | None = None,
        kernel: str | None = None,
        local: bool = False,
        freedom: Array | None = None,
    ) -> Laplace:
        """Build the model, with local shapes if `local`.

        The normalisation is free, and so is a flow bin whose size no simulation gives.
        `base_covariance`, the covariance of ln `base`, is added to every prior, and so is each
        change `freedom[bin, change]` of ln `base`.
        """
        columns = [np.full((len(base), 1), _FREE_NORMALISATION)]
        columns.append(_FREE_FLOW * np.eye(len(base))[:, system.free_flow])
        if freedom is not None:
            columns.append(freedom)
        if base_covariance is not None:
            columns.append(low_rank_root(base_covariance))
        priors = Priors(system.bins, None if system.reference is None else base, kernel, local)
        shapes = Shapes(system.bins, system.measurement.reported) if local else None
        if shapes is not None and not shapes.shapes:  # too few bins to resolve any
            shapes = None
        return cls(system, base, np.hstack(columns), priors, shapes)

    def compare(self, data: Array, truth: Array) -> Comparison:
        """Return the system's comparison of data and `truth`, with the `slack` in its noise."""
        return self.system.compare(data, truth, VARIANCE_FLOOR).with_slack(self.slack)

    def shared_factor(self, data: Array) -> Array:
        """Return `fixed`, and beside it the columns that imitate any nuisances in each toy.

        The result is [toy, bin, column], or only `fixed` if there are no such nuisances.
        """
        if not is_imitable(self.system):
            return self.fixed
        # Columns that followed the fit from round to round would keep it from converging.
        rough = rough_estimate(self.system, data, self.base)
        imitating = imitating_columns(self.system, data, rough)
        fixed = np.broadcast_to(self.fixed, (len(data), *self.fixed.shape))
        return np.concatenate([fixed, imitating], axis=-1)

    def unfitted(self, data: Array) -> Posterior:
        """Return a rough estimate with errors of a factor of e, for fits that find nothing."""
        values = rough_estimate(self.system, data, self.base)
        covariance = add_to_diagonal(np.zeros((*values.shape, len(self.base))), 1.0)
        weights = {self.priors.pilots()[0]: np.tile(amplitude_log_prior(), (len(data), 1))}
        structures = Structures(self.shapes, len(data))
        return Posterior(values, covariance, np.zeros(len(data), bool), weights, structures)

    def linearise(self, data: Array, truth: Array) -> tuple[Array, Array]:
        """Return Fisher's information on f, and the score ∂ ln L / ∂f, where μ is `truth`."""
        comparison = self.compare(data, truth)
        response, residual, noise = comparison.response, comparison.residual, comparison.noise
        if is_diagonal(noise):  # then there are no nuisances, and the response is the nominal one
            information = self.system.banded.gram(1 / noise)
            score = matvec(response.T, residual / noise)
        else:
            information, score = normal_equations(noise, response, residual)
        information *= truth[:, :, None]
        information *= truth[:, None, :]
        return information, truth * score

    def likelihood(self, data: Array, truth: Array, point: Array) -> tuple[Likelihood, Array]:
        """Return the Gaussian approximation of the likelihood about `point`, and the score there.

        `point[toy, bin]` is the f at which μ is `truth`.
        """
        if len(self.system.response) > _FEW_RECO_BINS * len(self.base):
            information, score = self.linearise(data, truth)
            return Likelihood(information, score + matvec(information, point)), score
        comparison = self.compare(data, truth)
        columns = [comparison.response * truth[:, None, :], comparison.residual[..., None]]
        white = whiten(comparison.noise, np.concatenate(columns, axis=-1))
        slopes, residual = np.ascontiguousarray(white[..., :-1]), white[..., -1]
        target = residual + matvec(slopes, point)
        likelihood = Likelihood(slopes.mT @ slopes, matvec(slopes.mT, target), slopes, target)
        return likelihood, matvec(slopes.mT, residual)

    def scaled_base(self, data: Array) -> Array:
        """Return the base scaled to each toy's number of events, so that units do not matter."""
        folded = np.maximum(self.system.response, 0) @ self.base
        return floats(
            self.base * positive_signal(self.system, data).sum(axis=1)[:, None] / folded.sum()
        )

    def fit(self, data: Array) -> Posterior:
        """Alternate between weighing the priors at a point, and moving that point to the mode.

        A toy that clearly shows a local shape goes on with that shape in every prior, to look for
        another. If there is none, the fit that found the shape is returned, since that one
        averages over the shape's forms.
        """
        n_toys, n_bins = len(data), len(self.base)
        base = self.scaled_base(data)
        point = np.log(rough_estimate(self.system, data, self.base) / base)
        point = np.clip(point, -_LARGEST_F, _LARGEST_F)
        structures, shared = Structures(self.shapes, n_toys), self.shared_factor(data)
        posterior = Posterior(
            base.copy(), np.zeros((n_toys, n_bins, n_bins)), np.zeros(n_toys, bool), {}, structures
        )
        active, rounds = np.arange(n_toys), np.zeros(n_toys, int)
        while len(active):
            # The first round only finds where to linearise, with two priors and no shapes.
            search = bool(rounds.any())
            truth = base[active] * np.exp(point[active])
            likelihood, score = self.likelihood(data[active], truth, point[active])
            average = average_over_priors(
                self.priors,
                self.shapes if search else None,
                structures.added_to(shared if shared.ndim == 2 else shared[active], active),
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
            damping = np.where(done | (rounds[active] < _FIRST_DAMPED_ROUND), 0, 0.5)[:, None]
            point[active] = (1 - damping) * mode + damping * point[active]

            had_no_shape = ~structures.any_in(active)
            gained_shape = structures.keep(active, average.shape, done)
            values = base[active] * np.exp(point[active])
            posterior.update(active, had_no_shape | gained_shape, values, average, done)
            rounds[active] = np.where(gained_shape, 1, rounds[active] + 1)
            active = active[(gained_shape | ~done) & (rounds[active] < _MAX_ROUNDS)]
        return posterior

    def _climb(
        self,
        data: Array,
        base: Array,
        start: Array,
        information: Array,
        score: Array,
        average: Average,
    ) -> tuple[Array, Mask]:
        """Return the mode of f under the exact likelihood, and which toys settled on it.

        The priors' weights are held. `information` H and `score` are those at `start`. The
        `average`, whose covariance within priors is Σ, implies a Gaussian prior of precision
        Σ⁻¹ − H. Only changes of the likelihood enter the update, so that prior is never inverted.
        """
        # Both scores, old and new, are extrapolated to the average's mean.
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
            score_change = new_score - matvec(new_information, gap) - old_score[toys]
            new_information -= information[toys]  # ΔH, in place to save memory
            new_step = gap + _stiffened(within, new_information, matvec(within, score_change))
            turned_back = (new_step * step[toys] / diagonal(within)).sum(axis=1) < 0
            pace[toys] = np.where(
                turned_back, pace[toys] / 2, np.minimum(_PACE_RECOVERY * pace[toys], 1)
            )
            step[toys] = new_step
            settled[toys] = _distance(new_step, within) < _STEP_TOLERANCE
            if settled.all():
                break
        return point + np.where(settled[:, None], _cautious(step), 0), settled


def _stiffened(covariance: Array, change: Array, step: Array) -> Array:
    """Return (1 + Σ ΔH)⁻¹ step, for the `covariance` Σ and the `change` ΔH of the information.

    That matrix is near 1, so for many bins a few iterations are quicker than a direct solution.
    """
    if step.shape[1] > LARGE:
        steps, failures = zip(*map(_stiffened_by_gmres, covariance, change, step), strict=True)
        if not any(failures):
            return floats(steps)
    return solve(add_to_diagonal(covariance @ change, 1.0), step[..., None])[..., 0]


def _stiffened_by_gmres(covariance: Array, change: Array, step: Array) -> tuple[Array, int]:
    """Return `_stiffened` for one toy, and a status that is zero if the iteration converged."""
    from scipy.sparse.linalg import LinearOperator, gmres

    unit = deviations(covariance)
    operator = LinearOperator(
        covariance.shape, lambda x: x + covariance @ (change @ (unit * x)) / unit, dtype=float
    )
    solution, status = gmres(
        operator, step / unit, rtol=_GMRES_TOLERANCE, restart=_GMRES_ITERATIONS, maxiter=1
    )
    return unit * solution, status


def _cautious(step: Array) -> Array:
    """Shorten a step in ln μ: take a rise in μ, which never overshoots, and cap a drop."""
    return np.where(step > 0, np.log1p(np.abs(step)), np.maximum(step, -_LARGEST_DROP))


def _distance(difference: Array, covariance: Array) -> Array:
    """Return each toy's mean square of `difference` over the bins, in standard deviations."""
    return floats((difference**2 / diagonal(covariance)).mean(axis=1))
