"""The posterior of f, averaged over priors, for a Gaussian likelihood."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpunfold.basics.arrays import LARGE, Array, Indices, Mask, matvec, outer
from gpunfold.basics.progress import Progress
from gpunfold.gp.local.shapes import Shapes
from gpunfold.gp.local.weighing import (
    CLEAR_LOG_ODDS,
    BestShape,
    Components,
    with_a_second_shape,
    with_a_shape,
)
from gpunfold.gp.modes import Likelihood, Modes
from gpunfold.gp.priors import AMPLITUDES, Candidate, Priors, amplitude_log_prior
from gpunfold.gp.ranks import Weighed, at_sufficient_rank

# The search goes on from every candidate within this much log posterior of the best.
_SEARCH_DEPTH = 3.0
# A candidate this far below the best has no weight worth the cost of its moments.
_NEGLIGIBLE = 12.0
# A shape with this local significance, but poor odds, may be one of two.
_STRIKING = 5.0
# The floor of a log weight relative to the best. It avoids subnormal numbers, which are slow.
_LEAST_LOG_WEIGHT = -80.0


@dataclass(frozen=True, eq=False)
class Average:
    """The posterior of f, averaged over priors, for each toy.

    `within` is the mean of the priors' own posterior covariances. `covariance` adds the spread
    between their means. `shape` is the local shape with most weight.
    """

    mean: Array
    covariance: Array
    within: Array
    # [toy, amplitude] for each candidate that was tried; −inf where a toy did not try it.
    # It includes the weight of the same smooth prior with a local shape.
    log_posteriors: dict[Candidate, Array]
    shape: BestShape


def average_over_priors(
    priors: Priors,
    shapes: Shapes | None,
    fixed: Array,
    likelihood: Likelihood,
    point: Array,
    start: Sequence[Candidate],
    *,
    search: bool,
    parts: list[Weighed] | None = None,
) -> Average:
    """Average over candidates, amplitudes and local `shapes` by their evidence.

    The likelihood was linearised at `point[toy, bin]`. Every prior also has the covariance Z Zᵀ,
    for Z the factor `fixed`, which is integrated out first. The candidates in `start` are weighed,
    and with `search` also the neighbours of good ones. All that is averaged is appended to `parts`.
    """
    reduced, absorbed = likelihood.without(fixed)
    tally = _Tally(priors, shapes, reduced, point, parts)
    wanted = {candidate: np.ones(len(point), bool) for candidate in (*start, *tally.carriers)}
    while wanted:
        for candidate in tally.in_order(wanted):
            tally.add(candidate, np.flatnonzero(wanted[candidate]))
        wanted = _frontier(priors, tally.log_posteriors, tally.running.best) if search else {}
    log_posteriors, shape = tally.finish()
    mean, covariance, within = tally.running.moments()
    return Average(
        absorbed.mean(mean),
        absorbed.covariance(covariance),
        absorbed.covariance(within),
        log_posteriors,
        shape,
    )


class _Tally:
    """Weighs candidates one by one, and collects their weights, moments and local shapes."""

    def __init__(
        self,
        priors: Priors,
        shapes: Shapes | None,
        likelihood: Likelihood,
        point: Array,
        parts: list[Weighed] | None,
    ) -> None:
        self._priors, self._shapes, self._likelihood = priors, shapes, likelihood
        self._parts = parts
        self._n_toys = len(point)
        self._many_bins = point.shape[1] > LARGE
        self.running = _RunningMoments(point - point.mean(axis=1, keepdims=True))
        # [toy, amplitude] for each candidate. The local shapes' weights are added by `finish`.
        self.log_posteriors: dict[Candidate, Array] = {}
        self.carriers = {} if shapes is None else priors.carriers()
        self._shape_information = None if shapes is None else likelihood.along(shapes.columns)
        self._components: dict[Candidate, Components] = {}
        self._best_shape = BestShape.none(self._n_toys)
        self._progress = Progress("Weighing the priors", "tried")

    def in_order(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """Sort the candidates into the order in which they are weighed."""
        if self._many_bins:
            # The smoothest come first: they are cheap, and set the bar for the rest.
            return sorted(candidates, key=lambda candidate: (-min(candidate.steps), candidate))
        return sorted(candidates)

    def add(self, candidate: Candidate, toys: Indices) -> None:
        """Weigh the candidate for these toys, and record the outcome."""
        part = self._weigh(candidate, toys)
        untried = np.full((self._n_toys, len(AMPLITUDES)), -np.inf)
        self.log_posteriors.setdefault(candidate, untried)[toys] = part.log_weights
        if part.local is not None:
            self._best_shape.update(part.local)
            self._components[candidate] = part.local
        self._add_moments(toys, part)

    def _weigh(self, candidate: Candidate, toys: Indices) -> Weighed:
        likelihood = self._likelihood[slice(None) if len(toys) == self._n_toys else toys]
        weigh = partial(self._weigh_factor, candidate, likelihood)
        factor = self._priors.factor(candidate)
        if not self._many_bins:
            return weigh(factor)
        bar = self.running.best[toys] - _NEGLIGIBLE
        part = at_sufficient_rank(weigh, factor, likelihood, bar)
        self._progress.advance(1)
        return part

    def _weigh_factor(self, candidate: Candidate, likelihood: Likelihood, factor: Array) -> Weighed:
        """Weigh the candidate, given its prior's `factor` or the leading columns of that."""
        modes, local = Modes.of(likelihood, factor), None
        log_evidence = modes.log_evidence() + amplitude_log_prior(candidate.family)
        if candidate in self.carriers:
            assert self._shapes is not None
            assert self._shape_information is not None
            as_carrier = log_evidence + self.carriers[candidate]
            local = with_a_shape(
                self._shapes, likelihood, modes, as_carrier, self._shape_information
            )
        return Weighed(log_evidence + self._priors.log_prior(candidate), modes, local)

    def _add_moments(self, toys: Indices, part: Weighed) -> None:
        """Add a candidate to the average, for the toys in which its weight matters.

        One with local shapes is added for all toys. With many bins, it must matter in at least one.
        """
        matters = part.all_log_weights.max(axis=1) > self.running.best[toys] - _NEGLIGIBLE
        if not matters.any() and (part.local is None or self._many_bins):
            return
        if part.local is None and not matters.all():
            toys = toys[matters]
            part = Weighed(part.log_weights[matters], part.modes[np.flatnonzero(matters)], None)
        self.running.add(toys, part)
        if self._parts is not None:
            self._parts.append(part)

    def finish(self) -> tuple[dict[Candidate, Array], BestShape]:
        """Return the log posteriors, local shapes included, and each toy's best shape.

        Call this once, after the last candidate.
        """
        log_smooth = np.logaddexp.reduce(np.hstack(list(self.log_posteriors.values())), axis=1)
        self._best_shape.log_odds = self._best_shape.log_odds - log_smooth
        if self._shapes is not None:
            self._try_pairs(self._shapes, log_smooth)
        for candidate, local in self._components.items():
            places = np.arange(self._n_toys)[:, None], local.amplitude
            np.logaddexp.at(self.log_posteriors[candidate], places, local.log_weights)
        return self.log_posteriors, self._best_shape

    def _try_pairs(self, shapes: Shapes, log_smooth: Array) -> None:
        """Make a striking shape with poor odds the best one, if it is clear beside a second shape.

        `log_smooth[toy]` is the log of the total weight of the priors without a shape.
        """
        smoothest = next(iter(self.carriers))
        first = BestShape.of(self._components[smoothest])
        unclear = self._best_shape.log_odds < CLEAR_LOG_ODDS
        toys = np.flatnonzero((first.significance > _STRIKING) & unclear)
        if not len(toys):
            return
        first = first[toys]
        log_pair = with_a_second_shape(
            self._priors, shapes, self._likelihood[toys], smoothest, first
        )
        first.log_odds = log_pair - log_smooth[toys]
        clear = first.log_odds > CLEAR_LOG_ODDS
        self._best_shape[toys[clear]] = first[clear]


class _RunningMoments:
    """Weighted sums of the priors' posterior moments, so that no prior's need be stored.

    Weights are relative to exp(`best`), each toy's highest so far, and the sums are rescaled when
    that rises. `first` and `second` sum the means, less `origin`, and their outer products.
    `within` sums the covariances.
    """

    def __init__(self, origin: Array) -> None:
        n_toys, n_bins = origin.shape
        self.origin = origin
        self.best = np.full(n_toys, -np.inf)
        self.weight = np.zeros(n_toys)
        self.first = np.zeros((n_toys, n_bins))
        self.within = np.zeros((n_toys, n_bins, n_bins))
        self.second = np.zeros((n_toys, n_bins, n_bins))

    def add(self, toys: Indices, part: Weighed) -> None:
        """Add one candidate, at all amplitudes and with its local shapes, for these toys."""
        log_weights, modes = part.all_log_weights, part.modes
        best = np.maximum(self.best[toys], log_weights.max(axis=1))
        weights = np.exp(np.maximum(log_weights - best[:, None], _LEAST_LOG_WEIGHT))
        origin = self.origin[toys, None, :]
        means = (modes.shrink * modes.projections[:, None, :]) @ modes.basis.mT - origin
        if part.local is None:
            within = modes.covariance(weights)
        else:
            within = _covariance_with_shapes(modes, part.local, weights)
            shifted = means[np.arange(len(toys))[:, None], part.local.amplitude] + part.local.shift
            means = np.concatenate([means, shifted], axis=1)

        rows = slice(None) if len(toys) == len(self.best) else toys
        raised = np.flatnonzero(best > self.best[toys])
        decay = np.exp(self.best[toys[raised]] - best[raised])
        self.best[rows] = best
        for total, term, rescaling in (
            (self.weight, weights.sum(axis=1), decay),
            (self.first, matvec(means.mT, weights), decay[:, None]),
            (self.within, within, decay[:, None, None]),
            (self.second, (means.mT * weights[:, None, :]) @ means, decay[:, None, None]),
        ):
            total[toys[raised]] *= rescaling
            total[rows] += term

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mean, the whole covariance, and the part of it that is within priors."""
        shift = self.first / self.weight[:, None]
        within = self.within / self.weight[:, None, None]
        between = self.second / self.weight[:, None, None] - outer(shift, shift)
        return self.origin + shift, within + between, within


def _covariance_with_shapes(modes: Modes, local: Components, weights: Array) -> Array:
    """Return the weighted sum of a carrier's posterior covariances, without and with shapes.

    The columns of `weights` are the amplitudes, and then the components of `local`.
    """
    n_toys = len(weights)
    by_amplitude, by_component = np.hsplit(weights, [len(AMPLITUDES)])
    by_amplitude = by_amplitude.copy()
    np.add.at(by_amplitude, (np.arange(n_toys)[:, None], local.amplitude), by_component)
    covariance = modes.covariance(by_amplitude)
    spread = local.spread * np.sqrt(by_component)[..., None, None]
    spread = spread.reshape(n_toys, -1, covariance.shape[-1])
    covariance += spread.mT @ spread
    return covariance


def _frontier(
    priors: Priors, log_posteriors: dict[Candidate, Array], best: Array
) -> dict[Candidate, Mask]:
    """Return the candidates to weigh next, each with the toys that need it.

    They are the untried neighbours of a toy's good candidates: those near its `best` log posterior,
    and the leader of each group that has one family and one choice of coordinates.
    """
    peaks = {candidate: values.max(axis=1) for candidate, values in log_posteriors.items()}
    leaders: dict[object, Array] = {}
    for candidate, peak in peaks.items():
        group = candidate.family, candidate.logarithmic
        leaders[group] = np.maximum(leaders.get(group, peak), peak)
    wanted: dict[Candidate, Mask] = {}
    for candidate, peak in peaks.items():
        group = candidate.family, candidate.logarithmic
        leads = (peak == leaders[group]) & (peak > best - _NEGLIGIBLE)
        good = leads | (peak > best - _SEARCH_DEPTH)
        for neighbour in priors.neighbours(candidate):
            toys = good & np.isneginf(peaks[neighbour]) if neighbour in peaks else good
            if toys.any():
                wanted[neighbour] = wanted.get(neighbour, toys) | toys
    return wanted
