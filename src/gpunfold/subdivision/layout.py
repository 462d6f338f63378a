"""Which bins to fit: how many parts each needs, and where the inputs let it be cut."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats, ratio, sums_by
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.refining import slice_edges
from gpunfold.model.fine_counts import FineCounts
from gpunfold.subdivision.residual import blending, gradient

# The numbers of parts that divide a bin's slices.
PARTS = (1, 2, 3, 4, 6, 8, 12, 24)
_MOST_PARTS, _PARTS_OF_FEW_BINS = 12, 12
# The bias that the shape within sub-bins may leave, in statistical errors.
TOLERANCE = 0.1
# How much ln(truth / simulation) may change across a bin: over the whole range, and as a share of
# the change of ln(simulation).
_CHANGE_OVER_RANGE, _SHARE_OF_SLOPE = 2.0, 0.3
# How much ln(simulation) may change across a part, for the priors to follow a peak that has moved.
_STEEPEST_PART = 0.4
_FEWEST_EVENTS = 20
# Feed-in is kept apart while more than this share of it comes from further out.
_NEGLIGIBLE_FEED = 0.003
_MOST_HIDDEN = {1: 6, 2: 2, 3: 1}


@dataclass(frozen=True, eq=False)
class Grouping:
    """Bins that are sums of the input's own: its bin i is in `groups[i]`, or for −1 in none."""

    groups: Indices
    bins: Binning
    parents: Indices


def most_bins(bins: Binning) -> int:
    """What a fit may cost. Its time grows as bins³."""
    return max(100 if bins.n_axes == 1 else 250, min(2 * len(bins), 600), len(bins))


def _cuts_in(own: Binning, axis: int) -> Array:
    """The inner edges that none of these bins straddles."""
    low, high = own.low[:, axis], own.high[:, axis]
    edges = np.unique(low)[1:]
    return floats([edge for edge in edges if not ((low < edge) & (high > edge)).any()])


def _grouped(counts: FineCounts, members: list[Indices], cuts: list[list[Array]]) -> Grouping:
    """Each set of members in boxes between its cuts along each axis."""
    groups, firsts = np.full(len(counts.bins), -1), list[int]()
    lows, highs = [], []
    for own, edges in zip(members, cuts, strict=True):
        cells = _cells(counts.bins[own], edges)
        for cell in np.unique(cells):
            inside = own[cells == cell]
            groups[inside] = len(firsts)
            if counts.bins.outside[inside[0]] and counts.matched[:, inside].any():
                inside = inside[counts.matched[:, inside].any(axis=0)]
            lows.append(counts.bins.low[inside].min(axis=0))
            highs.append(counts.bins.high[inside].max(axis=0))
            firsts.append(inside[0])
    bins = Binning(floats(lows), floats(highs), counts.bins.outside[firsts])
    return Grouping(groups, bins, counts.parents[firsts])


def _cells(own: Binning, cuts: list[Array]) -> Indices:
    places = [
        np.searchsorted(edges, low, "right") for edges, low in zip(cuts, own.low.T, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(places, [len(edges) + 1 for edges in cuts]))


def _well_filled(counts: FineCounts, own: Indices, cuts: list[Array]) -> list[Array]:
    """Without the cuts that would leave a box with too few simulated events."""
    cuts, variances = list(cuts), counts.generated_variances
    while any(map(len, cuts)):
        cells, shape = _cells(counts.bins[own], cuts), [len(edges) + 1 for edges in cuts]
        sums = np.maximum(sums_by(cells, counts.generated[own], math.prod(shape)), 0)
        events = np.where(sums > 0, np.inf, 0)
        if variances is not None:
            events = ratio(sums**2, sums_by(cells, variances[own], len(sums)))
        if events.min() >= _FEWEST_EVENTS:
            break
        axis = int(np.argmax(shape))
        place = int(np.unravel_index(events.argmin(), shape)[axis])
        cuts[axis] = np.delete(cuts[axis], min(place, len(cuts[axis]) - 1))
    return cuts


def with_hidden_bins(counts: FineCounts, truth: Binning) -> Grouping:
    """The measurement's bins, with those outside the range cut up where the inputs allow."""
    members = [np.flatnonzero(counts.parents == parent) for parent in range(len(truth))]
    members = [own for own in members if len(own)]
    cuts = []
    for own in members:
        parent = counts.parents[own[0]]
        edges = [_outward_cuts(counts, own, truth, parent, axis) for axis in range(truth.n_axes)]
        cuts.append(_well_filled(counts, own, edges))
    return _grouped(counts, members, cuts)


def _outward_cuts(
    counts: FineCounts, own: Indices, truth: Binning, parent: int, axis: int
) -> Array:
    """At least half as far apart as the edges of the last bin in range, and ever further."""
    low, high = truth.low[parent, axis], truth.high[parent, axis]
    if np.isfinite(high - low):
        return np.zeros(0)
    under = bool(np.isinf(low))
    available, edges = _cuts_in(counts.bins[own], axis), truth.edges[axis]
    fed = np.abs(counts.matched[:, own]).sum(axis=0)
    last, step = (high, edges[1] - edges[0]) if under else (low, edges[-1] - edges[-2])
    chosen: list[float] = []
    for edge in available[::-1] if under else available:
        beyond = fed[(counts.bins.low[own, axis] < edge) == under].sum()
        if beyond == 0:
            break
        last_needed = beyond <= _NEGLIGIBLE_FEED * fed.sum()
        if last_needed or abs(edge - last) >= step / 2:
            chosen.append(last := edge)
            step *= 1.5
        if last_needed or len(chosen) == _MOST_HIDDEN[truth.n_axes]:
            break
    return floats(sorted(chosen))


def needed_parts(counts: FineCounts, events: Array, ignore_noise: bool) -> Array:
    """[bin, axis]: the parts that keep the bias within `TOLERANCE`, for these `events` by bin.

    A slope s of ln(truth / simulation) across a bin moves its events by s / 12 of its width, and
    by 1 / parts² of that in each part.
    """
    bins, response, shape = counts.bins, counts.matrix, counts.generated
    efficiency, events = response.sum(axis=0), np.maximum(events, 0)
    usable = (shape > 0) & (efficiency > 0)
    sizes = np.where(np.isfinite(bins.high - bins.low), bins.high - bins.low, 1)
    levels = np.log(np.where(usable, shape, 1) / sizes.prod(axis=1))
    errors = np.sqrt(
        ratio(1.0, events) + (0 if ignore_noise else ratio(1.0, counts.effective_events))
    )
    needed = np.ones(bins.low.shape)
    for axis in range(bins.n_axes):
        across = gradient(bins, axis, usable)
        steepness = np.abs(across @ levels) + np.abs(across @ across @ levels)
        slope = _CHANGE_OVER_RANGE / bins.shape[axis] + _SHARE_OF_SLOPE * steepness
        effect = blending(response, bins, axis) * np.minimum(0.3 + steepness, 1.5)
        effect += np.abs(ratio(across @ efficiency, efficiency))
        needed[:, axis] = np.sqrt(ratio(slope * effect / 12, TOLERANCE * errors) * (events > 0))
        needed[:, axis] = np.maximum(needed[:, axis], steepness / _STEEPEST_PART * usable)
        if bins.shape[axis] < 3:  # too few neighbours to tell
            needed[:, axis] = np.maximum(needed[:, axis], _PARTS_OF_FEW_BINS / bins.shape[axis])
    # An unbounded bin is cut like its nearest neighbour, if any of it matters.
    bounded = np.isfinite(bins.volumes)
    return floats(np.where(bounded[:, None], needed, needed[bins.nearest(bounded)]))


def affordable(bins: Binning, needed: Array, budget: int) -> Indices:
    """Whole numbers of parts that are the same along a row, and add up to at most the budget."""
    wanted = needed.copy()
    for axis in range(bins.n_axes):
        ends = np.column_stack([bins.low[:, axis], bins.high[:, axis]])
        rows = np.unique(ends, axis=0, return_inverse=True)[1]
        largest = np.zeros(rows.max() + 1)
        np.maximum.at(largest, rows, needed[:, axis])
        wanted[:, axis] = np.minimum(largest[rows], _MOST_PARTS)
    for cut in itertools.count():
        parts = np.take(PARTS, np.searchsorted(PARTS, wanted * 0.95**cut))
        if parts.prod(axis=1).sum() <= max(budget, len(bins)):
            break
    return np.asarray(parts)


def cut_finer(counts: FineCounts, coarse: Grouping, parts: Indices) -> tuple[Grouping, Indices]:
    """At the input's edges that are nearest to even parts. Also the parts that each still needs."""
    members = [np.flatnonzero(coarse.groups == group) for group in range(len(coarse.bins))]
    cuts, remaining = [], []
    for group, own in enumerate(members):
        edges, rest = [], []
        for axis, count in enumerate(parts[group]):
            low, high = coarse.bins.low[group, [axis]], coarse.bins.high[group, [axis]]
            available = _cuts_in(counts.bins[own], axis)
            available = available[(low < available) & (available < high)]
            if not np.isfinite(high - low).all():
                available = available[:0]
            rest.append(max(int(count / (len(available) + 1) + 0.3), 1))
            if len(available) >= count:
                even = slice_edges(low, high, count)[0, 1:-1]
                available = np.unique(available[np.abs(available - even[:, None]).argmin(axis=1)])
            edges.append(available)
        cuts.append(_well_filled(counts, own, edges))
        remaining.append(np.take(PARTS, np.searchsorted(PARTS, rest)))
    fine = _grouped(counts, members, cuts)
    within = np.zeros(len(fine.bins), int)
    within[fine.groups[fine.groups >= 0]] = coarse.groups[fine.groups >= 0]
    return fine, np.array(remaining)[within]
