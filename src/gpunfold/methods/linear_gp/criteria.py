"""The criteria that tuning maximises, for many amplitudes at the cost of one eigendecomposition.

The residual r = n − β − R m has the covariance S = A G + V, for the amplitude A, the folded prior
G = R k Rᵀ at unit amplitude, and the noise V. Each criterion is returned as [..., amplitude].
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, diagonal, floats, matvec, softmax
from gpunfold.methods.linear_gp.posterior import JITTER
from gpunfold.system.noise import is_diagonal, whiten

# The normal density's constant.
_LOG_TWO_PI = math.log(2 * math.pi)
# Eigenvalues below this share of the largest are rounding noise, and are raised to it: they must
# not pass for exact zeros or for signal.
_LEAST_EIGENVALUE_SHARE = 1e-16
# The corner of a bordered matrix. It only has to exceed χ², for the matrix to be positive definite.
_HUGE_CORNER = 1e200
# The grid of ln(factor) √(ν/2) for a Student-t process with ν degrees of freedom. It reaches
# further up than down, as the inverse-gamma distribution does.
_STUDENT_T_GRID = np.linspace(-4.5, 7.5, 49)


@dataclass(frozen=True, eq=False)
class Spectral:
    """The decomposition S⁻¹ = W diag(1 / (1 + Aλ)) Wᵀ, which holds at any amplitude A.

    λ are the `eigenvalues` of G relative to V, and W is the `basis` [..., reco, mode].
    """

    eigenvalues: Array
    basis: Array
    noise_log_determinant: Array

    @classmethod
    def of(cls, folded_prior: Array, noise: Array) -> Spectral:
        """Decompose the folded prior G relative to the noise V."""
        whitener = whiten(noise, np.eye(noise.shape[-1]))
        scale = diagonal(whitener)
        if is_diagonal(noise):
            values, vectors = np.linalg.eigh(folded_prior * scale[:, None] * scale[..., None])
            basis = scale[..., None] * vectors
        else:
            values, vectors = np.linalg.eigh(whitener @ folded_prior @ whitener.mT)
            basis = whitener.mT @ vectors
        values = np.maximum(values, _LEAST_EIGENVALUE_SHARE * values[..., -1:])
        return cls(values, basis, -2 * np.log(scale).sum(axis=-1))

    def filters(self, amplitudes: Array) -> Array:
        """Return 1 / (1 + Aλ), as [..., amplitude, mode]."""
        return 1 / (1 + amplitudes[..., :, None] * self.eigenvalues[..., None, :])


def marginal_likelihood(spectral: Spectral, residual: Array, amplitudes: Array) -> Array:
    """Return ln P(n) = −½ rᵀS⁻¹r − ½ ln|S| − (N/2) ln 2π: the paper's eq. (14) in reco space."""
    filters = spectral.filters(amplitudes)
    chi_squared = matvec(filters, matvec(spectral.basis.mT, residual) ** 2)
    log_determinant = spectral.noise_log_determinant[..., None] - np.log(filters).sum(axis=-1)
    return floats(-(chi_squared + log_determinant + residual.shape[-1] * _LOG_TWO_PI) / 2)


def marginal_likelihood_by_cholesky(
    folded_prior: Array, noise: Array, residual: Array, amplitudes: Array
) -> Array:
    """Return `marginal_likelihood` without an eigendecomposition: faster for few amplitudes.

    S = L Lᵀ is bordered with r as a further row and column, so the factor's last row is L⁻¹r.
    """
    size = residual.shape[-1]
    bordered = np.empty((*amplitudes.shape, size + 1, size + 1))
    total = bordered[..., :size, :size]
    np.multiply(amplitudes[..., None, None], folded_prior[:, None], out=total)
    on_diagonal = np.einsum("...ii->...i", total)
    on_diagonal *= 1 + JITTER
    if is_diagonal(noise):
        on_diagonal += noise[:, None]
    else:
        total += noise[:, None]
    bordered[..., size, :size] = bordered[..., :size, size] = residual[:, None]
    bordered[..., size, size] = _HUGE_CORNER
    factor = floats(np.linalg.cholesky(bordered))
    chi_squared = (factor[..., size, :size] ** 2).sum(axis=-1)
    log_determinant = 2 * np.log(diagonal(factor)[..., :size]).sum(axis=-1)
    return floats(-(chi_squared + log_determinant + size * _LOG_TWO_PI) / 2)


def leave_one_out(spectral: Spectral, residual: Array, amplitudes: Array) -> Array:
    """Return Σ ln P(n_i | all other reco bins).

    Reco bins are left out, not ML bins: those are so strongly correlated that the rest give the
    missing one away.
    """
    filters = spectral.filters(amplitudes)
    precision = filters @ (spectral.basis**2).mT
    weighted = (filters * matvec(spectral.basis.mT, residual)[..., None, :]) @ spectral.basis.mT
    return floats((np.log(precision) - weighted**2 / precision - _LOG_TWO_PI).sum(axis=-1) / 2)


def closure(
    spectral: Spectral, cross: Array, response: Array, mean: Array, truth: Array, amplitudes: Array
) -> Array:
    """Return −½ E Σ (μ̂ − μ)² / μ, the mean over pseudo-data from a simulated `truth` μ.

    `cross` is k Rᵀ, and `mean` is the prior's.
    """
    modes = cross @ spectral.basis
    gains = amplitudes[..., None] * spectral.filters(amplitudes)
    signal = matvec(spectral.basis.mT, matvec(response, truth - mean))
    bias = (gains * signal[..., None, :]) @ modes.mT - (truth - mean)[..., None, :]
    mean_squared_error = bias**2 + gains**2 @ (modes**2).mT
    return -matvec(mean_squared_error, 1 / truth) / 2


def student_t_mixture(degrees_of_freedom: float) -> tuple[Array, Array]:
    """Return factors on the amplitude, and their weights, that make a Student-t process of a GP.

    The factor is inverse-gamma distributed with mean 1. Only the prior is scaled: the data's
    noise is known.
    """
    half = degrees_of_freedom / 2
    log_factors = _STUDENT_T_GRID / math.sqrt(half)
    return np.exp(log_factors), softmax(-half * log_factors - (half - 1) * np.exp(-log_factors))


def mixed(log_likelihoods: Array, weights: Array) -> Array:
    """Return the log likelihood of a mixture, ln Σ w L over the last axis."""
    top = log_likelihoods.max(axis=-1)
    return floats(top + np.log((np.exp(log_likelihoods - top[..., None]) * weights).sum(axis=-1)))
