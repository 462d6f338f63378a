"""The posterior of f, averaged over priors, for a Gaussian likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpunfold.basics.arrays import LARGE, Array, Indices, Mask, matvec, outer
from gpunfold.basics.progress import Progress
from gpunfold.gp.local.shapes import Shapes
from gpunfold.gp.local.weighing import BestShape, Components, with_a_second_shape, with_a_shape
from gpunfold.gp.modes import Likelihood, Modes
from gpunfold.gp.priors import AMPLITUDES, Candidate, Priors, amplitude_log_prior
from gpunfold.gp.ranks import Weighed, at_sufficient_rank

# The search goes on from every candidate within this much log posterior of the best.
_SEARCH_DEPTH = 3.0
# A candidate this far below the best has no weight worth the cost of its moments.
_NEGLIGIBLE = 12.0
# A shape with these odds is kept in every prior, so that the search can go on for the next.
CLEAR_LOG_ODDS = np.log(20)
# A shape with this local significance, but poor odds, may be one of two.
_STRIKING = 5.0


@dataclass(frozen=True, eq=False)
class Average:
    """Moments of f. `within` lacks the spread between priors, which `covariance` includes."""

    mean: Array
    covariance: Array
    within: Array
    # [toy, amplitude] for each candidate that was tried; −inf where a toy did not try it.
    # It includes the weight of the same smooth prior with a local shape.
    log_posteriors: dict[Candidate, Array]
    shape: BestShape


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

    def add(self, toys: Indices, part: Weighed) -> None:
        log_weights, (_, modes, local), basis = part.all_log_weights, part, part.modes.basis
        best = np.maximum(self.best[toys], log_weights.max(axis=1))
        weights = np.exp(np.maximum(log_weights - best[:, None], -80.0))
        means = (modes.shrink * modes.projections[:, None, :]) @ basis.mT - self.origin[
            toys, None, :
        ]
        if local is None:
            within = modes.covariance(weights)
        else:
            smooth, extra = np.hsplit(weights, [len(AMPLITUDES)])
            each, smooth = np.arange(len(toys))[:, None], smooth.copy()
            np.add.at(smooth, (each, local.amplitude), extra)
            within = modes.covariance(smooth)
            spread = (local.spread * np.sqrt(extra)[..., None, None]).reshape(
                len(toys), -1, within.shape[-1]
            )
            within += spread.mT @ spread
            moved = means[each, local.amplitude] + local.shift
            means = np.concatenate([means, moved], axis=1)
        rows = slice(None) if len(toys) == len(self.best) else toys
        raised = np.flatnonzero(best > self.best[toys])
        decay = np.exp(self.best[toys[raised]] - best[raised])
        self.best[rows] = best
        for total, term in (
            (self.weight, weights.sum(axis=1)),
            (self.first, matvec(means.mT, weights)),
            (self.within, within),
            (self.second, (means.mT * weights[:, None, :]) @ means),
        ):
            total[toys[raised]] *= decay.reshape(-1, *[1] * (term.ndim - 1))
            total[rows] += term

    def moments(self) -> tuple[Array, Array, Array]:
        shift = self.first / self.weight[:, None]
        within = self.within / self.weight[:, None, None]
        between = self.second / self.weight[:, None, None] - outer(shift, shift)
        return self.origin + shift, within + between, within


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

    The likelihood was linearised at `point`. Every prior also has the fixed covariance Z Zᵀ of
    `fixed`, which is integrated out first. All that is averaged is also added to `parts`.
    """
    reduced, absorbed = likelihood.without(fixed)
    running = _RunningMoments(point - point.mean(axis=1, keepdims=True))
    shape, carriers = BestShape.none(len(point)), {} if shapes is None else priors.carriers()
    own = None if shapes is None else reduced.along(shapes.columns)
    large, progress = point.shape[1] > LARGE, Progress("Weighing the priors", "tried")
    log_posteriors: dict[Candidate, Array] = {}
    shaped: dict[Candidate, Components] = {}
    wanted = {candidate: np.ones(len(point), bool) for candidate in (*start, *carriers)}
    while wanted:
        # With many bins, the smoothest come first: they are cheap, and set the bar for the rest.
        for candidate in sorted(wanted, key=lambda c: (-min(c.steps) * large, c)):
            toys = np.flatnonzero(wanted[candidate])
            seen = reduced[slice(None) if len(toys) == len(point) else toys]
            weigh = partial(_weighed, priors, candidate, seen, shapes, carriers.get(candidate), own)
            if large:
                bar = running.best[toys] - _NEGLIGIBLE
                part = at_sufficient_rank(weigh, priors.factor(candidate), seen, bar)
                progress.advance(1)
            else:
                part = weigh(priors.factor(candidate))
            log_weights, modes, local = part
            blank = np.full((len(point), len(AMPLITUDES)), -np.inf)
            log_posteriors.setdefault(candidate, blank)[toys] = log_weights
            if local is not None:
                shape.update(local)
                shaped[candidate] = local
            counts = part.all_log_weights.max(axis=1) > running.best[toys] - _NEGLIGIBLE
            if local is None and not counts.all():
                toys, part = (
                    toys[counts],
                    Weighed(log_weights[counts], modes[np.flatnonzero(counts)], None),
                )
            if counts.any() or (local is not None and not large):
                running.add(toys, part)
                if parts is not None:
                    parts.append(part)
        wanted = _frontier(priors, log_posteriors, running.best) if search else {}

    smooth = np.logaddexp.reduce(np.hstack(list(log_posteriors.values())), axis=1)
    shape.log_odds = shape.log_odds - smooth
    if shapes is not None:
        smoothest = next(iter(carriers))
        first = BestShape.of(shaped[smoothest])
        toys = np.flatnonzero((first.significance > _STRIKING) & (shape.log_odds < CLEAR_LOG_ODDS))
        if len(toys):
            first = first[toys]
            pair = with_a_second_shape(priors, shapes, reduced[toys], smoothest, first)
            first.log_odds = pair - smooth[toys]
            clear = first.log_odds > CLEAR_LOG_ODDS
            shape[toys[clear]] = first[clear]
    for candidate, local in shaped.items():
        pairs = np.arange(len(point))[:, None], local.amplitude
        np.logaddexp.at(log_posteriors[candidate], pairs, local.log_weights)
    mean, covariance, within = running.moments()
    return Average(
        absorbed.mean(mean),
        absorbed.covariance(covariance),
        absorbed.covariance(within),
        log_posteriors,
        shape,
    )


def _weighed(
    priors: Priors,
    candidate: Candidate,
    likelihood: Likelihood,
    shapes: Shapes | None,
    carrier_log_prior: float | None,
    own: Array | None,
    factor: Array,
) -> Weighed:
    modes, local = Modes.of(likelihood, factor), None
    log_evidence = modes.log_evidence() + amplitude_log_prior(candidate.family)
    if shapes is not None and own is not None and carrier_log_prior is not None:
        local = with_a_shape(shapes, likelihood, modes, log_evidence + carrier_log_prior, own)
    return Weighed(log_evidence + priors.log_prior(candidate), modes, local)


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
