"""Covariances from draws, and draws that are widened by further uncertainties."""

import numpy as np

from gpunfold.basics.arrays import (
    Array,
    correlation,
    deviations,
    diagonal_of,
    floats,
    outer,
    ratio,
    square_root,
    symmetrised,
)

# A wall this many standard deviations away is never felt.
_FAR = 5.0
# A direction whose eigenvalue in a correlation matrix is below this has only rounding noise.
_LEAST_EIGENVALUE = 1e-12
# Added errors below this share of the draws' spread would not show, and are left out.
_NEGLIGIBLE_ERROR = 1e-4


class Covariances:
    """Estimates covariances from draws, with the gradient as a control variate.

    That makes those of a normal density exact. Otherwise the noise of a large source would swamp a
    small one. By Stein's identity, the gradient along a direction that meets no wall has the
    covariance −1 with the point. What the draws give beyond that is their noise, and is taken out.

    `points` and `gradients` are [draw, coordinate]. The walls are those of a `Target`.
    """

    def __init__(self, points: Array, gradients: Array, normals: Array, offsets: Array) -> None:
        heights = points @ normals.T + offsets
        near_walls = normals[heights.mean(axis=0) < _FAR * heights.std(axis=0)]
        if len(near_walls):
            open_directions = np.linalg.svd(near_walls)[2][len(near_walls) :]
        else:
            open_directions = np.eye(points.shape[1])
        self._points, self._slopes = _centred(points), _centred(gradients @ open_directions.T)
        self._noise = self._slopes.T @ self._points / len(points) + open_directions

    def between(self, first: Array, second: Array) -> Array:
        """Return the covariance [i, j] of the quantities `first[draw, i]` and `second[draw, j]`."""
        first, second = _centred(first), _centred(second)
        by_slopes, by_points = _regressed(first, self._slopes), _regressed(second, self._points)
        return floats(first.T @ second / len(first) - by_slopes.T @ self._noise @ by_points)


def _centred(draws: Array) -> Array:
    return floats(draws - draws.mean(axis=0))


def _regressed(draws: Array, predictors: Array) -> Array:
    """Return the least-squares coefficients [predictor, quantity] of the draws."""
    return floats(np.linalg.lstsq(predictors.T @ predictors, predictors.T @ draws)[0])


def lesser(first: Array, second: Array) -> Array:
    """Return the covariance that is the smaller of the two in each common eigendirection."""
    sizes = deviations(first + second)
    values, vectors = np.linalg.eigh(ratio(first + second, outer(sizes, sizes)))
    kept = values > _LEAST_EIGENVALUE
    root = sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    whitener = ratio(vectors[:, kept], sizes[:, None]) / np.sqrt(values[kept])
    # Where the sum is the unit matrix, `first` has these eigenvalues and `second` the rest.
    shares, rotation = np.linalg.eigh(symmetrised(whitener.T @ first @ whitener))
    root = root @ rotation
    return floats((root * np.maximum(np.minimum(shares, 1 - shares), 0)) @ root.T)


def widened(draws: Array, covariance: Array, stage: int = 0) -> Array:
    """Return the positive `draws[draw, bin]`, times log-normal factors that add this covariance.

    It may be given as variances. Each `stage` of widening has its own random numbers.
    """
    errors = np.sqrt(np.maximum(diagonal_of(covariance), 0))
    widths = np.sqrt(np.log1p(ratio(errors**2, (draws**2).mean(axis=0))))
    if not (errors > _NEGLIGIBLE_ERROR * draws.std(axis=0)).any():
        return draws
    unit = np.random.default_rng([stage, len(draws)]).standard_normal(draws.shape)
    if covariance.ndim == 2:
        unit = unit @ square_root(correlation(covariance)).T
    return floats(draws * np.exp(unit * widths - widths**2 / 2))
