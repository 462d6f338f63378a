"""The paper's estimator, written in reco space so that R may have any shape and rank.

K is the `prior` covariance [toy, truth, truth], m the prior mean, and V the data's `noise`.
"""

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, diagonal, sandwich, solve, symmetrised
from gpunfold.system.noise import add_noise, propagate

# This share of its diagonal is added to R K Rᵀ, to keep it positive definite against rounding.
JITTER = 3e-14


def data_covariance(folded_prior: Array, noise: Array) -> Array:
    """Return S = R K Rᵀ + V, the covariance of the data under the prior."""
    total = add_noise(folded_prior, noise)
    return add_to_diagonal(total, JITTER * diagonal(folded_prior))


def _solve_data(folded_prior: Array, noise: Array, right: Array) -> Array:
    """Return S⁻¹ X, with S scaled to a unit diagonal: its entries can span twenty decades."""
    total = data_covariance(folded_prior, noise)
    scale = 1 / np.sqrt(diagonal(total))[..., None]
    total *= scale
    total *= scale.mT
    return scale * solve(total, scale * right)


def shift(prior: Array, response: Array, noise: Array, residual: Array) -> Array:
    """Return μ̂ − m = K Rᵀ S⁻¹ (n − β − R m): the paper's eq. (9), without inverting R."""
    cross = response @ prior
    return (cross.mT @ _solve_data(cross @ response.mT, noise, residual[..., None]))[..., 0]


def gain(prior: Array, response: Array, noise: Array) -> Array:
    """Return D = ∂μ̂/∂n = K Rᵀ S⁻¹."""
    cross = response @ prior
    return _solve_data(cross @ response.mT, noise, cross).mT


def covariance(prior: Array, response: Array, noise: Array, gain: Array) -> Array:
    """Return the posterior covariance U = K − D R K, the paper's eq. (10).

    It is computed as (1 − DR) K (1 − DR)ᵀ + D V Dᵀ, in which nothing cancels.
    """
    unresolved = add_to_diagonal(-gain @ response, 1.0)
    return symmetrised(sandwich(unresolved, prior) + propagate(gain, noise))
