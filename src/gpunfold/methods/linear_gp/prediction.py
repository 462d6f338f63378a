"""The Gaussian process evaluated on another binning."""

import numpy as np

from gpunfold.basics.arrays import Array, floats, matvec, outer, ratio, sandwich
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.methods.linear_gp import posterior
from gpunfold.methods.linear_gp.prior import Prior
from gpunfold.system.fit import Fit
from gpunfold.system.starts import rough_estimate
from gpunfold.system.system import System


def predict_bins(
    system: System, prior: Prior, fit: Fit, data: Array, target: Binning
) -> tuple[Array, Array, Array]:
    """The prediction on `target` is P μ + d, for the reported bins μ.

    It follows the paper's eqs. (11) and (12).

    Returns P, d, and what d adds to the covariance. P shares each bin out among the pieces
    that both sets of edges cut it into. d is the process's detail within bins, which sums to zero
    in each, so that events are conserved.
    """
    edges, new_edges = checked_edges(system.measurement.truth, target)
    cuts = np.union1d(edges, new_edges)
    centres = (cuts[1:] + cuts[:-1]) / 2
    old = floats(np.eye(len(edges) - 1)[np.searchsorted(edges, centres) - 1])
    new = floats((centres >= target.low) & (centres < target.high))

    scale = _split(system.selection.reported(prior.scale), edges, cuts)
    share = old * ratio(scale, old @ (old.T @ scale))[:, None]
    detail = new @ (np.eye(len(centres)) - share @ old.T)

    assert fit.comparison is not None
    seen, noise, _, _ = fit.comparison
    size = len(prior.mean)
    points = np.vstack([prior.points, (centres[:, None] - prior.low) / prior.span])
    scales = np.concatenate([prior.scale, scale])
    lengths = floats([fit.hyperparameters[n][0] for n in prior.length_names]) / prior.length_units
    joint = fit.hyperparameters["amplitude"][0] * prior.kernel(points, lengths)
    joint = (joint * outer(scales, scales))[None]
    if (fixed := prior.fixed_covariance(system, rough_estimate(system, data))) is not None:
        joint[:, :size, :size] += fixed
    response = np.hstack([system.response, np.zeros((len(system.response), len(centres)))])
    gain = posterior.gain(joint, response, noise)
    covariance = posterior.covariance(joint, response, noise, gain)[0]
    pieces = matvec(gain, seen - system.fold(prior.mean))[0, size:]
    pieces += _split(system.selection.reported(prior.mean), edges, cuts)

    sharing = new @ share
    cross = sharing @ system.selection.reported(covariance[:size, size:], axis=0) @ detail.T
    return sharing, detail @ pieces, sandwich(detail, covariance[size:, size:]) + cross + cross.T


def checked_edges(source: Binning, target: Binning) -> tuple[Array, Array]:
    if source.n_axes != 1 or target.n_axes != 1:
        raise InputError("Prediction on another binning works on one axis only.")
    edges, new_edges = source.edges[0], target.edges[0]
    slack = 1e-9 * (edges[-1] - edges[0])
    if target.outside.any() or new_edges[0] < edges[0] - slack or new_edges[-1] > edges[-1] + slack:
        raise InputError(f"The new bins must lie within [{edges[0]:g}, {edges[-1]:g}].")
    return edges, np.clip(new_edges, edges[0], edges[-1])


def _split(contents: Array, edges: Array, cuts: Array) -> Array:
    """Contents of the pieces, from a smooth monotonic curve through the cumulative sum."""
    from scipy.interpolate import PchipInterpolator

    return floats(np.diff(PchipInterpolator(edges, np.append(0, np.cumsum(contents)))(cuts)))
