"""Correcting the shape within truth bins by what the migration's columns show of it.

Curves through the bins' contents and efficiencies only guess how events lie within a bin. Beside
a narrow peak or on a threshold they guess badly, and two kinds of curve then disagree. Each column
gets that much freedom, and is fitted together with the detector.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import TINY, Array, floats, ratio
from gpunfold.subdivision.curves import SLICES
from gpunfold.subdivision.detector import MODEL_ERROR, Columns, Detector, ShapeComparison

# A slope, a bend and a cubic across a bin [3, slice], each with a root mean square of 1.
_PLACES = (np.arange(SLICES) + 0.5) / SLICES * 2 - 1
_POLYNOMIALS = (np.polynomial.legendre.legvander(_PLACES, 3) * np.sqrt([1, 3, 5, 7])).T[1:]
# At an edge, ln density and its slope across a bin may jump by these shares of the doubt.
_JUMPS = floats([0.02, 0.5])
# A bin inherits this share of its neighbours' doubt, since two curves may agree in it by chance.
_INHERITED_DOUBT = 0.5
# A larger difference comes from a spline that rings, and says nothing about the other curve.
_MOST_DOUBT = 0.25
# Where two curves differ by less than this in ln density in every bin, nothing is fitted.
_LEAST_DOUBT = 0.003
# More columns than this are narrow enough to need no correction, and would make the fit slow.
_MOST_COLUMNS = 50
# The step of the finite differences, and where the fit stops.
_DERIVATIVE_STEP = 1e-6
_FIT_TOLERANCE = 1e-3
_MOST_EVALUATIONS = 40
# A column's coefficients: the first ones change the spectrum, and the others the efficiency.
_SPECTRUM, _EFFICIENCY = slice(0, 4), slice(4, 8)
_PARTS = (_SPECTRUM, _EFFICIENCY)
# How many of the errors of each are kept.
_ALTERNATIVES = (3, 2)


class Factors(NamedTuple):
    """Factors [column, slice] on the guessed `spectrum` and `efficiency` within the bins."""

    spectrum: Array
    efficiency: Array


@dataclass(frozen=True, eq=False)
class Reshaping:
    """The fitted `detector` and `factors`, and `alternatives` that are one error away."""

    detector: Detector
    factors: Factors
    alternatives: list[Factors]


def reshaping(detector: Detector, columns: Columns, others: Factors) -> Reshaping | None:
    """Fit the shapes within the `columns`, or return None if they are not in doubt.

    `others` lead from the guessed curves to those of another kind.
    """
    freedom = np.hstack([_freedom(other, columns.shares) for other in others])
    if len(freedom) > _MOST_COLUMNS or np.abs(freedom[:, 1::4]).max() < _LEAST_DOUBT:
        return None
    from scipy.optimize import least_squares

    problem = _JointFit(detector, columns, freedom)
    fit = least_squares(
        problem.residuals,
        np.append(detector.parameters, np.zeros(freedom.shape[0] * freedom.shape[1])),
        problem.jacobian,
        ftol=_FIT_TOLERANCE,
        max_nfev=_MOST_EVALUATIONS,
    )
    parameters, coefficients = problem.split(fit.x)
    misfit = problem.comparison(coefficients).misfit(parameters)
    changes = coefficients[..., None] * freedom
    factors = Factors(*(np.exp(changes[:, part].sum(axis=1)) for part in _PARTS))
    covariance = problem.covariance(fit.jac, max(misfit / MODEL_ERROR, 1))
    events = np.maximum(columns.counts.sum(axis=0), 0)[:, None] * columns.shares
    of_spectrum, of_efficiency = (
        np.exp(_largest_errors(freedom[:, part], covariance[:, part, :, part], events, count))
        for part, count in zip(_PARTS, _ALTERNATIVES, strict=True)
    )
    alternatives = [Factors(factors.spectrum * each, factors.efficiency) for each in of_spectrum]
    alternatives += [Factors(factors.spectrum, factors.efficiency * each) for each in of_efficiency]
    return Reshaping(
        replace(detector, parameters=parameters, misfit=misfit, chi2=2 * fit.cost),
        factors,
        alternatives,
    )


def _centred(curves: Array, shares: Array) -> Array:
    """Return `curves` [column, kind, slice] less their means, which do not change a shape."""
    return floats(curves - (curves * shares[:, None]).sum(axis=-1, keepdims=True))


def _freedom(other: Array, shares: Array) -> Array:
    """Return four plausible changes [column, 4, slice] of ln density, for one kind of curve.

    They are the way to the `other` curve, and polynomials of that size.
    """
    way = _centred(np.log(np.maximum(other, TINY))[:, None], shares)
    doubt = np.sqrt((way[:, 0] ** 2 * shares).sum(axis=1))
    limited = np.minimum(doubt, _MOST_DOUBT)
    way, doubt = way * ratio(limited, doubt)[:, None, None], limited
    beside = np.maximum(np.append(doubt[1:], 0), np.append(0, doubt[:-1]))
    doubt = np.maximum(doubt, _INHERITED_DOUBT * beside)
    polynomials = doubt[:, None, None] * _POLYNOMIALS
    return np.concatenate([way, _centred(polynomials, shares)], axis=1)


def _largest_errors(freedom: Array, covariance: Array, events: Array, count: int) -> Array:
    """Return the changes [count, column, slice] of ln density that are least well known.

    Each is one error large. They are ranked by their effect on the `events` [column, slice].
    """
    size = freedom.shape[0] * freedom.shape[1]
    root = np.linalg.cholesky(covariance.reshape(size, size)).T.reshape(size, *freedom.shape[:2])
    errors = np.einsum("eck,cks->ecs", root, freedom).reshape(size, -1)
    largest = np.linalg.eigh(errors * events.ravel() @ errors.T)[1].T[::-1][:count] @ errors
    # An eigenvector's sign is arbitrary, and must not depend on rounding.
    signs = np.sign(largest[np.arange(count), np.abs(largest).argmax(axis=1)])
    return floats((signs[:, None] * largest).reshape(count, *events.shape))


def _jump_pulls(edges: Array, freedom: Array) -> Array:
    """Return the matrix [jump, column, slice] that gives the pulls of a change's jumps at edges.

    The guessed curves are smooth, and so must their corrections be: the priors take the
    reference's slope as the way in which its structures may move.
    """
    doubts, widths = np.abs(freedom[:, 1]).max(axis=1), np.diff(edges, axis=1)
    joined = np.flatnonzero(edges[:-1, -1] == edges[1:, 0])
    jumps = np.zeros((len(joined), 2, *widths.shape))
    for jump, left in zip(jumps, joined, strict=True):
        right = left + 1
        jump[0, left, -2:], jump[0, right, :2] = (0.5, -1.5), (1.5, -0.5)
        per_slice = SLICES * min(widths[left, -1], widths[right, 0])
        jump[1, left, -3:] = floats([-1, 3, -2]) * per_slice / widths[left, -1]
        jump[1, right, :3] = floats([-2, 3, -1]) * per_slice / widths[right, 0]
        jump /= _JUMPS[:, None, None] * max(doubts[left], doubts[right], _LEAST_DOUBT)
    return jumps.reshape(-1, *widths.shape)


class _JointFit:
    """The least-squares problem of a detector's parameters and each column's coefficients.

    A coefficient multiplies one of the changes `freedom[column, change, slice]`. Its prior is a
    unit normal.
    """

    def __init__(self, detector: Detector, columns: Columns, freedom: Array) -> None:
        self._detector, self._columns, self._freedom = detector, columns, freedom
        self._jumps = [_jump_pulls(columns.edges, freedom[:, part]) for part in _PARTS]

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return the detector's parameters, and the coefficients [column, change]."""
        count = len(self._detector.parameters)
        return vector[:count], vector[count:].reshape(self._freedom.shape[:2])

    def comparison(self, coefficients: Array) -> ShapeComparison:
        changes = (coefficients[..., None] * self._freedom).sum(axis=1)
        shares = self._columns.shares * np.exp(changes - changes.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
        return ShapeComparison(self._detector, replace(self._columns, shares=shares))

    def _roughness(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the pulls of the jumps at the edges, and their slopes by the coefficients."""
        pulls, slopes = [], []
        for part, jumps in zip(_PARTS, self._jumps, strict=True):
            changes = (coefficients[:, part, None] * self._freedom[:, part]).sum(axis=1)
            weights = self._columns.shares * np.exp(changes)
            sums = weights.sum(axis=1, keepdims=True)
            pulls.append(np.tensordot(jumps, changes - np.log(sums), 2))
            by_coefficient = np.zeros((len(jumps), *coefficients.shape))
            moves = _centred(self._freedom[:, part], weights / sums)
            by_coefficient[..., part] = np.einsum("jcs,cks->jck", jumps, moves)
            slopes.append(by_coefficient.reshape(len(jumps), coefficients.size))
        return np.concatenate(pulls), np.vstack(slopes)

    def residuals(self, vector: Array) -> Array:
        parameters, coefficients = self.split(vector)
        of_cells = self.comparison(coefficients).residuals(parameters)
        return np.concatenate([of_cells, coefficients.ravel(), self._roughness(coefficients)[0]])

    def jacobian(self, vector: Array) -> Array:
        parameters, coefficients = self.split(vector)
        comparison = self.comparison(coefficients)
        by_detector, pulls = comparison.jacobian(parameters), comparison.pulls(parameters)
        n_columns, n_changes = coefficients.shape
        # A coefficient acts on its own column alone, so all columns can be shifted at once.
        by_shape = np.zeros((*pulls.shape, n_columns, n_changes))
        own = np.arange(n_columns)
        for change, step in enumerate(_DERIVATIVE_STEP * np.eye(n_changes)):
            shifted = self.comparison(coefficients + step).pulls(parameters)
            by_shape[:, own, own, change] = (shifted - pulls) / _DERIVATIVE_STEP
        jacobian = np.zeros((len(by_detector) + coefficients.size, len(vector)))
        jacobian[: len(by_detector), : len(parameters)] = by_detector
        jacobian[: pulls.size, len(parameters) :] = by_shape.reshape(pulls.size, -1)
        jacobian[len(by_detector) :, len(parameters) :] = np.eye(coefficients.size)
        by_roughness = self._roughness(coefficients)[1]
        return np.vstack([jacobian, np.pad(by_roughness, [(0, 0), (len(parameters), 0)])])

    def covariance(self, jacobian: Array, excess: float) -> Array:
        """Return the coefficients' covariance [column, change, column, change].

        The cells count for less if the misfit is in `excess` of what is expected.
        """
        weakened = jacobian.copy()
        weakened[: self._columns.counts.size] /= excess
        count, shape = len(self._detector.parameters), self._freedom.shape[:2]
        return floats(np.linalg.inv(weakened.T @ weakened)[count:, count:].reshape(shape + shape))
