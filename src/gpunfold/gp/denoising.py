"""Smoothing the reference, the simulated truth, to remove the simulation's fluctuations."""

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.gp.laplace import Laplace
from gpunfold.histograms.binning import Binning
from gpunfold.model.measurement import Measurement
from gpunfold.system.starts import starting_shape
from gpunfold.system.system import System

# A histogram with fewer bins in range that fluctuate is left as it is: it shows no smooth trend.
_FEWEST_BINS = 3


def denoised_reference(system: System) -> tuple[Array, Array | None]:
    """Return a smooth, positive reference on the fitted bins, and the covariance of its logarithm.

    The covariance is None if the simulation is exact, or if nothing could be smoothed.
    """
    shape, refinement = starting_shape(system), system.measurement.refinement
    if refinement is not None:  # a reference on sub-bins is already smooth
        fitted, covariance = system.selection.fitted, refinement.reference_log_covariance
        return shape, None if covariance is None else covariance[np.ix_(fitted, fitted)]
    if system.reference is None:
        return shape, None
    denoised = _denoised(system.bins, system.reference, system.reference_variances)
    return (shape, None) if denoised is None else denoised


def smoothed(bins: Binning, counts: Array, variances: Array | None) -> tuple[Array, Array | None]:
    """Return any histogram smoothed, and the covariance of its logarithm or else None.

    Empty bins stay as they are.
    """
    filled = counts > 0
    denoised = _denoised(
        bins[filled], counts[filled], None if variances is None else variances[filled]
    )
    if denoised is None:
        return counts, None
    values, covariance = counts.copy(), np.zeros((len(counts), len(counts)))
    values[filled], covariance[np.ix_(filled, filled)] = denoised
    return values, covariance


def _denoised(bins: Binning, counts: Array, variances: Array | None) -> tuple[Array, Array] | None:
    """Return the smoothed counts and the covariance of their logarithm, or None to keep them.

    The simulated truth is itself a Poisson measurement of a smooth spectrum, so the estimator that
    unfolds also smooths it, with no smearing. The evidence keeps all structure that is significant.
    """
    if variances is None:
        return None
    noisy = (counts > 0) & (variances > 0)
    if (noisy & ~bins.outside).sum() < _FEWEST_BINS:
        return None
    nearest = bins.nearest(noisy)
    event_weight = variances[nearest] / counts[nearest]
    effective_counts = np.maximum(counts, 0) / event_weight
    unit = event_weight.min()  # keeps the efficiencies, unit / event_weight, below one
    counting = System(Measurement.of_exact_response(np.diag(unit / event_weight), bins))
    posterior = Laplace.of(counting, starting_shape(counting)).fit(effective_counts[None])
    if not posterior.converged[0]:
        # Fall back on the counts, with their holes filled and their own Poisson errors.
        return counts[bins.nearest(counts > 0)], np.diag(1 / np.maximum(effective_counts, 1))
    return unit * posterior.values[0], posterior.covariance[0]
