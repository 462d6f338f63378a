"""A covariance of the expected events in reco, as independent modes."""

from collections.abc import Sequence

import numpy as np

from gpunfold.basics.arrays import Array, correlation, ratio, square_root, symmetrised
from gpunfold.errors import InputError
from gpunfold.model.assembly.observing import check_symmetric
from gpunfold.model.backgrounds import OFFSET
from gpunfold.model.systematics.kinds.ensemble import NEGLIGIBLE_MODE, EnsembleModes

# Rounding a correlation matrix to a few digits can give it eigenvalues as negative as this.
_LOWEST_EIGENVALUE = -1e-3
# A relative error above this suggests that the matrix is in events, or in per cent.
_LARGEST_RELATIVE_ERROR = 10


def covariance_root(covariance: Array, block: Sequence[int] | None) -> Array:
    """Return the rows `block` of L, where the covariance is L Lᵀ.

    All blocks of one matrix have the same columns, which keeps their correlation.
    """
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise InputError(f"A covariance must be square, but has the shape {covariance.shape}.")
    check_symmetric(covariance)
    covariance = symmetrised(covariance)
    smallest = np.linalg.eigvalsh(correlation(covariance))[0]
    if (np.diag(covariance) < 0).any() or smallest < _LOWEST_EIGENVALUE:
        raise InputError(
            "The covariance has a negative variance or eigenvalue. Check its signs, and that it "
            "was stored with enough digits."
        )
    return square_root(covariance)[block_rows(block, len(covariance))]


def block_rows(block: Sequence[int] | None, size: int) -> slice:
    """Return the rows that a user's `block` chooses, of a matrix with `size` rows."""
    if block is None:
        return slice(None)
    if len(block) != 2 or not 0 <= block[0] < block[1] <= size:
        raise InputError(
            f"block is its first row, from 0, and the row after its last. {list(block)} does not "
            f"fit the matrix's {size} rows."
        )
    return slice(*block)


def covariance_modes(root: Array, relative: bool) -> EnsembleModes:
    """Return the fewest modes with the covariance L Lᵀ, where `root` is L[reco, column]."""
    errors = np.linalg.norm(root, axis=1)
    if not errors.any():
        raise InputError("The covariance is zero in all of these bins.")
    if relative and errors.max() > _LARGEST_RELATIVE_ERROR:
        raise InputError(f"A relative covariance cannot have errors of {errors.max():.0%}.")
    _, sizes, weights = np.linalg.svd(ratio(root, errors[:, None]), full_matrices=False)
    weights = weights[sizes > NEGLIGIBLE_MODE * sizes[0]]
    # The sign of a mode is that of its effect on the total.
    weights = weights * np.where(weights @ root.sum(axis=0) < 0, -1, 1)[:, None]
    changes = weights @ root.T
    if relative:
        return EnsembleModes(weights, relative=changes)
    return EnsembleModes(weights, backgrounds={OFFSET: changes})
