"""Linear algebra with the *noise* N, which is the covariance of the reco bins.

N is held as variances [toy, reco] if it is diagonal, and otherwise as matrices [toy, reco, reco].
"""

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
    sandwich,
    solve,
)

# A mode of a covariance is large if it has this many times the median mode's variance. Neighbouring
# bins that are correlated by 0.5 stay below that.
_LARGE_MODE = 6.0
# There is one smooth sum for this many bins, so that each spans several.
_BINS_PER_SUM = 4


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
    """Return N⁻¹ X, for X[..., reco, column]."""
    if is_diagonal(noise):
        return columns / noise[..., None]
    if noise.shape[-1] > LARGE:
        from scipy.linalg import cho_solve

        toys = zip(np.linalg.cholesky(noise), _for_each_toy(noise, columns), strict=True)
        return floats([cho_solve((root.T, False), x, check_finite=False) for root, x in toys])
    return solve(noise, _for_each_toy(noise, columns))


def _for_each_toy(noise: Array, columns: Array) -> Array:
    """Return a view of the columns as [toy, reco, column], also if all toys share them."""
    return np.broadcast_to(columns, (len(noise), *columns.shape[-2:]))


def whiten(noise: Array, columns: Array, transposed: bool = False) -> Array:
    """Return L⁻¹ X, or L⁻ᵀ X if `transposed`, where L Lᵀ = N."""
    if is_diagonal(noise):
        return weigh(np.sqrt(noise), columns)
    roots = floats(np.linalg.cholesky(noise, upper=transposed))
    columns = _for_each_toy(noise, columns)
    if noise.shape[-1] <= LARGE:
        return solve(roots, columns)
    from scipy.linalg import solve_triangular

    toys = zip(roots, columns, strict=True)
    return floats(
        [solve_triangular(root, x, lower=not transposed, check_finite=False) for root, x in toys]
    )


def normal_equations(noise: Array, response: Array, residual: Array) -> tuple[Array, Array]:
    """Return Rᵀ N⁻¹ R and Rᵀ N⁻¹ r, for the response R and the residual r."""
    if noise.shape[-1] <= LARGE:
        weighted = weigh(noise, response)
        return response.mT @ weighted, matvec(weighted.mT, residual)
    # With r as a last column of R, one product gives both.
    white = whiten(noise, np.concatenate([_for_each_toy(noise, response), residual[..., None]], -1))
    products = floats([matrix.T @ matrix for matrix in white])
    return np.ascontiguousarray(products[:, :-1, :-1]), products[:, :-1, -1]


def propagate(jacobian: Array, noise: Array) -> Array:
    """Return D N Dᵀ, the noise propagated through the Jacobian D[toy, bin, reco]."""
    if is_diagonal(noise):
        if jacobian.shape[-2] > LARGE and (noise >= 0).all():
            # The product of a matrix with its own transpose takes half the work.
            return floats([root @ root.T for root in jacobian * np.sqrt(noise)[:, None, :]])
        return (jacobian * noise[:, None, :]) @ jacobian.mT
    return sandwich(jacobian, noise)


def propagate_variances(jacobian: Array, noise: Array) -> Array:
    """Return the diagonal of D N Dᵀ."""
    if is_diagonal(noise):
        return matvec(jacobian**2, noise)
    return floats(((jacobian @ noise) * jacobian).sum(axis=-1))


def without_large_modes(covariance: Array) -> tuple[Array, Array]:
    """Split one covariance into C + L Lᵀ, where L[reco, mode] has its large, smooth modes.

    Those are what makes a smoothly weighted sum of the bins far more uncertain than the median mode
    is, in units of each bin's error when all others are known. Under C, the sum has that median's
    variance. Modes that alternate from bin to bin, as those of an unfolded histogram do, stay in C.
    """
    precision = floats(np.linalg.pinv(correlation(covariance), hermitian=True))
    errors, size = deviations(covariance) / deviations(precision), len(covariance)
    scaled = covariance / outer(errors, errors)
    median = np.linalg.eigvalsh(scaled)[(size - 1) // 2]
    orders = np.arange(max(size // _BINS_PER_SUM, 1))
    cosines = np.cos(np.pi * np.outer(np.arange(size) + 0.5, orders) / size)
    cosines /= np.linalg.norm(cosines, axis=0)
    variances, mixtures = np.linalg.eigh(sandwich(cosines.T, scaled))
    large = variances > _LARGE_MODE * median
    sums, variances = cosines @ mixtures[:, large], variances[large]
    modes = errors[:, None] * (scaled @ sums) * np.sqrt(variances - median) / variances
    return covariance - modes @ modes.T, modes


def chi_squared(noise: Array, residual: Array) -> Array:
    """Return rᵀ N⁻¹ r for each toy, where r is the residual."""
    return floats((residual * weigh(noise, residual[..., None])[..., 0]).sum(axis=-1))
