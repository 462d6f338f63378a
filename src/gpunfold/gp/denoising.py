"""A reference without the fluctuations of its finite simulation."""

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.gp.laplace import Laplace
from gpunfold.histograms.binning import Binning
from gpunfold.model.measurement import Measurement
from gpunfold.system.starts import starting_shape
from gpunfold.system.system import System


def denoised_reference(system: System) -> tuple[Array, Array | None]:
    """A positive reference, and the covariance of its logarithm if the simulation is finite."""
    shape, refinement = starting_shape(system), system.measurement.refinement
    if refinement is not None:
        fitted, covariance = system.selection.fitted, refinement.reference_log_covariance
        return shape, None if covariance is None else covariance[np.ix_(fitted, fitted)]
    if system.reference is None:
        return shape, None
    return _denoised(system.bins, system.reference, system.reference_variance) or (shape, None)


def smoothed(bins: Binning, counts: Array, variances: Array | None) -> tuple[Array, Array | None]:
    """The same for any histogram. Its empty bins stay as they are."""
    filled = counts > 0
    found = _denoised(
        bins[filled], counts[filled], None if variances is None else variances[filled]
    )
    if found is None:
        return counts, None
    values, covariance = counts.copy(), np.zeros((len(counts), len(counts)))
    values[filled], covariance[np.ix_(filled, filled)] = found
    return values, covariance


def _denoised(bins: Binning, counts: Array, variances: Array | None) -> tuple[Array, Array] | None:
    """The simulated truth is itself a Poisson measurement of a smooth spectrum, so the same
    estimator smooths it, with no smearing. The evidence keeps all structure that is significant.
    """
    if variances is None:
        return None
    noisy = (counts > 0) & (variances > 0)
    if (noisy & ~bins.outside).sum() < 3:
        return None
    nearest = bins.nearest(noisy)
    weight = variances[nearest] / counts[nearest]
    effective_counts = np.maximum(counts, 0) / weight
    unit = weight.min()  # keeps the efficiencies, unit / weight, below one
    counting = System(Measurement.of_exact_response(np.diag(unit / weight), bins))
    posterior = Laplace.of(counting, starting_shape(counting)).fit(effective_counts[None])
    if not posterior.converged[0]:
        return counts[bins.nearest(counts > 0)], np.diag(1 / np.maximum(effective_counts, 1))
    return unit * posterior.values[0], posterior.covariance[0]
