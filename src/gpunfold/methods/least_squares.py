"""Penalised least squares, which the classical methods share."""

import numpy as np

from gpunfold.basics.arrays import Array, diagonal, ratio, solve
from gpunfold.errors import FitError
from gpunfold.histograms.binning import Binning
from gpunfold.system.noise import whiten
from gpunfold.system.system import System

# With unit columns, a diagonal entry of the QR factor below this is rounding noise: its column
# depends on the others.
_SMALLEST_PIVOT = 1e-15


def least_squares_gain(response: Array, noise: Array, penalty: Array | None = None) -> Array:
    """Return the gain D = (RᵀV⁻¹R + PᵀP)⁻¹ RᵀV⁻¹ [toy, truth, reco], which unfolds the data.

    V is the `noise` and P the `penalty`. D is found by QR, which does not square the condition
    number.
    """
    design = whiten(noise, response)
    if penalty is not None:
        rows = np.broadcast_to(penalty, (len(noise), *penalty.shape[-2:]))
        design = np.concatenate([design, rows], axis=1)
    norms = np.sqrt((design**2).sum(axis=1, keepdims=True))
    q, r = np.linalg.qr(ratio(design, norms))
    if r.shape[-2] < r.shape[-1] or (np.abs(diagonal(r)) < _SMALLEST_PIVOT).any():
        raise FitError("The data and the regularisation together do not determine every bin.")
    whitened_gain = solve(r, q[:, : response.shape[-2]].mT) / norms.mT
    return whiten(noise, whitened_gain.mT, transposed=True).mT


def require_full_rank(system: System) -> None:
    """Refuse a problem that has no maximum-likelihood estimate, and say why."""
    response = system.response[(system.response != 0).any(axis=1)]
    n_reco, n_truth = response.shape
    blind = ~(response != 0).any(axis=0)
    if blind.any():
        reason = f"there is no efficiency in {system.bins.name_bins(blind)}"
    elif n_reco < n_truth:
        reason = f"there are {n_truth} truth bins to fit but only {n_reco} usable reco bins"
    else:
        balanced = response / np.abs(response).sum(axis=0)
        rank = np.linalg.matrix_rank(balanced / np.abs(balanced).sum(axis=1, keepdims=True))
        if rank == n_truth:
            return
        reason = f"the response has the numerical rank {rank} for {n_truth} truth bins"
    raise FitError(
        f"No maximum-likelihood estimate exists: {reason}. Merge truth bins, or regularise."
    )


def second_differences(bins: Binning, *, reflect: bool = False) -> Array:
    """Return the curvature matrix [row, bin], with rows (1, −2, 1) along each axis.

    With `reflect` the matrix is square: the two ends of an axis get a first difference, and each
    bin's row is the sum over the axes.
    """
    size = len(bins)
    laplacian, rows = np.zeros((size, size)), [np.zeros((0, size))]
    for axis in range(bins.n_axes):
        for line in bins.lines(axis):
            steps = np.diff(np.eye(len(line)), axis=0)
            laplacian[np.ix_(line, line)] -= steps.T @ steps
            if len(line) > 2:
                rows.append(np.zeros((len(line) - 2, size)))
                rows[-1][:, line] = np.diff(steps, axis=0)
    return laplacian if reflect else np.vstack(rows)


def reference_noise(system: System) -> Array | None:
    """Return the covariance of the simulated reference, or None if it has no variances."""
    return None if system.reference_variances is None else np.diag(system.reference_variances)
