"""Axes of whole numbers, which have no shape within a unit bin."""

import numpy as np

from gpunfold.histograms.binning import Binning
from gpunfold.model.fine_counts import FineCounts

# A multiplicity with whole edges starts at most here.
_HIGHEST_START = 5


def may_be_discrete(truth: Binning, reco: Binning, axis: int) -> bool:
    """By the edges alone, which cannot tell a multiplicity from an index or a length."""
    return all(_counts(bins, axis) for bins in (truth, reco))


def _counts(bins: Binning, axis: int) -> bool:
    edges = bins.edges[axis]
    units = np.diff(edges) == 1
    if (edges % 1 == 0.5).all():
        return bool(units.any())
    return bool((edges % 1 == 0).all() and abs(edges[0]) <= _HIGHEST_START and units.mean() >= 0.5)


def is_discrete(counts: FineCounts, axis: int) -> bool:
    """Whether finer inputs show that all events lie at whole numbers."""
    low, high = counts.bins.low[:, axis], counts.bins.high[:, axis]
    between = np.ceil(low - 1e-9) >= high - 1e-9
    filled = np.unique(low[~between & (counts.generated != 0) & (high - low < 1)])
    return len(filled) >= 2 and not counts.generated[between].any()
