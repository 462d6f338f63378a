"""Finer bins to fill events into."""

import math

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup

# The parts into which a bin is cut along each axis, by the number of axes. More axes get fewer,
# because the numbers of bins multiply.
_PARTS = {1: 8, 2: 4, 3: 2}
# The further bins beyond each end of an axis, by the number of axes.
_BEYOND = {1: 10, 2: 3, 3: 1}
# Each bin beyond the range is this much wider than the one before, so that few reach far.
_WIDENING = 1.4
# The most fine bins. Fewer resolve less, but cost less time and memory.
_MOST_BINS = 4000
# The most cells of the matrix of reco bins by fine bins, which bounds its memory.
_MOST_CELLS = 4_000_000


def slice_edges(low: Array, high: Array, count: int) -> Array:
    """Return the edges [bin, count + 1] that cut each bin into `count` slices.

    A positive bin that spans more than a factor of two is cut evenly in ln x, any other in x.
    """
    steps, wide = np.linspace(0, 1, count + 1), (low > 0) & (high > 2 * low)
    edges = low[:, None] + (high - low)[:, None] * steps
    edges[wide] = low[wide, None] * (high[wide] / low[wide])[:, None] ** steps
    edges[:, -1] = high
    return floats(edges)


def finer_lookup(truth: BinLookup, reco_bins: int) -> BinLookup:
    """Return a lookup that cuts each truth bin into parts, and adds bins beyond the range.

    The parts are halved until the bins fit the limits. If they never do, `truth` is returned.
    """
    axes = truth.bins.edges
    parts, beyond = _PARTS[len(axes)], _BEYOND[len(axes)]
    most = min(_MOST_BINS, _MOST_CELLS // reco_bins)
    while math.prod((len(edges) - 1) * parts + 2 * beyond for edges in axes) > most:
        if parts == 1:
            return truth
        parts //= 2
    return BinLookup(Binning.grid([_finer_axis(edges, parts, beyond) for edges in axes]))


def _finer_axis(edges: Array, parts: int, beyond: int) -> Array:
    """Return the edges with each bin cut into `parts`, and ever wider bins beyond both ends."""
    inner = slice_edges(edges[:-1], edges[1:], parts)[:, :-1].ravel()
    growth = np.cumsum(_WIDENING ** np.arange(beyond)) / max(parts / 2, 1)
    below = edges[0] - (edges[1] - edges[0]) * growth[::-1]
    # A positive axis stays so, which keeps ln x as a coordinate for the priors.
    if edges[0] > 0:
        below = below[below > 0]
    above = edges[-1] + (edges[-1] - edges[-2]) * growth
    return np.concatenate([below, inner, edges[-1:], above])
