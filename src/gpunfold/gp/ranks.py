"""Weighing a prior on many bins with only as many columns of its factor as the data can see."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, diagonal, floats, matvec, softmax
from gpunfold.gp.local.weighing import Components
from gpunfold.gp.modes import Likelihood, Modes
from gpunfold.gp.priors import AMPLITUDES

_FIRST_RANK, _GROWTH = 64, 2
# The information that the data would have on all that is left out, and its share of the variance.
_UNSEEN, _LEFT_OUT = 0.02, 1e-3
# Of the residual's power in what is left out, over what noise alone would give.
_QUIET, _PROBES = 1.5, 8


class Weighed(NamedTuple):
    """One candidate at all amplitudes, and its best components with a local shape."""

    log_weights: Array
    modes: Modes
    local: Components | None

    @property
    def all_log_weights(self) -> Array:
        shaped = [] if self.local is None else [self.local.log_weights]
        return np.hstack([self.log_weights, *shaped])


def at_sufficient_rank(
    weigh: Callable[[Array], Weighed], factor: Array, likelihood: Likelihood, bar: Array
) -> Weighed:
    """`factor` is a pivoted Cholesky factor, whose first columns tell most.

    The rank grows until the rest is too small to matter. A prior below the `bar` is given up
    sooner, if the residual shows nothing that its other columns could explain.
    """
    information, rank = diagonal(likelihood.information), _FIRST_RANK
    most = (
        factor.shape[1]
        if likelihood.slopes is None
        else min(*factor.shape, likelihood.slopes.shape[1])
    )
    while _GROWTH * rank < 1.3 * most:
        part, rest = weigh(factor[:, :rank]), factor[:, rank:]
        modes, variances = part.modes, np.einsum("ij,ij->i", rest, rest)
        weights = _by_amplitude(part)
        # An amplitude a few times the typical one still has some weight.
        unseen = 3 * np.exp(weights @ np.log(AMPLITUDES)) * (information @ variances)
        if (unseen < _UNSEEN).all() and variances.max() < _LEFT_OUT:
            return part
        if (part.all_log_weights.max(axis=1) < bar).all():
            mean = matvec(modes.basis, (weights[:, None] @ modes.shrink)[:, 0] * modes.projections)
            score = likelihood.linear - matvec(likelihood.information, mean)
            if (
                ((score @ rest) ** 2).sum(axis=1)
                < _QUIET * _noise(likelihood, modes, weights, rest)
            ).all():
                return part
        rank *= _GROWTH
    return weigh(factor)


def _by_amplitude(part: Weighed) -> Array:
    """The weights [toy, amplitude], with those of the local shapes."""
    weights, shaped = np.hsplit(softmax(part.all_log_weights), [len(AMPLITUDES)])
    if part.local is not None:
        np.add.at(weights, (np.arange(len(weights))[:, None], part.local.amplitude), shaped)
    return weights


def _noise(likelihood: Likelihood, modes: Modes, weights: Array, rest: Array) -> Array:
    """The mean of |restᵀ score|² if the fitted modes are all there is, from a few probes."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (rest.shape[1], _PROBES))
    probes = rest @ signs
    seen = likelihood.information @ probes
    absorbed = (weights[:, None] @ modes.shrink).mT * (modes.basis.mT @ seen) ** 2
    return floats((probes * seen).sum(axis=(1, 2)) - absorbed.sum(axis=(1, 2))) / _PROBES
