"""Smooth factors that give a finely binned spectrum other sums."""

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats, ratio, sums_by
from gpunfold.histograms.binning import Binning
from gpunfold.subdivision.residual import gradient

# Limits on how far ln factor is extrapolated: from the centre of a parent bin along one axis, and
# from the last bin in range into the feed-in.
_LARGEST_CHANGE_WITHIN = 5
_LARGEST_CHANGE_BEYOND = 2


def reweighted(bins: Binning, parents: Indices, shape: Array, sums: Array) -> Array:
    """Return `shape` times a smooth factor, so that the bins of each parent add up to its sum.

    Bin i lies in the wider bin `parents[i]`. Within a parent, ln factor is a parabola along each
    axis, or constant if any parent has no bins.
    """
    shape = np.maximum(shape, 0)
    totals = sums_by(parents, shape, len(sums))
    first_children = np.unique(parents, return_index=True)[1]
    if len(first_children) == len(sums):
        order = np.argsort(parents, kind="stable")
        starts = np.searchsorted(parents[order], np.arange(len(sums)))
        low = np.minimum.reduceat(bins.low[order], starts)
        high = np.maximum.reduceat(bins.high[order], starts)
        parent_bins = Binning(low, high, bins.outside[first_children])
        usable = (totals > 0) & (sums > 0)
        log_factors = np.log(np.where(usable, ratio(sums, totals), 1))
        for axis in range(bins.n_axes):
            across = gradient(parent_bins, axis, usable)
            slope = (across @ log_factors)[parents]
            bend = (across @ across @ log_factors)[parents]
            width = (high - low)[parents, axis]
            # The place of a bin within its parent runs from −1/2 to 1/2.
            with np.errstate(invalid="ignore"):
                place = ((bins.low + bins.high)[:, axis] / 2 - low[parents, axis]) / width - 0.5
            place = np.where(np.isfinite(width), place, 0)
            change = slope * place + bend * place**2 / 2
            shape = shape * np.exp(np.clip(change, -_LARGEST_CHANGE_WITHIN, _LARGEST_CHANGE_WITHIN))
    shape = np.where(totals[parents] > 0, shape, 1)
    return floats(shape * ratio(sums, sums_by(parents, shape, len(sums)))[parents])


def continued(bins: Binning, shape: Array, changed: Array) -> Array:
    """Return `changed` with flow bins into which ln(changed / shape) goes on straight.

    The ratio then has no kink at the end of the range.
    """
    usable = ~bins.outside & (shape > 0) & (changed > 0)
    log_factors = np.log(np.where(usable, ratio(changed, shape), 1))
    nearest = bins.nearest(usable)
    distances = ratio(bins.positions() - bins.positions()[nearest], (bins.high - bins.low)[nearest])
    slopes = [(gradient(bins, axis, usable) @ log_factors)[nearest] for axis in range(bins.n_axes)]
    change = (distances * np.transpose(slopes)).sum(axis=1)
    beyond = log_factors[nearest] + np.clip(change, -_LARGEST_CHANGE_BEYOND, _LARGEST_CHANGE_BEYOND)
    return np.where(bins.outside, shape * np.exp(beyond), changed)
