"""Weighing a prior on many bins with only as many columns of its factor as the data can see."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, diagonal, floats, matvec, softmax
from gpunfold.gp.local.weighing import Components
from gpunfold.gp.modes import Likelihood, Modes
from gpunfold.gp.priors import AMPLITUDES

# The number of columns that is tried first. Smooth priors need few, and few are cheap.
_FIRST_RANK = 64
# The factor by which the rank grows. A smaller one overshoots less, but needs more attempts.
_GROWTH = 2
# A rank is tried only while the next would be below this many times the full rank. Closer to
# that, a cut saves too little to be worth the attempt.
_OVERSHOOT = 1.3
# A rank suffices if the data have less information than this on the columns left out.
_MOST_UNSEEN_INFORMATION = 0.02
# Those columns must also give no bin more than this share of the prior's mean variance.
_MOST_LEFT_OUT_VARIANCE = 1e-3
# An amplitude this many times the typical one still has some weight.
_AMPLITUDE_MARGIN = 3
# The residual shows nothing if its power in the columns left out is below this times that of noise.
_QUIET_RATIO = 1.5
# The random vectors that estimate the power of noise. More are more precise, and slower.
_PROBES = 8


class Weighed(NamedTuple):
    """One candidate's log posterior [toy, amplitude], and the `modes` that give its moments.

    `local` holds its best components with a local shape, if it is tried with shapes.
    """

    log_weights: Array
    modes: Modes
    local: Components | None

    @property
    def all_log_weights(self) -> Array:
        """The log weights of the amplitudes, followed by those of the `local` components."""
        shaped = [] if self.local is None else [self.local.log_weights]
        return np.hstack([self.log_weights, *shaped])


def at_sufficient_rank(
    weigh: Callable[[Array], Weighed], factor: Array, likelihood: Likelihood, bar: Array
) -> Weighed:
    """Return the outcome of `weigh` for as few leading columns of `factor` as suffice.

    `factor` is a pivoted Cholesky factor, whose first columns tell most. The rank grows until the
    rest is too small to matter. A prior whose log posterior is below `bar[toy]` is given up sooner,
    if the residual shows nothing that its other columns could explain.
    """
    information, rank = diagonal(likelihood.information), _FIRST_RANK
    if likelihood.slopes is None:
        full_rank = factor.shape[1]
    else:
        full_rank = min(*factor.shape, likelihood.slopes.shape[1])
    while _GROWTH * rank < _OVERSHOOT * full_rank:
        part, rest = weigh(factor[:, :rank]), factor[:, rank:]
        weights = _amplitude_weights(part)
        if _is_negligible(rest, information, weights):
            return part
        below_bar = (part.all_log_weights.max(axis=1) < bar).all()
        if below_bar and _residual_is_quiet(likelihood, part.modes, weights, rest):
            return part
        rank *= _GROWTH
    return weigh(factor)


def _amplitude_weights(part: Weighed) -> Array:
    """Return the normalised weights [toy, amplitude], which include those of the local shapes."""
    weights, shaped = np.hsplit(softmax(part.all_log_weights), [len(AMPLITUDES)])
    if part.local is not None:
        np.add.at(weights, (np.arange(len(weights))[:, None], part.local.amplitude), shaped)
    return weights


def _is_negligible(rest: Array, information: Array, weights: Array) -> bool:
    """Return whether the columns `rest` are too small to matter, given `information[toy, bin]`."""
    variances = np.einsum("ij,ij->i", rest, rest)
    typical_amplitude = np.exp(weights @ np.log(AMPLITUDES))
    unseen = _AMPLITUDE_MARGIN * typical_amplitude * (information @ variances)
    return bool(
        (unseen < _MOST_UNSEEN_INFORMATION).all() and variances.max() < _MOST_LEFT_OUT_VARIANCE
    )


def _residual_is_quiet(likelihood: Likelihood, modes: Modes, weights: Array, rest: Array) -> bool:
    """Return whether every toy's residual looks like noise along the columns `rest`."""
    mean = matvec(modes.basis, (weights[:, None] @ modes.shrink)[:, 0] * modes.projections)
    score = likelihood.linear - matvec(likelihood.information, mean)
    power = ((score @ rest) ** 2).sum(axis=1)
    return bool((power < _QUIET_RATIO * _noise_power(likelihood, modes, weights, rest)).all())


def _noise_power(likelihood: Likelihood, modes: Modes, weights: Array, rest: Array) -> Array:
    """Estimate the mean of |restᵀ score|² if the fitted modes are all there is, by a few probes."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (rest.shape[1], _PROBES))
    probes = rest @ signs
    scores = likelihood.information @ probes
    absorbed = (weights[:, None] @ modes.shrink).mT * (modes.basis.mT @ scores) ** 2
    return floats((probes * scores).sum(axis=(1, 2)) - absorbed.sum(axis=(1, 2))) / _PROBES
