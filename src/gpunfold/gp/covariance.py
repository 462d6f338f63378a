"""Corrections to the Laplace approximation's covariance of ln μ, before it is reported."""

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
# A toy gets the observed curvature only if some error of ln μ is above this. Otherwise that would
# change its errors by about a per cent.
_LARGE_ERROR = 0.25
# With many bins, a widening by less than this share of a bin's variance is skipped, to save time.
_UNNOTICED = 1e-6
# Added to the information in units of its diagonal, and the least such diagonal. It keeps the
# unregularised covariance finite in directions that the data do not measure.
_LEAST_INFORMATION = 1e-12


def with_observed_curvature(
    system: System,
    comparison: Comparison,
    weighted_response: Callable[[], Array],
    covariance: Array,
) -> Array:
    """Narrow the covariance wherever the likelihood bends more than Fisher's information says.

    After a deficit, the curvature falls in proportion to μ, and not to μ². `weighted_response`
    gives N⁻¹ R, for the noise N and the response R.
    """
    toys = np.flatnonzero(diagonal(covariance).max(axis=1) > _LARGE_ERROR**2)
    if not len(toys):
        return covariance
    truth, residual = comparison.truth[toys], comparison.residual[toys]
    selected, weighted = covariance[toys], weighted_response()[toys]
    response = comparison.response if comparison.tangent is None else comparison.response[toys]

    # The excess of the observed curvature over the expected one.
    pulls = _variance_growth(system) * weigh(comparison.noise[toys], residual[..., None])[..., 0]
    excess = symmetrised((weighted.mT * pulls[:, None, :]) @ response) * outer(truth, truth)
    excess = add_to_diagonal(excess, -truth * matvec(weighted.mT, residual))

    # In a basis where the covariance is 1 and the excess is diagonal, add its positive part.
    values, vectors = np.linalg.eigh(correlation(selected))
    root = deviations(selected)[..., None] * vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    values, vectors = np.linalg.eigh(sandwich(root.mT, excess))
    root = root @ vectors / np.sqrt(1 + np.maximum(values, 0))[:, None, :]
    narrowed = covariance.copy()
    narrowed[toys] = root @ root.mT
    return narrowed


def _variance_growth(system: System) -> Array | float:
    """Return how much the data's variance in a reco bin grows with each unit of expectation."""
    if system.scaling is not None:
        return system.scaling.weights
    is_poisson = system.covariance is None
    return 1.0 if is_poisson else 0.0


def widened_to_spread(covariance: Array, spread: Array) -> Array:
    """Widen `covariance` in any direction in which the estimate's sampling `spread` is larger."""
    scale = outer(deviations(covariance), deviations(covariance))
    room = (covariance - spread) / scale
    if room.shape[-1] > LARGE:
        return floats(covariance + floats([_negative_part(matrix) for matrix in room]) * scale)
    eigenvalues, vectors = np.linalg.eigh(room)
    excess = (vectors * np.maximum(-eigenvalues, 0)[:, None, :]) @ vectors.mT
    return floats(covariance + excess * scale)


def _negative_part(matrix: Array) -> Array:
    """Return what must be added to a large symmetric matrix to cancel its negative eigenvalues.

    Only those are computed, since they are few, if any.
    """
    from scipy.linalg import eigh

    values, vectors = eigh(matrix, subset_by_value=(-np.inf, -_UNNOTICED), check_finite=False)
    return floats(-(vectors * values) @ vectors.T)


def conservative_margin(
    laplace: Laplace, data: Array, posterior: Posterior, covariance: Array
) -> Array:
    """Return the further covariance of ln μ that widens its errors by `CONSERVATIVE_FACTOR`.

    No bin is widened beyond what contains the unregularised interval, which needs no assumption.
    """
    information, score = laplace.linearise(data, posterior.values)
    scale = np.sqrt(np.maximum(diagonal(information), _LEAST_INFORMATION))
    unregularised = np.linalg.inv(
        add_to_diagonal(information / outer(scale, scale), _LEAST_INFORMATION)
    )
    unregularised = floats(unregularised / outer(scale, scale))
    selection, truth = laplace.system.selection, posterior.values
    sizes = outer(truth, truth)
    errors, unregularised_errors = (
        np.sqrt(np.maximum(selection.reported_variances(matrix * sizes), 0))
        for matrix in (covariance, unregularised)
    )
    unregularised_shift = selection.reported(truth * matvec(unregularised, score))
    reach = np.abs(unregularised_shift) + unregularised_errors
    factor = np.clip(ratio(reach, errors), 1, CONSERVATIVE_FACTOR)
    extra = selection.spread(np.sqrt(factor**2 - 1))
    return covariance * outer(extra, extra)
