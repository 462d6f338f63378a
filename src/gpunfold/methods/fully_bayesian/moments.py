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


class Covariances:
    """With the gradient as a control variate, which makes those of a normal density exact.

    Otherwise the noise of a large source would swamp a small one. By Stein's identity, the
    gradient along a direction that meets no wall has the covariance −1 with the point.
    """

    def __init__(self, points: Array, gradients: Array, normals: Array, offsets: Array) -> None:
        heights = points @ normals.T + offsets
        near = normals[heights.mean(axis=0) < _FAR * heights.std(axis=0)]
        along = np.linalg.svd(near)[2][len(near) :] if len(near) else np.eye(points.shape[1])
        self._points, self._slopes = _centred(points), _centred(gradients @ along.T)
        self._noise = self._slopes.T @ self._points / len(points) + along

    def between(self, first: Array, second: Array) -> Array:
        first, second = _centred(first), _centred(second)
        by_slopes, by_points = _regressed(first, self._slopes), _regressed(second, self._points)
        return floats(first.T @ second / len(first) - by_slopes.T @ self._noise @ by_points)


def _centred(draws: Array) -> Array:
    return floats(draws - draws.mean(axis=0))


def _regressed(draws: Array, on: Array) -> Array:
    return floats(np.linalg.lstsq(on.T @ on, on.T @ draws)[0])


def lesser(first: Array, second: Array) -> Array:
    """The covariance that is the smaller of the two in each of their common eigendirections."""
    sizes = deviations(first + second)
    values, vectors = np.linalg.eigh(ratio(first + second, outer(sizes, sizes)))
    kept = values > 1e-12
    root = sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    whitener = ratio(vectors[:, kept], sizes[:, None]) / np.sqrt(values[kept])
    shares, rotation = np.linalg.eigh(symmetrised(whitener.T @ first @ whitener))
    root = root @ rotation
    return floats((root * np.maximum(np.minimum(shares, 1 - shares), 0)) @ root.T)


def widened(draws: Array, covariance: Array, stage: int = 0) -> Array:
    """Positive `draws[draw, bin]`, times log-normal factors that add this covariance, or variances.

    Each `stage` of widening has its own random numbers.
    """
    errors = np.sqrt(np.maximum(diagonal_of(covariance), 0))
    widths = np.sqrt(np.log1p(ratio(errors**2, (draws**2).mean(axis=0))))
    if not (errors > 1e-4 * draws.std(axis=0)).any():
        return draws
    unit = np.random.default_rng([stage, len(draws)]).standard_normal(draws.shape)
    if covariance.ndim == 2:
        unit = unit @ square_root(correlation(covariance)).T
    return floats(draws * np.exp(unit * widths - widths**2 / 2))
