"""The evidence for one local shape on top of a smooth prior.

Adding a shape b of variance v is a rank-one update. If the smooth prior leaves the information p
on its height and the pull q, the evidence grows by exp(v q² / 2(1 + vp)) / √(1 + vp). The best
few shapes are then weighed again with their place, width and form set free: the data can be far
more precise than the dictionary's steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import (
    TINY,
    Array,
    Indices,
    Mask,
    add_to_diagonal,
    floats,
    matvec,
    outer,
    sandwich,
)
from gpunfold.gp.local.shapes import Shapes
from gpunfold.gp.modes import Likelihood, Modes
from gpunfold.gp.priors import Candidate, Priors, amplitude_log_prior

# A shape with these odds is kept in every prior, so that the search can go on for the next.
CLEAR_LOG_ODDS = np.log(20)
# The prior on a shape's height is a mixture of normal densities with these standard deviations.
_HEIGHTS = floats([0.04, 0.25, 1.5])
# The weights of that mixture. Shapes are first ranked with the middle one alone.
_HEIGHT_WEIGHTS = floats([0.25, 0.6, 0.15])
# The indices of the smooth prior's amplitudes that are tried with a shape. Few, to save time.
_TRIED_AMPLITUDES = np.arange(5, 20, 2)
# The number of best shapes that are set free for each smooth prior. Each costs a small fit.
_FREED_SHAPES = 5
# The number of best pairs of an amplitude and a freed shape whose moments enter the average.
_KEPT_PAIRS = 12
# The smooth prior leaves at least this share of a shape's information. Less would be rounding.
_LEAST_INFORMATION_SHARE = 1e-12
# The log of a second shape's prior odds, less the price of having fitted the first one's height.
_SECOND_SHAPE_LOG_PRIOR = np.log(0.3) - 1


@dataclass(frozen=True, eq=False)
class Components:
    """The best pairs of an amplitude and a local shape for one smooth prior, as [toy, pair].

    `amplitude` indexes the priors' amplitudes, and `shape` the dictionary. A pair adds
    `shift[toy, pair, bin]` to the smooth prior's posterior mean, and Sᵀ S to its covariance, for S
    the `spread[toy, pair, column, bin]`. `log_total[toy]` also counts the pairs that were not kept.
    """

    amplitude: Indices
    shape: Indices
    log_weights: Array
    height: Array
    significance: Array
    shift: Array
    spread: Array
    log_total: Array


@dataclass(eq=False)
class BestShape:
    """Each toy's local shape with most weight, by its `index` in the dictionary.

    `log_odds` is about there being any shape. It starts as the log of all shapes' total weight, and
    becomes odds when the caller subtracts that of the smooth priors.
    """

    index: Indices
    height: Array
    significance: Array
    log_weight: Array
    log_odds: Array

    @classmethod
    def none(cls, toys: int) -> BestShape:
        """Return the record of toys for which no shape has been weighed."""
        return cls(np.zeros(toys, np.intp), *np.zeros((2, toys)), *np.full((2, toys), -np.inf))

    @classmethod
    def of(cls, components: Components) -> BestShape:
        """Pick each toy's component with most weight."""
        best = np.arange(len(components.shape)), components.log_weights.argmax(axis=1)
        return cls(
            index=components.shape[best],
            height=components.height[best],
            significance=components.significance[best],
            log_weight=components.log_weights[best],
            log_odds=components.log_total,
        )

    def __getitem__(self, toys: Indices | Mask) -> BestShape:
        return BestShape(*(field[toys] for field in vars(self).values()))

    def __setitem__(self, toys: Indices | Mask, replacement: BestShape) -> None:
        for field, new in zip(vars(self).values(), vars(replacement).values(), strict=True):
            field[toys] = new

    def update(self, components: Components) -> None:
        """Add another smooth prior's components to the total, and take any better shape."""
        new = BestShape.of(components)
        log_total = np.logaddexp(self.log_odds, components.log_total)
        better = new.log_weight > self.log_weight
        self[better] = new[better]
        self.log_odds = log_total


class _SmoothFit(NamedTuple):
    """How much of any shape the smooth prior can imitate, at the amplitudes that are tried.

    If the `projector` gives a shape the projections s, it loses the information `taken` · s² and
    the pull `explained` · s. These two and `shrink` are [toy, amplitude, mode].
    """

    projector: Array
    shrink: Array
    taken: Array
    explained: Array

    @classmethod
    def of(cls, likelihood: Likelihood, modes: Modes) -> _SmoothFit:
        shrink = modes.shrink[:, _TRIED_AMPLITUDES]
        taken = shrink * np.atleast_2d(modes.strengths)[:, None, :]
        return cls(modes.projector(likelihood), shrink, taken, taken * modes.projections[:, None])


def with_a_shape(
    shapes: Shapes,
    likelihood: Likelihood,
    modes: Modes,
    log_weights: Array,
    shape_information: Array,
) -> Components:
    """Weigh the smooth prior of these `modes` with each shape, and return the best components.

    `log_weights[toy, amplitude]` are the smooth prior's. `shape_information[toy, shape]` is bᵀHb,
    the information on the height of the shape b if nothing else were free.
    """
    smooth = _SmoothFit.of(likelihood, modes)
    freed, information, pull, log_base = _shortlist(
        shapes, likelihood, smooth, log_weights, shape_information
    )

    # Sum over the height's prior scales, and go on with the best. The fit of the freed shape
    # includes the gain at that scale, which must not count twice.
    gains = _log_gain(information[..., None], pull[..., None], _HEIGHTS) + np.log(_HEIGHT_WEIGHTS)
    scale = _HEIGHTS[gains.argmax(axis=-1)]
    variance = 1 / (information + scale**-2)
    height = variance * pull
    log_base += np.logaddexp.reduce(gains, axis=-1)
    log_base -= _log_gain(information, pull, scale)

    # Fit the freed shapes, as [toy, amplitude, shape, column]. `sizes` are the columns' prior
    # standard deviations: `scale` for the height, which is first, and its fitted size for the rest.
    columns = shapes.freed(freed)
    sizes = np.repeat(np.sqrt(height**2 + variance)[..., None], columns.shape[2], -1)
    sizes[..., 0] = scale
    projections = columns @ smooth.projector.mT[:, None]
    gram, pulls = _left_to_columns(likelihood, smooth, columns, projections)
    root, log_determinant = _inverse_root(gram * outer(sizes, sizes))
    white_pulls = matvec(root, sizes * pulls)
    pair_logs = log_base + ((white_pulls**2).sum(axis=-1) - log_determinant) / 2
    pair_logs = pair_logs.reshape(len(freed), -1)

    # Find the moments of the best pairs. The smooth part gives way by what it can imitate.
    toys = np.arange(len(freed))[:, None]
    best = np.argsort(-pair_logs, axis=1, kind="stable")[:, :_KEPT_PAIRS]
    amplitude, shape = np.divmod(best, freed.shape[1])
    pair = toys, amplitude, shape
    shrink = smooth.shrink[toys, amplitude][:, :, None]
    imitated = (projections[toys, shape] * shrink) @ modes.basis.mT[:, None]
    spread = (root[pair] * sizes[pair][..., None, :]) @ (columns[toys, shape] - imitated)
    return Components(
        amplitude=_TRIED_AMPLITUDES[amplitude],
        shape=freed[toys, shape],
        log_weights=pair_logs[toys, best],
        height=height[pair],
        significance=np.abs(pull[pair]) / np.sqrt(information[pair] + TINY),
        shift=matvec(spread.mT, white_pulls[pair]),
        spread=spread,
        log_total=np.logaddexp.reduce(pair_logs, axis=1),
    )


def _shortlist(
    shapes: Shapes,
    likelihood: Likelihood,
    smooth: _SmoothFit,
    log_weights: Array,
    shape_information: Array,
) -> tuple[Indices, Array, Array, Array]:
    """Rank all shapes as the dictionary has them, and return the best few's indices [toy, shape].

    With those come their information p, their pull q, and their log weights before the gain in
    evidence, each as [toy, amplitude, shape].
    """
    projections = smooth.projector @ shapes.columns
    alone = shape_information[:, None, :]
    information = np.maximum(
        alone - smooth.taken @ projections**2, _LEAST_INFORMATION_SHARE * alone
    )
    pull = matvec(shapes.columns.T, likelihood.linear)[:, None, :] - smooth.explained @ projections

    # The amplitudes that are tried get the prior weight of all.
    prior = np.exp(amplitude_log_prior())
    log_base = log_weights[:, _TRIED_AMPLITUDES] + np.log(
        prior.sum() / prior[_TRIED_AMPLITUDES].sum()
    )
    log_base = log_base[..., None] + shapes.log_priors
    rough = log_base + _log_gain(information, pull, _HEIGHTS[1])
    best = np.argsort(-rough.max(axis=1), axis=1, kind="stable")[:, :_FREED_SHAPES]
    information, pull, log_base = (
        np.take_along_axis(part, best[:, None, :], axis=2) for part in (information, pull, log_base)
    )
    return best, information, pull, log_base


def _left_to_columns(
    likelihood: Likelihood, smooth: _SmoothFit, columns: Array, projections: Array
) -> tuple[Array, Array]:
    """Return the information matrix and the pulls that the smooth prior leaves to freed shapes.

    `columns` is [toy, shape, column, bin], and its `projections` are [toy, shape, column, mode].
    The pulls are [toy, amplitude, shape, column], and the matrix has that last axis twice.
    """
    taken = smooth.taken[:, :, None, None, :]
    gram = (columns @ likelihood.information[:, None] @ columns.mT)[:, None]
    gram = gram - (projections[:, None] * taken) @ projections.mT[:, None]
    pulls = matvec(columns, likelihood.linear[:, None])[:, None]
    return gram, pulls - matvec(projections[:, None], smooth.explained[:, :, None])


def _log_gain(information: Array, pull: Array, scale: Array | float) -> Array:
    """Return the gain in log evidence from a shape whose height has the prior variance `scale`²."""
    growth = 1 + scale**2 * information
    return floats((scale**2 * pull**2 / growth - np.log(growth)) / 2)


def _inverse_root(gram: Array) -> tuple[Array, Array]:
    """Return W with Wᵀ W = (1 + G)⁻¹, and ln|1 + G|, for many small G. It overwrites `gram`.

    Gram-Schmidt over all of them at once is quicker than LAPACK, and survives rounding in G.
    """
    matrix = add_to_diagonal(gram, 1.0)
    root, log_determinant = add_to_diagonal(np.zeros(gram.shape), 1.0), np.zeros(gram.shape[:-2])
    for k in range(gram.shape[-1]):
        pivot = np.maximum(matrix[..., k, k], 1)
        factors = matrix[..., k + 1 :, k] / pivot[..., None]
        matrix[..., k + 1 :, :] -= outer(factors, matrix[..., k, :])
        root[..., k + 1 :, :] -= outer(factors, root[..., k, :])
        root[..., k, :] /= np.sqrt(pivot)[..., None]
        log_determinant += np.log(pivot)
    return root, log_determinant


def with_a_second_shape(
    priors: Priors, shapes: Shapes, likelihood: Likelihood, carrier: Candidate, first: BestShape
) -> Array:
    """Return each toy's log weight of the `carrier` with the `first` shape and any other."""
    fixed = first.height[:, None, None] * shapes.freed(first.index).mT
    rest, absorbed = likelihood.without(fixed)
    precision = add_to_diagonal(sandwich(fixed.mT, likelihood.information), 1.0)
    fitted = (likelihood.linear * matvec(fixed, absorbed.fitted)).sum(axis=1)
    log_first = (fitted - np.linalg.slogdet(precision)[1]) / 2 + shapes.log_priors[first.index]

    modes = Modes.of(rest, priors.factor(carrier))
    smooth = modes.log_evidence() + amplitude_log_prior(carrier.family) + priors.carriers()[carrier]
    second = with_a_shape(shapes, rest, modes, smooth, rest.along(shapes.columns))
    return floats(log_first + _SECOND_SHAPE_LOG_PRIOR + second.log_total)
