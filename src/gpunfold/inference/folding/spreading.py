"""Spreading a prediction from the reported bins onto the finest bins, feed-in included.

The prediction gives only the *sums* of the finest bins within each reported bin. Its ratio to the
reference is taken as a Gaussian process with those sums. The freedom that is left within the bins
is a nuisance of the test.
"""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import TINY, Array, floats, outer, ratio, sandwich
from gpunfold.errors import FitError
from gpunfold.gp.laplace import Laplace
from gpunfold.gp.misfit import Allowance, fit_allowing_misfit
from gpunfold.inference.folding.forward import Forward
from gpunfold.model.measurement import Measurement
from gpunfold.system.system import full_system

# The relative error with which the process sees the sums. They are made exact afterwards.
# The coarser ones are for a fit that does not settle.
_PRECISIONS = (1e-4, 1e-3, 5e-3)
# A fit that needed larger errors still follows the sums if it is within this share of each.
_FOLLOWED = 0.01
# The kernels that interpolate a change of the sums, as (index in `gp.priors.LENGTHS`, variance).
# The long one keeps the change smooth, and a trace of the short one lets it follow any sums.
_INTERPOLATION = ((7, 1.0), (2, 1e-8))
# An efficiency this small keeps a bin in the fit, but says nothing about it.
_TOKEN_EFFICIENCY = 1e-9


@dataclass(frozen=True, eq=False)
class Spread:
    """A prediction on the finest bins."""

    values: Array
    # This times its transpose is the covariance that the values have even at fixed sums.
    root: Array
    # ∂values / ∂sums.
    jacobian: Array


def spread(forward: Forward, sums: Array, variances: Array) -> Spread:
    """Spread the events `sums[reported bin]`, which have these variances, onto the finest bins."""
    parents = forward.parents
    is_flow = parents < 0
    # The matrix [reported bin, finest bin] that takes the sums.
    members = floats(parents == np.arange(len(sums))[:, None])
    filled = (sums > 0) & members.any(axis=1)
    has_sub_bins = members.sum(axis=1).max() > 1
    smooth, covariance = None, None
    if has_sub_bins and filled.any():
        smooth = _by_gaussian_process(forward, members[filled], sums[filled], variances[filled])
    if smooth is None:
        values, gain = _by_nearest_bin(forward, members[filled], sums[filled])
    else:
        values, covariance, gain = smooth
    slopes = np.zeros(members.T.shape)
    slopes[:, filled] = gain
    # Each finest bin's share of its reported bin, as [finest bin, reported bin].
    shares = (members * ratio(values, (members @ values) @ members)).T
    # This turns any change of the values into one that leaves the sums as they are.
    holding_sums = np.eye(len(values)) - shares @ members
    values = np.where(is_flow, values, shares @ sums)
    flows = floats([values * (parents == flow) for flow in np.unique(parents[is_flow])])
    columns = [forward.feed_in_error * flows.reshape(-1, len(values)).T]
    if covariance is not None:
        # The root is taken in units of the shape, which can span many decades.
        units = outer(forward.shape, forward.shape)
        eigenvalues, vectors = np.linalg.eigh(sandwich(holding_sums, covariance) / units)
        columns.append(forward.shape[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0)))
    return Spread(values, np.hstack(columns), holding_sums @ slopes + shares)


def _by_nearest_bin(forward: Forward, members: Array, sums: Array) -> tuple[Array, Array]:
    """Return the values on the finest bins and ∂values/∂sums, without a fit.

    Each bin gets the ratio to the reference that the nearest predicted bin has.
    """
    if not len(sums):
        return TINY * forward.shape, members.T
    nearest = members[:, forward.bins.nearest(np.asarray(members.any(axis=0)))].T
    gain = forward.shape[:, None] * nearest / (members @ forward.shape)
    return gain @ sums, gain


def _by_gaussian_process(
    forward: Forward, members: Array, sums: Array, variances: Array
) -> tuple[Array, Array, Array] | None:
    """Return the values on the finest bins, their covariance and ∂values/∂sums.

    The sums are unfolded as if they were data, with `members` as their response. None means that
    the process cannot follow them, so that its covariance would say nothing.
    """
    for precision in _PRECISIONS:
        laplace, allowance = _fit_to_sums(
            forward, members, sums, variances + (precision * sums) ** 2
        )
        if (posterior := allowance.posterior).converged[0]:
            break
    else:
        raise FitError(
            "No smooth spectrum was found whose bins have the prediction's contents, so it cannot "
            "be folded. Check its units, and that it has no isolated spikes."
        )
    values = posterior.values[0]
    if allowance.slack is not None and not np.allclose(members @ values, sums, _FOLLOWED, 0):
        return None
    gain = _interpolating_gain(laplace, members, values, sums)
    return values, posterior.covariance[0] * outer(values, values), gain


def _fit_to_sums(
    forward: Forward, members: Array, sums: Array, noise: Array
) -> tuple[Laplace, Allowance]:
    """Return the model and the fit of `sums` that have the variances `noise`."""
    response, data = members, sums
    # A last row without information keeps in the fit the bins that belong to no sum.
    last_row = _TOKEN_EFFICIENCY * forward.shape.min() / forward.shape * ~members.any(axis=0)
    if last_row.any():
        response = np.vstack([members, last_row])
        data = np.append(sums, 0)
        noise = np.append(noise, sums.max() ** 2)
    summing = Measurement.of_exact_response(response, forward.bins, forward.shape)
    laplace = Laplace.of(
        full_system(summing, noise), forward.shape, forward.shape_log_covariance, local=True
    )
    return laplace, fit_allowing_misfit(laplace, data[None])


def _interpolating_gain(laplace: Laplace, members: Array, values: Array, sums: Array) -> Array:
    """Return ∂values/∂sums, from one fixed prior on ln values for all changes of the sums."""
    prior = 1 + sum(
        variance * laplace.priors.flexible_covariance(step) for step, variance in _INTERPOLATION
    )
    # The prior covariance of ln values with ln sums.
    cross = prior @ (members * values).T / sums
    gain = values[:, None] * np.linalg.solve(members * values @ cross / sums[:, None], cross.T).T
    return floats(gain / sums)
