"""The evidence for one local shape on top of a smooth prior.

Adding a shape b of variance v is a rank-one update. If the smooth prior leaves the information p
on its height and the pull q, the evidence grows by exp(v q² / 2(1 + vp)) / √(1 + vp). The best
few shapes are then weighed again with their place, width and form set free: the data can be far
more precise than the dictionary's steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import (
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

# The scales of a shape's height, and their prior weights.
_HEIGHTS, _HEIGHT_WEIGHTS = floats([0.04, 0.25, 1.5]), floats([0.25, 0.6, 0.15])
# The smooth part's amplitudes that are tried with a shape, as indices.
_AMPLITUDES = np.arange(5, 20, 2)
# For each smooth prior: the shapes that are set free, and the pairs with an amplitude that count.
_FREED, _KEPT = 5, 12


@dataclass(frozen=True, eq=False)
class Components:
    """The best pairs [toy, pair] of an `amplitude` and a `shape`, and the weight of them all.

    Each adds its `shift` to the smooth prior's mean, and `spread`ᵀ `spread` to its covariance.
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
    """For each toy, the local shape with most weight, and the log odds that there is any."""

    index: Indices
    height: Array
    significance: Array
    log_weight: Array
    log_odds: Array

    @classmethod
    def none(cls, toys: int) -> BestShape:
        return cls(np.zeros(toys, np.intp), *np.zeros((2, toys)), *np.full((2, toys), -np.inf))

    @classmethod
    def of(cls, found: Components) -> BestShape:
        best = np.arange(len(found.shape)), found.log_weights.argmax(axis=1)
        parts = (found.height, found.significance, found.log_weights)
        height, significance, log_weight = (part[best] for part in parts)
        return cls(found.shape[best], height, significance, log_weight, found.log_total)

    def __getitem__(self, toys: Indices | Mask) -> BestShape:
        return BestShape(*(part[toys] for part in vars(self).values()))

    def __setitem__(self, toys: Indices | Mask, other: BestShape) -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            own[toys] = new

    def update(self, found: Components) -> None:
        new, total = BestShape.of(found), np.logaddexp(self.log_odds, found.log_total)
        better = new.log_weight > self.log_weight
        self[better], self.log_odds = new[better], total


def with_a_shape(
    shapes: Shapes,
    likelihood: Likelihood,
    modes: Modes,
    log_weights: Array,
    own: Array,
) -> Components:
    """`log_weights[toy, amplitude]` are the smooth prior's, and `own[toy, shape]` is bᵀHb."""
    shrink = modes.shrink[:, _AMPLITUDES]
    taken = shrink * np.atleast_2d(modes.strengths)[:, None, :]
    explained = taken * modes.projections[:, None]
    projector = modes.projector(likelihood)
    seen = projector @ shapes.columns
    information = np.maximum(own[:, None, :] - taken @ seen**2, 1e-12 * own[:, None, :])
    pull = matvec(shapes.columns.T, likelihood.linear)[:, None, :] - explained @ seen

    prior = np.exp(amplitude_log_prior())
    smooth = log_weights[:, _AMPLITUDES] + np.log(prior.sum() / prior[_AMPLITUDES].sum())
    smooth = smooth[..., None] + shapes.log_priors
    rough = smooth + _log_gain(information, pull, _HEIGHTS[1])
    freed = np.argsort(-rough.max(axis=1), axis=1, kind="stable")[:, :_FREED]
    information, pull, smooth = (
        np.take_along_axis(part, freed[:, None, :], axis=2) for part in (information, pull, smooth)
    )
    gains = _log_gain(information[..., None], pull[..., None], _HEIGHTS)
    scale = _HEIGHTS[(gains + np.log(_HEIGHT_WEIGHTS)).argmax(axis=-1)]
    variance = 1 / (information + scale**-2)
    smooth += np.logaddexp.reduce(gains + np.log(_HEIGHT_WEIGHTS), axis=-1)
    smooth -= _log_gain(information, pull, scale)

    # From here on [toy, amplitude, shape, column], with the height as the first column.
    columns = shapes.freed(freed)
    sizes = np.repeat(np.sqrt((variance * pull) ** 2 + variance)[..., None], columns.shape[2], -1)
    sizes[..., 0] = scale
    seen = columns @ projector.mT[:, None]
    gram = (columns @ likelihood.information[:, None] @ columns.mT)[:, None]
    gram = gram - (seen[:, None] * taken[:, :, None, None, :]) @ seen.mT[:, None]
    pulls = matvec(columns, likelihood.linear[:, None])[:, None]
    pulls = sizes * (pulls - matvec(seen[:, None], explained[:, :, None]))
    root, log_determinant = _inverse_root(gram * outer(sizes, sizes))
    white = matvec(root, pulls)
    logs = (smooth + ((white**2).sum(axis=-1) - log_determinant) / 2).reshape(len(own), -1)

    toys, best = np.arange(len(own))[:, None], np.argsort(-logs, axis=1, kind="stable")[:, :_KEPT]
    amplitude, shape = np.divmod(best, freed.shape[1])
    pair = toys, amplitude, shape
    absorbed = (seen[toys, shape] * shrink[toys, amplitude][:, :, None]) @ modes.basis.mT[:, None]
    spread = (root[pair] * sizes[pair][..., None, :]) @ (columns[toys, shape] - absorbed)
    return Components(
        amplitude=_AMPLITUDES[amplitude],
        shape=freed[toys, shape],
        log_weights=logs[toys, best],
        height=(variance * pull)[pair],
        significance=np.abs(pull[pair]) / np.sqrt(information[pair] + 1e-300),
        shift=matvec(spread.mT, white[pair]),
        spread=spread,
        log_total=np.logaddexp.reduce(logs, axis=1),
    )


def _log_gain(information: Array, pull: Array, scale: Array | float) -> Array:
    growth = 1 + scale**2 * information
    return floats((scale**2 * pull**2 / growth - np.log(growth)) / 2)


def _inverse_root(gram: Array) -> tuple[Array, Array]:
    """W with Wᵀ W = (1 + G)⁻¹, and ln|1 + G|, for many small G.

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


# The prior odds of a second shape, and the price of having fitted the first one's height.
_SECOND_SHAPE_LOG_PRIOR = np.log(0.3) - 1


def with_a_second_shape(
    priors: Priors, shapes: Shapes, likelihood: Likelihood, carrier: Candidate, first: BestShape
) -> Array:
    """The log weight of the `carrier` with the `first` shape and any other, for each toy."""
    fixed = first.height[:, None, None] * shapes.freed(first.index).mT
    rest, absorbed = likelihood.without(fixed)
    inner = add_to_diagonal(sandwich(fixed.mT, likelihood.information), 1.0)
    fitted = (likelihood.linear * matvec(fixed, absorbed.fitted)).sum(axis=1)
    gain = (fitted - np.linalg.slogdet(inner)[1]) / 2 + shapes.log_priors[first.index]

    modes = Modes.of(rest, priors.factor(carrier))
    smooth = modes.log_evidence() + amplitude_log_prior(carrier.family) + priors.carriers()[carrier]
    own = rest.along(shapes.columns)
    return floats(
        gain + _SECOND_SHAPE_LOG_PRIOR + with_a_shape(shapes, rest, modes, smooth, own).log_total
    )
