"""The paper's estimator, written in reco space so that R may have any shape and rank."""

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, diagonal, sandwich, solve, symmetrised
from gpunfold.system.noise import add_noise, propagate

# Keeps R K Rᵀ positive definite against rounding, relative to its diagonal.
JITTER = 3e-14


def data_covariance(folded_prior: Array, noise: Array) -> Array:
    """S = R K Rᵀ + V."""
    total = add_noise(folded_prior, noise)
    return add_to_diagonal(total, JITTER * diagonal(folded_prior))


def _solve_data(folded_prior: Array, noise: Array, right: Array) -> Array:
    """S⁻¹ X, with S scaled to a unit diagonal: its entries can span twenty decades."""
    total = data_covariance(folded_prior, noise)
    scale = 1 / np.sqrt(diagonal(total))[..., None]
    total *= scale
    total *= scale.mT
    return scale * solve(total, scale * right)


def shift(prior: Array, response: Array, noise: Array, residual: Array) -> Array:
    """μ̂ − m = K Rᵀ S⁻¹ (n − β − R m): the paper's eq. (9), without inverting R."""
    cross = response @ prior
    return (cross.mT @ _solve_data(cross @ response.mT, noise, residual[..., None]))[..., 0]


def gain(prior: Array, response: Array, noise: Array) -> Array:
    """D = ∂μ̂/∂n = K Rᵀ S⁻¹."""
    cross = response @ prior
    return _solve_data(cross @ response.mT, noise, cross).mT


def covariance(prior: Array, response: Array, noise: Array, gain: Array) -> Array:
    """The paper's eq. (10), U = K − D R K, as (1 − DR) K (1 − DR)ᵀ + D V Dᵀ: nothing cancels."""
    unresolved = add_to_diagonal(-gain @ response, 1.0)
    return symmetrised(sandwich(unresolved, prior) + propagate(gain, noise))
