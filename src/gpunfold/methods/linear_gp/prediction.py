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

# New edges may lie outside the range by this share of its span, which allows for rounding.
_EDGE_TOLERANCE = 1e-9


def predict_bins(
    system: System, prior: Prior, fit: Fit, data: Array, target: Binning
) -> tuple[Array, Array, Array]:
    """Return P, d and what d adds to the covariance, for the prediction P μ + d on `target`.

    It follows the paper's eqs. (11) and (12), for the reported bins μ. Both sets of edges together
    cut the range into pieces. P shares each bin out among its pieces. d is the process's detail
    within bins, which sums to zero in each, so that events are conserved.
    """
    edges, new_edges = checked_edges(system.measurement.truth, target)
    cuts = np.union1d(edges, new_edges)
    centres = (cuts[1:] + cuts[:-1]) / 2
    # Which bin holds each piece: as [piece, old bin], and as [new bin, piece].
    in_old = floats(np.eye(len(edges) - 1)[np.searchsorted(edges, centres) - 1])
    in_new = floats((centres >= target.low) & (centres < target.high))

    piece_scales = _split(system.selection.reported(prior.scale), edges, cuts)
    share = in_old * ratio(piece_scales, in_old @ (in_old.T @ piece_scales))[:, None]
    # [new bin, piece]: takes from the pieces what the shares of their bins do not account for.
    detail = in_new @ (np.eye(len(centres)) - share @ in_old.T)

    # The process is conditioned on the bins and the pieces together. Only the bins are folded.
    comparison = fit.comparison
    assert comparison is not None
    noise = comparison.noise
    n_bins = len(prior.mean)
    joint = _joint_prior(system, prior, fit, data, centres, piece_scales)
    folding = comparison.response.reshape(system.response.shape)
    response = np.pad(folding, [(0, 0), (0, len(centres))])
    gain = posterior.gain(joint, response, noise)
    covariance = posterior.covariance(joint, response, noise, gain)[0]
    pieces = matvec(gain, comparison.residual_at(prior.mean))[0, n_bins:]
    pieces += _split(system.selection.reported(prior.mean), edges, cuts)

    sharing = in_new @ share
    cross = sharing @ system.selection.reported(covariance[:n_bins, n_bins:], axis=0) @ detail.T
    added_covariance = sandwich(detail, covariance[n_bins:, n_bins:]) + cross + cross.T
    return sharing, detail @ pieces, added_covariance


def _joint_prior(
    system: System, prior: Prior, fit: Fit, data: Array, centres: Array, piece_scales: Array
) -> Array:
    """Return the fitted prior's covariance of the bins and then the pieces, as a stack of one."""
    points = np.vstack([prior.points, (centres[:, None] - prior.low) / prior.span])
    scales = np.concatenate([prior.scale, piece_scales])
    lengths = floats([fit.hyperparameters[name][0] for name in prior.length_names])
    joint = fit.hyperparameters["amplitude"][0] * prior.kernel(points, lengths / prior.length_units)
    joint = (joint * outer(scales, scales))[None]
    fixed = prior.fixed_covariance(system, data, rough_estimate(system, data))
    if fixed is not None:
        n_bins = len(prior.mean)
        joint[:, :n_bins, :n_bins] += fixed
    return floats(joint)


def checked_edges(source: Binning, target: Binning) -> tuple[Array, Array]:
    """Return the edges of both binnings. Each must have one axis, and `target` lie in `source`."""
    if source.n_axes != 1 or target.n_axes != 1:
        raise InputError("Prediction on another binning works on one axis only.")
    edges, new_edges = source.edges[0], target.edges[0]
    slack = _EDGE_TOLERANCE * (edges[-1] - edges[0])
    if target.outside.any() or new_edges[0] < edges[0] - slack or new_edges[-1] > edges[-1] + slack:
        raise InputError(f"The new bins must lie within [{edges[0]:g}, {edges[-1]:g}].")
    return edges, np.clip(new_edges, edges[0], edges[-1])


def _split(contents: Array, edges: Array, cuts: Array) -> Array:
    """Return the pieces' contents, from a smooth monotonic curve through the cumulative sum."""
    from scipy.interpolate import PchipInterpolator

    return floats(np.diff(PchipInterpolator(edges, np.append(0, np.cumsum(contents)))(cuts)))
