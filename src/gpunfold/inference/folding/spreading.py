"""From a prediction on the reported bins to one on the finest bins, feed-in included.

The ratio to the reference is a Gaussian process whose sums are known. What it leaves open is
the nuisance of a test.
"""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, floats, outer, ratio, sandwich
from gpunfold.errors import FitError
from gpunfold.gp.laplace import Laplace
from gpunfold.gp.misfit import fit_allowing_misfit
from gpunfold.inference.folding.forward import Forward
from gpunfold.model.measurement import Measurement
from gpunfold.system.system import full_system

# The relative error with which the process sees the sums. They are made exact afterwards.
_PRECISION = 1e-4
# Indices of length scales, and their variances.
_INTERPOLATION = ((7, 1.0), (2, 1e-8))


@dataclass(frozen=True, eq=False)
class Spread:
    """`root` times its transpose is the covariance of the `values` at fixed sums."""

    values: Array
    root: Array
    # ∂values / ∂sums.
    jacobian: Array


def spread(forward: Forward, sums: Array, variances: Array) -> Spread:
    parents = forward.parents
    members, hidden = floats(parents == np.arange(len(sums))[:, None]), parents < 0
    seen = (sums > 0) & members.any(axis=1)
    covariance: Array | None
    if members.sum(axis=1).max() > 1 and seen.any():
        values, covariance, gain = _process(forward, members[seen], sums[seen], variances[seen])
    else:
        values, covariance, gain = _following(forward, members[seen], sums[seen])
    slopes = np.zeros(members.T.shape)
    slopes[:, seen] = gain
    shares = (members * ratio(values, (members @ values) @ members)).T
    holding = np.eye(len(values)) - shares @ members
    values = np.where(hidden, values, shares @ sums)
    flows = floats([values * (parents == flow) for flow in np.unique(parents[hidden])])
    columns = [forward.feed_in_error * flows.reshape(-1, len(values)).T]
    if covariance is not None:
        # In units of the shape, which can span many decades.
        size = outer(forward.shape, forward.shape)
        levels, vectors = np.linalg.eigh(sandwich(holding, covariance) / size)
        columns.append(forward.shape[:, None] * vectors * np.sqrt(np.maximum(levels, 0)))
    return Spread(values, np.hstack(columns), holding @ slopes + shares)


def _following(forward: Forward, members: Array, sums: Array) -> tuple[Array, None, Array]:
    """Each bin keeps the ratio to the reference that the nearest predicted one has."""
    if not len(sums):
        return 1e-300 * forward.shape, None, members.T
    nearest = members[:, forward.bins.nearest(np.asarray(members.any(axis=0)))].T
    gain = forward.shape[:, None] * nearest / (members @ forward.shape)
    return gain @ sums, None, gain


def _process(
    forward: Forward, members: Array, sums: Array, variances: Array
) -> tuple[Array, Array, Array]:
    # A last row without information keeps the bins that no sum has in the fit.
    rest = 1e-9 * forward.shape.min() / forward.shape * ~members.any(axis=0)
    rows, noise = members, variances + (_PRECISION * sums) ** 2
    data = sums
    if rest.any():
        rows = np.vstack([members, rest])
        data, noise = np.append(sums, 0), np.append(noise, sums.max() ** 2)
    summing = Measurement.of_exact_response(rows, forward.bins, forward.shape)
    laplace = Laplace.of(
        full_system(summing, noise), forward.shape, forward.shape_log_covariance, local=True
    )
    posterior = fit_allowing_misfit(laplace, data[None]).posterior
    if not posterior.converged[0]:
        raise FitError(
            "No smooth spectrum was found whose bins have the prediction's contents, so it cannot "
            "be folded. Check its units, and that it has no isolated spikes."
        )
    values = posterior.values[0]
    # Changes of the sums are interpolated by one prior for all: smooth, but able to follow any.
    prior = 1 + sum(
        size * laplace.priors.flexible_covariance(step) for step, size in _INTERPOLATION
    )
    cross = prior @ (members * values).T / sums
    gain = values[:, None] * np.linalg.solve(members * values @ cross / sums[:, None], cross.T).T
    return values, posterior.covariance[0] * outer(values, values), gain / sums
