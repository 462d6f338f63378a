"""Noise in reco space: variances [toy, reco], or covariances [toy, reco, reco]."""

from functools import partial

import numpy as np

from gpunfold.basics.arrays import (
    LARGE,
    Array,
    add_to_diagonal,
    diagonal,
    floats,
    matvec,
    sandwich,
    solve,
)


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
    if noise.shape[-1] > LARGE:
        from scipy.linalg import cho_solve

        pairs = zip(np.linalg.cholesky(noise), _for_each(noise, columns), strict=True)
        return floats([cho_solve((root.T, False), own, check_finite=False) for root, own in pairs])
    return solve(noise, _for_each(noise, columns))


def _for_each(noise: Array, columns: Array) -> Array:
    return np.broadcast_to(columns, (len(noise), *columns.shape[-2:]))


def whiten(noise: Array, columns: Array, transposed: bool = False) -> Array:
    """L⁻¹ X, or L⁻ᵀ X, where L Lᵀ = N."""
    if is_diagonal(noise):
        return weigh(np.sqrt(noise), columns)
    roots, columns = floats(np.linalg.cholesky(noise, upper=transposed)), _for_each(noise, columns)
    if noise.shape[-1] <= LARGE:
        return solve(roots, columns)
    from scipy.linalg import solve_triangular

    solved = partial(solve_triangular, lower=not transposed, check_finite=False)
    return floats(list(map(solved, roots, columns)))


def normal_equations(noise: Array, response: Array, residual: Array) -> tuple[Array, Array]:
    """Rᵀ N⁻¹ R and Rᵀ N⁻¹ r."""
    if noise.shape[-1] <= LARGE:
        weighted = weigh(noise, response)
        return response.T @ weighted, matvec(weighted.mT, residual)
    white = whiten(noise, np.concatenate([_for_each(noise, response), residual[..., None]], -1))
    both = floats([own.T @ own for own in white])
    return np.ascontiguousarray(both[:, :-1, :-1]), both[:, :-1, -1]


def propagate(jacobian: Array, noise: Array) -> Array:
    """D N Dᵀ."""
    if is_diagonal(noise):
        if jacobian.shape[-2] > LARGE and (noise >= 0).all():  # a square takes half the work
            return floats([own @ own.T for own in jacobian * np.sqrt(noise)[:, None, :]])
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
