"""A reference without the fluctuations of its finite simulation."""

import numpy as np

from gpunfold.arrays import Array
from gpunfold.methods.log_gp.laplace import Laplace
from gpunfold.methods.starts import starting_shape
from gpunfold.model.measurement import Channel, Measurement
from gpunfold.model.response import Response
from gpunfold.model.system import System


def denoised_reference(system: System) -> tuple[Array, Array | None]:
    """A positive reference, and the covariance of its logarithm if the simulation is finite.

    The simulated truth is itself a Poisson measurement of a smooth spectrum, so the same
    estimator smooths it, with no smearing. The evidence keeps all structure that is significant.
    """
    variance = system.reference_variance
    if variance is None or system.reference is None:
        return starting_shape(system), None
    noisy = (system.reference > 0) & (variance > 0)
    if (noisy & ~system.bins.outside).sum() < 3:
        return starting_shape(system), None
    nearest = system.bins.nearest(noisy)
    weight = variance[nearest] / system.reference[nearest]
    effective_counts = np.maximum(system.reference, 0) / weight
    unit = weight.min()  # keeps the efficiencies, unit / weight, below one
    channel = Channel(edges=None, response=Response.exact(np.diag(unit / weight)))
    counting = System(Measurement(truth=system.bins, channel=channel))
    posterior = Laplace.of(counting, starting_shape(counting)).fit(effective_counts[None])
    if not posterior.converged[0]:
        return starting_shape(system), np.diag(1 / np.maximum(effective_counts, 1))
    return unit * posterior.values[0], posterior.covariance[0]
