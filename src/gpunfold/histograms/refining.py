"""Finer bins to fill events into."""

import math

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup

# By the number of axes: the parts of each bin, and the further bins beyond each end.
_PARTS, _BEYOND = {1: 8, 2: 4, 3: 2}, {1: 10, 2: 3, 3: 1}
_MOST_BINS, _MOST_CELLS = 4000, 4_000_000


def slice_edges(low: Array, high: Array, count: int) -> Array:
    """[bin, count + 1]. A bin that spans more than a factor of two is cut evenly in ln x."""
    steps, wide = np.linspace(0, 1, count + 1), (low > 0) & (high > 2 * low)
    edges = low[:, None] + (high - low)[:, None] * steps
    edges[wide] = low[wide, None] * (high[wide] / low[wide])[:, None] ** steps
    edges[:, -1] = high
    return floats(edges)


def finer_lookup(truth: BinLookup, reco_bins: int) -> BinLookup:
    """With parts of each bin, and ever wider bins outside the range, as far as memory allows."""
    axes = truth.bins.edges
    parts, beyond = _PARTS[len(axes)], _BEYOND[len(axes)]
    most = min(_MOST_BINS, _MOST_CELLS // reco_bins)
    while math.prod((len(edges) - 1) * parts + 2 * beyond for edges in axes) > most:
        if parts == 1:
            return truth
        parts //= 2
    return BinLookup(Binning.grid([_finer_axis(edges, parts, beyond) for edges in axes]))


def _finer_axis(edges: Array, parts: int, beyond: int) -> Array:
    inner = slice_edges(edges[:-1], edges[1:], parts)[:, :-1].ravel()
    growth = np.cumsum(1.4 ** np.arange(beyond)) / max(parts / 2, 1)
    below = edges[0] - (edges[1] - edges[0]) * growth[::-1]
    # A positive axis stays so, which keeps ln x as a coordinate for the priors.
    below = below[below > 0] if edges[0] > 0 else below
    return np.concatenate([below, inner, edges[-1:], edges[-1] + (edges[-1] - edges[-2]) * growth])
