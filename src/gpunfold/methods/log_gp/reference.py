"""A reference without the fluctuations of its finite simulation."""

import numpy as np

from gpunfold.arrays import Array
from gpunfold.methods.log_gp.laplace import Laplace
from gpunfold.model.problem import Problem
from gpunfold.model.system import System


def denoised_reference(system: System) -> tuple[Array, Array | None]:
    """A positive reference, and the covariance of its logarithm if the simulation is finite.

    The simulated truth is itself a Poisson measurement of a smooth spectrum, so the same
    estimator smooths it, with no smearing. The evidence keeps all structure that is significant.
    """
    variance = system.reference_variance
    if variance is None or system.reference is None:
        return system.shape, None
    noisy = (system.reference > 0) & (variance > 0)
    if (noisy & ~system.bins.outside).sum() < 3:
        return system.shape, None
    nearest = system.bins.nearest(noisy)
    weight = variance[nearest] / system.reference[nearest]
    effective_counts = np.maximum(system.reference, 0) / weight
    unit = weight.min()  # keeps the efficiencies, unit / weight, below one
    counting = System(Problem(np.diag(unit / weight), system.bins))
    posterior = Laplace.of(counting, counting.shape).fit(effective_counts[None])
    if not posterior.converged[0]:
        return system.shape, np.diag(1 / np.maximum(effective_counts, 1))
    return unit * posterior.values[0], posterior.covariance[0]
