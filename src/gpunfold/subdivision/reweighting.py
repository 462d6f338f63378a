"""Smooth factors that give a finely binned spectrum other sums."""

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats, ratio, sums_by
from gpunfold.histograms.binning import Binning
from gpunfold.subdivision.residual import gradient


def reweighted(bins: Binning, parents: Indices, shape: Array, sums: Array) -> Array:
    """`shape` times a smooth factor, so that the bins of each parent add up to its sum."""
    shape = np.maximum(shape, 0)
    totals = sums_by(parents, shape, len(sums))
    usable, first = (totals > 0) & (sums > 0), np.unique(parents, return_index=True)[1]
    if len(first) == len(sums):
        order = np.argsort(parents, kind="stable")
        starts = np.searchsorted(parents[order], np.arange(len(sums)))
        low, high = (
            np.minimum.reduceat(bins.low[order], starts),
            np.maximum.reduceat(bins.high[order], starts),
        )
        wide = Binning(low, high, bins.outside[first])
        logs = np.log(np.where(usable, ratio(sums, totals), 1))
        for axis in range(bins.n_axes):
            across = gradient(wide, axis, usable)
            slope, bend = (across @ logs)[parents], (across @ across @ logs)[parents]
            width = (high - low)[parents, axis]
            with np.errstate(invalid="ignore"):
                place = ((bins.low + bins.high)[:, axis] / 2 - low[parents, axis]) / width - 0.5
            place = np.where(np.isfinite(width), place, 0)
            shape = shape * np.exp(np.clip(slope * place + bend * place**2 / 2, -5, 5))
    shape = np.where(totals[parents] > 0, shape, 1)
    return floats(shape * ratio(sums, sums_by(parents, shape, len(sums)))[parents])


def continued(bins: Binning, shape: Array, changed: Array) -> Array:
    """With ln(changed / shape) going on straight into the feed-in, so that it has no kink."""
    usable = ~bins.outside & (shape > 0) & (changed > 0)
    logs, nearest = np.log(np.where(usable, ratio(changed, shape), 1)), bins.nearest(usable)
    distances = ratio(bins.positions() - bins.positions()[nearest], (bins.high - bins.low)[nearest])
    slopes = [(gradient(bins, axis, usable) @ logs)[nearest] for axis in range(bins.n_axes)]
    beyond = logs[nearest] + np.clip((distances * np.transpose(slopes)).sum(axis=1), -2, 2)
    return np.where(bins.outside, shape * np.exp(beyond), changed)
