"""The recognition of axes of whole numbers, which have no shape within a unit bin."""

import numpy as np

from gpunfold.histograms.binning import Binning
from gpunfold.model.fine_counts import FineCounts

# A multiplicity with whole edges starts at most this far from zero, and at least this share of its
# bins has unit width.
_HIGHEST_START = 5
_SHARE_OF_UNIT_BINS = 0.5


def may_be_discrete(truth: Binning, reco: Binning, axis: int) -> bool:
    """Whether both the truth and the reco edges of an axis look like those of a multiplicity.

    Edges alone cannot tell a multiplicity from an index or a length.
    """
    return all(_has_discrete_edges(bins, axis) for bins in (truth, reco))


def _has_discrete_edges(bins: Binning, axis: int) -> bool:
    edges = bins.edges[axis]
    unit_width = np.diff(edges) == 1
    if (edges % 1 == 0.5).all():
        return bool(unit_width.any())
    if not (edges % 1 == 0).all():
        return False
    return bool(abs(edges[0]) <= _HIGHEST_START and unit_width.mean() >= _SHARE_OF_UNIT_BINS)


def is_index(bins: Binning, axis: int) -> bool:
    """Whether every bin of an axis is centred on a whole number, and holds only that one."""
    edges = bins.edges[axis]
    return bool((edges % 1 == 0.5).all() and (np.diff(edges) == 1).all())


def is_discrete(counts: FineCounts, axis: int) -> bool:
    """Whether input bins narrower than 1 show that all events lie at whole numbers."""
    low, high = counts.bins.low[:, axis], counts.bins.high[:, axis]
    between_integers = np.ceil(low - 1e-9) >= high - 1e-9
    filled_at_integer = ~between_integers & (counts.generated != 0) & (high - low < 1)
    n_integers = len(np.unique(low[filled_at_integer]))
    return n_integers >= 2 and not counts.generated[between_integers].any()
