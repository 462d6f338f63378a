"""Array types, checks on arrays from users, and linear algebra on stacks of matrices.

Products are taken one stack entry at a time, so a toy's result does not depend on its batch.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpunfold.errors import InputError

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

# A positive number near the smallest float, which keeps logarithms and quotients finite.
TINY = 1e-300
# Matrices with more rows than this come singly, not in stacks, and their algebra outweighs all
# other costs. Code switches there to algorithms that suit one large matrix.
LARGE = 400
# A histogram in single precision that was scaled there and back is off by this share of a count.
_SINGLE_PRECISION = 3e-7
# It is allowed no more than this, or else all large numbers would pass for counts.
_MOST_ROUNDING = 0.02


def floats(values: Any) -> Array:
    """Return `values` as an array of floats, without a copy if they already are one."""
    return np.asarray(values, dtype=np.float64)


def finite_array(values: Any, name: str, ndim: int | None = None) -> Array:
    """Return a copy of `values` as floats. Refuse them unless every entry is a finite number."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Fill them first.")
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers: {error}") from None
    if ndim is not None and array.ndim != ndim:
        raise InputError(f"{name} must have {ndim} dimension(s), but has shape {array.shape}.")
    if array.size == 0:
        raise InputError(f"{name} is empty.")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{name} holds NaN or infinity, first at index {where}.")
    return array


def are_counts(values: Array) -> bool:
    """Return whether all values are whole numbers but for rounding, and none is negative."""
    rounding = np.minimum(_SINGLE_PRECISION * values, _MOST_ROUNDING)
    return bool(np.all((values >= 0) & (np.abs(values - np.round(values)) <= rounding)))


def ratio(top: Array | float, bottom: Array | float) -> Array:
    """Return top / bottom, and zero where bottom is zero."""
    top, bottom = np.broadcast_arrays(floats(top), floats(bottom))
    return floats(np.divide(top, bottom, out=np.zeros(top.shape), where=bottom != 0))


def matvec(matrix: Array, vector: Array) -> Array:
    """Multiply each matrix [..., row, column] by its vector [..., column]."""
    return (matrix @ vector[..., None])[..., 0]


def solve(matrix: Array, right: Array) -> Array:
    return floats(np.linalg.solve(matrix, right))


def outer(left: Array, right: Array) -> Array:
    """Return the outer product over the last axis, for each entry of a stack."""
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Array) -> Array:
    """Return a read-only view of the diagonal of each matrix in a stack."""
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def add_to_diagonal(matrix: Array, values: Array | float) -> Array:
    """Add `values` to the diagonal of each matrix in place, and return the same array."""
    np.einsum("...ii->...i", matrix)[...] += values
    return matrix


def sandwich(bread: Array, filling: Array) -> Array:
    """Return B F Bᵀ, which propagates a covariance F through a Jacobian B."""
    return bread @ filling @ bread.mT


def symmetrised(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def deviations(covariance: Array) -> Array:
    """Return the standard deviations. A negative variance counts as zero."""
    return np.sqrt(np.maximum(diagonal(covariance), 0))


def correlation(covariance: Array) -> Array:
    """Return the correlation matrix, with zeros for entries that have no variance."""
    sigma = deviations(covariance)
    return ratio(covariance, outer(sigma, sigma))


def square_root(covariance: Array) -> Array:
    """Return L with L Lᵀ = covariance, accurate also where the variances span many decades.

    It does not depend on the signs that LAPACK gives eigenvectors, so toys are portable.
    """
    eigenvalues, vectors = np.linalg.eigh(correlation(covariance))
    root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T
    return floats(deviations(covariance)[:, None] * root)


def softmax(log_weights: Array) -> Array:
    """Return exp(`log_weights`), normalised to a sum of 1 along the last axis."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return floats(weights / weights.sum(axis=-1, keepdims=True))


def sums_by(groups: Indices, values: Array | Mask, size: int = 0) -> Array:
    """Return the sum of the values in each group, for at least `size` groups."""
    return floats(np.bincount(groups, values, size))


def diagonal_of(covariance: Array) -> Array:
    """Return the variances of one covariance, given as a matrix or already as variances."""
    return covariance if covariance.ndim == 1 else np.diag(covariance)
