"""Noise in reco space: variances [toy, reco], or covariances [toy, reco, reco]."""

import numpy as np

from gpunfold.arrays import Array, add_to_diagonal, diagonal, floats, matvec, sandwich, solve


def is_diagonal(noise: Array) -> bool:
    return noise.ndim == 2


def variances_of(noise: Array) -> Array:
    return noise if is_diagonal(noise) else diagonal(noise)


def as_dense(noise: Array) -> Array:
    if not is_diagonal(noise):
        return noise
    return add_to_diagonal(np.zeros((*noise.shape, noise.shape[-1])), noise)


def add_noise(first: Array, second: Array) -> Array:
    if first.ndim == second.ndim:
        return first + second
    variances, dense = (first, second) if is_diagonal(first) else (second, first)
    return add_to_diagonal(dense.copy(), variances)


def weigh(noise: Array, columns: Array) -> Array:
    """N⁻¹ X, for X[..., reco, column]."""
    if is_diagonal(noise):
        return columns / noise[..., None]
    return solve(noise, np.broadcast_to(columns, (len(noise), *columns.shape[-2:])))


def whiten(noise: Array, columns: Array, transposed: bool = False) -> Array:
    """L⁻¹ X, or L⁻ᵀ X, where L Lᵀ = N."""
    if is_diagonal(noise):
        return weigh(np.sqrt(noise), columns)
    return weigh(floats(np.linalg.cholesky(noise, upper=transposed)), columns)


def propagate(jacobian: Array, noise: Array) -> Array:
    """D N Dᵀ."""
    if is_diagonal(noise):
        return (jacobian * noise[:, None, :]) @ jacobian.mT
    return sandwich(jacobian, noise)


def propagate_variances(jacobian: Array, noise: Array) -> Array:
    """The diagonal of D N Dᵀ."""
    if is_diagonal(noise):
        return matvec(jacobian**2, noise)
    return floats(((jacobian @ noise) * jacobian).sum(axis=-1))


def chi_squared(noise: Array, residual: Array) -> Array:
    """rᵀ N⁻¹ r."""
    return floats((residual * weigh(noise, residual[..., None])[..., 0]).sum(axis=-1))
