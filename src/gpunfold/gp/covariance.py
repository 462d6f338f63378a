"""What becomes of the Laplace approximation's covariance of ln μ before it is reported."""

from collections.abc import Callable

import numpy as np

from gpunfold.basics.arrays import (
    LARGE,
    Array,
    add_to_diagonal,
    correlation,
    deviations,
    diagonal,
    floats,
    matvec,
    outer,
    ratio,
    sandwich,
    symmetrised,
)
from gpunfold.gp.laplace import Laplace, Posterior
from gpunfold.system.noise import weigh
from gpunfold.system.system import Comparison, System

# An interval this many errors wide covers at 68 % while the bias is below two errors.
CONSERVATIVE_FACTOR = 2.5
# Of ln μ. With no error as large, the observed curvature changes them by about a per cent.
_LARGE_ERROR = 0.25
# Of a bin's variance.
_UNNOTICED = 1e-6


def with_observed_curvature(
    system: System,
    comparison: Comparison,
    truth: Array,
    weighted_response: Callable[[], Array],
    covariance: Array,
) -> Array:
    """Narrower wherever the likelihood bends more than Fisher's information says.

    After a deficit it falls in proportion to μ, and not to μ². `weighted_response` gives N⁻¹ R.
    """
    toys = np.flatnonzero(diagonal(covariance).max(axis=1) > _LARGE_ERROR**2)
    if not len(toys):
        return covariance
    truth, own, weighted = truth[toys], covariance[toys], weighted_response()[toys]
    residual = comparison.data[toys] - system.fold(truth)
    growth = system.covariance is None if system.scaling is None else system.scaling.weights
    pulls = growth * weigh(comparison.noise[toys], residual[..., None])[..., 0]
    excess = symmetrised((weighted.mT * pulls[:, None, :]) @ system.response) * outer(truth, truth)
    excess = add_to_diagonal(excess, -truth * matvec(weighted.mT, residual))
    values, vectors = np.linalg.eigh(correlation(own))
    root = deviations(own)[..., None] * vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    values, vectors = np.linalg.eigh(sandwich(root.mT, excess))
    root = root @ vectors / np.sqrt(1 + np.maximum(values, 0))[:, None, :]
    narrowed = covariance.copy()
    narrowed[toys] = root @ root.mT
    return narrowed


def at_least(covariance: Array, spread: Array) -> Array:
    """Widen the posterior in any direction in which the estimate scatters more than it says."""
    scale = outer(deviations(covariance), deviations(covariance))
    room = (covariance - spread) / scale
    if room.shape[-1] > LARGE:
        return floats(covariance + floats([_negative_part(own) for own in room]) * scale)
    eigenvalues, vectors = np.linalg.eigh(room)
    excess = (vectors * np.maximum(-eigenvalues, 0)[:, None, :]) @ vectors.mT
    return floats(covariance + excess * scale)


def _negative_part(matrix: Array) -> Array:
    """Of a large matrix, in which few eigenvalues matter, if any."""
    from scipy.linalg import eigh

    values, vectors = eigh(matrix, subset_by_value=(-np.inf, -_UNNOTICED), check_finite=False)
    return floats(-(vectors * values) @ vectors.T)


def conservative_margin(
    laplace: Laplace, data: Array, posterior: Posterior, covariance: Array
) -> Array:
    """What widens the errors of ln μ by `CONSERVATIVE_FACTOR`.

    No bin is widened beyond what contains the unregularised interval, which needs no assumption.
    """
    information, score = laplace.linearise(data, posterior.values)
    scale = np.sqrt(np.maximum(diagonal(information), 1e-12))
    unregularised = np.linalg.inv(add_to_diagonal(information / outer(scale, scale), 1e-12))
    unregularised = floats(unregularised / outer(scale, scale))
    selection, truth = laplace.system.selection, posterior.values
    sizes = outer(truth, truth)
    errors, widest = (
        np.sqrt(np.maximum(selection.reported_variances(matrix * sizes), 0))
        for matrix in (covariance, unregularised)
    )
    reach = np.abs(selection.reported(truth * matvec(unregularised, score))) + widest
    factor = np.clip(ratio(reach, errors), 1, CONSERVATIVE_FACTOR)
    extra = selection.spread(np.sqrt(factor**2 - 1))
    return covariance * outer(extra, extra)
