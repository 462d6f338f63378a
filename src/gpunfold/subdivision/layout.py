"""The choice of sub-bins: how many parts each bin needs, and where the inputs let it be cut."""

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

# How many parts a bin needs

# The bias that the shape within sub-bins may leave, in statistical errors.
_TOLERANCE = 0.1
# The layout allows for this change of ln(truth / simulation) over the whole range.
_CHANGE_OVER_RANGE = 2.0
# In each bin it also allows for this share of the change of ln(simulation), since a steep spectrum
# can be further off.
_SHARE_OF_SLOPE = 0.3
# A bin's sensitivity is the relative change of its result if its events moved by its whole width.
# It is taken to be this, plus the change of ln(simulation) across the bin.
_SENSITIVITY_IF_FLAT = 0.3
# The limit on that sensitivity, which keeps the steepest bins from asking for ever more parts.
_HIGHEST_SENSITIVITY = 1.5
# How much ln(simulation) may change across a part, for the priors to follow a peak that has moved.
_STEEPEST_PART = 0.4
# An axis with fewer bins than this has too few neighbours to tell the spectrum's shape.
_BINS_TO_TELL_SHAPE = 3
# Such an axis needs at least this many parts in all.
_PARTS_OF_FEW_BINS = 12

# How many parts it gets

# The possible numbers of parts: the divisors of `curves.SLICES`.
_PARTS = (1, 2, 3, 4, 6, 8, 12, 24)
# The most parts of a bin along an axis, unless the user asks for more. This limits the cost.
_MOST_PARTS = 12
# The sub-bins that any fit may have, on one axis and on several. Its time grows as bins³.
_BUDGET_ON_ONE_AXIS = 100
_BUDGET_ON_SEVERAL_AXES = 250
# A larger problem may still double its bins, up to this many.
_BUDGET_FOR_DOUBLING = 600
# Parts over the budget are reduced in steps of this factor, small enough to waste little of it.
_REDUCTION = 0.95
# The effective simulated events that a group of input bins needs for a response of its own.
_FEWEST_EVENTS = 20
# This is added before the parts that a group still needs are rounded down, so 1.7 becomes 2.
_ROUNDING = 0.3

# How a flow bin is cut

# Feed-in is kept apart while more than this share of it comes from further out.
_NEGLIGIBLE_FEED = 0.003
# The least distance between cuts grows by this factor with each, so that few reach far.
_WIDENING = 1.5
# The most cuts along an axis, by the number of axes. More axes get fewer, because the numbers of
# bins multiply.
_MOST_FLOW_CUTS = {1: 6, 2: 2, 3: 1}


@dataclass(frozen=True, eq=False)
class Grouping:
    """A merging of input bins into groups.

    Input bin i is in the group `groups[i]`, or for −1 in none. Group g covers `bins[g]`, and lies
    within the measurement's truth bin `parents[g]`.
    """

    groups: Indices
    bins: Binning
    parents: Indices

    def summed(self, counts: FineCounts) -> FineCounts:
        """Return the `counts` of the input bins, summed into the groups."""
        return counts.summed(self.groups, self.bins, self.parents)


def most_bins(bins: Binning) -> int:
    """Return the most sub-bins that a fit can afford, which is never fewer than these bins."""
    budget = _BUDGET_ON_ONE_AXIS if bins.n_axes == 1 else _BUDGET_ON_SEVERAL_AXES
    return max(budget, min(2 * len(bins), _BUDGET_FOR_DOUBLING), len(bins))


def _possible_cuts(bins: Binning, axis: int) -> Array:
    """Return the inner edges that none of these bins straddles."""
    low, high = bins.low[:, axis], bins.high[:, axis]
    edges = np.unique(low)[1:]
    return floats([edge for edge in edges if not ((low < edge) & (high > edge)).any()])


def _grouped(
    counts: FineCounts, members_by_bin: list[Indices], cuts: list[list[Array]]
) -> Grouping:
    """Cut wide bins into boxes, and return the grouping with a group for each box.

    Wide bin b consists of the input bins `members_by_bin[b]`, and is cut at `cuts[b][axis]`.
    """
    groups = np.full(len(counts.bins), -1)
    first_members: list[int] = []
    lows, highs = [], []
    for members, bin_cuts in zip(members_by_bin, cuts, strict=True):
        boxes = _box_numbers(counts.bins[members], bin_cuts)
        for box in np.unique(boxes):
            in_box = members[boxes == box]
            groups[in_box] = len(first_members)
            # The edges of a flow group enclose only the input bins that feed in.
            if counts.bins.outside[in_box[0]] and counts.matched[:, in_box].any():
                in_box = in_box[counts.matched[:, in_box].any(axis=0)]
            lows.append(counts.bins.low[in_box].min(axis=0))
            highs.append(counts.bins.high[in_box].max(axis=0))
            first_members.append(in_box[0])
    bins = Binning(floats(lows), floats(highs), counts.bins.outside[first_members])
    return Grouping(groups, bins, counts.parents[first_members])


def _box_numbers(bins: Binning, cuts: list[Array]) -> Indices:
    """Return for each bin the number of the box that it lies in, between the `cuts[axis]`."""
    places = [
        np.searchsorted(edges, low, "right") for edges, low in zip(cuts, bins.low.T, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(places, [len(edges) + 1 for edges in cuts]))


def _well_filled_cuts(counts: FineCounts, members: Indices, cuts: list[Array]) -> list[Array]:
    """Return the `cuts[axis]` that leave enough simulated events of these input bins in each box.

    Cuts beside the emptiest slab of boxes are removed one at a time, along the axes that have the
    most. The order of the axes thus plays no part.
    """
    cuts = list(cuts)
    variances = counts.generated_variances
    while any(map(len, cuts)):
        boxes = _box_numbers(counts.bins[members], cuts)
        shape = [len(edges) + 1 for edges in cuts]
        sums = np.maximum(sums_by(boxes, counts.generated[members], math.prod(shape)), 0)
        if variances is None:
            events = np.where(sums > 0, np.inf, 0)
        else:
            events = ratio(sums**2, sums_by(boxes, variances[members], len(sums)))
        if events.min() >= _FEWEST_EVENTS:
            break
        slabs = {
            axis: np.moveaxis(events.reshape(shape), axis, 0).reshape(count, -1).sum(axis=1)
            for axis, count in enumerate(shape)
            if count == max(shape)
        }
        fewest = min(by_slab.min() for by_slab in slabs.values())
        for axis, by_slab in slabs.items():
            if np.isclose(by_slab.min(), fewest):
                cuts[axis] = np.delete(cuts[axis], min(by_slab.argmin(), len(cuts[axis]) - 1))
    return cuts


def with_flow_cut_up(counts: FineCounts, truth: Binning) -> Grouping:
    """Group the input bins into the `truth` bins, but cut flow bins up where the inputs allow."""
    members_by_bin, cuts = [], []
    for parent in range(len(truth)):
        members = np.flatnonzero(counts.parents == parent)
        if not len(members):
            continue
        wanted = [_flow_cuts(counts, members, truth, parent, axis) for axis in range(truth.n_axes)]
        members_by_bin.append(members)
        cuts.append(_well_filled_cuts(counts, members, wanted))
    return _grouped(counts, members_by_bin, cuts)


def _flow_cuts(
    counts: FineCounts, members: Indices, truth: Binning, parent: int, axis: int
) -> Array:
    """Return the cuts in the truth bin `parent`: none, unless it is unbounded along the axis.

    Going outwards, they are at least half as far apart as the edges of the last bin in range, and
    ever further. They end where the remaining feed-in is negligible.
    """
    low, high = truth.low[parent, axis], truth.high[parent, axis]
    if np.isfinite(high - low):
        return np.zeros(0)
    is_underflow = bool(np.isinf(low))
    edges = truth.edges[axis]
    candidates = _possible_cuts(counts.bins[members], axis)
    if is_underflow:
        candidates = candidates[::-1]
        previous, step = high, edges[1] - edges[0]
    else:
        previous, step = low, edges[-1] - edges[-2]
    feed_in = np.abs(counts.matched[:, members]).sum(axis=0)
    cuts: list[float] = []
    for edge in candidates:
        below = counts.bins.low[members, axis] < edge
        feed_beyond = feed_in[below if is_underflow else ~below].sum()
        if feed_beyond == 0:
            break
        is_last = feed_beyond <= _NEGLIGIBLE_FEED * feed_in.sum()
        if is_last or abs(edge - previous) >= step / 2:
            cuts.append(edge)
            previous = edge
            step *= _WIDENING
        if is_last or len(cuts) == _MOST_FLOW_CUTS[truth.n_axes]:
            break
    return floats(sorted(cuts))


def needed_parts(counts: FineCounts, events: Array, ignore_noise: bool) -> Array:
    """Return the parts [bin, axis], not rounded, that keep the bias within `_TOLERANCE`.

    `events[bin]` is the effective number in the data. The simulation's statistical error adds to
    theirs, unless `ignore_noise`.

    A slope s of ln(truth / simulation) across a bin moves its events by s / 12 of its width, and
    by 1 / parts² of that in each part.
    """
    bins, response = counts.bins, counts.matrix
    efficiency = response.sum(axis=0)
    usable = (counts.generated > 0) & (efficiency > 0)
    widths = np.where(np.isfinite(bins.high - bins.low), bins.high - bins.low, 1)
    log_densities = np.log(np.where(usable, counts.generated, 1) / widths.prod(axis=1))
    events = np.maximum(events, 0)
    relative_variances = ratio(1.0, events)
    if not ignore_noise:
        relative_variances = relative_variances + ratio(1.0, counts.effective_events)
    tolerated_bias = _TOLERANCE * np.sqrt(relative_variances)

    needed = np.ones(bins.low.shape)
    for axis in range(bins.n_axes):
        across = gradient(bins, axis, usable)
        steepness = np.abs(across @ log_densities) + np.abs(across @ across @ log_densities)
        slope = _CHANGE_OVER_RANGE / bins.shape[axis] + _SHARE_OF_SLOPE * steepness
        # Moved events matter if they migrate to a neighbour, or if their efficiency changes.
        sensitivity = np.minimum(_SENSITIVITY_IF_FLAT + steepness, _HIGHEST_SENSITIVITY)
        effect = blending(response, bins, axis) * sensitivity
        effect += np.abs(ratio(across @ efficiency, efficiency))
        for_bias = np.sqrt(ratio(slope * effect / 12, tolerated_bias) * (events > 0))
        for_steepness = steepness / _STEEPEST_PART * usable
        needed[:, axis] = np.maximum(for_bias, for_steepness)
        if bins.shape[axis] < _BINS_TO_TELL_SHAPE:
            needed[:, axis] = np.maximum(needed[:, axis], _PARTS_OF_FEW_BINS / bins.shape[axis])
    # An unbounded bin is cut like its nearest neighbour, if any of it matters.
    bounded = np.isfinite(bins.volumes)
    return floats(np.where(bounded[:, None], needed, needed[bins.nearest(bounded)]))


def _rounded_up(parts: Array | list[int]) -> Indices:
    """Return the next possible numbers of parts."""
    return np.asarray(np.take(_PARTS, np.searchsorted(_PARTS, parts)))


def affordable(bins: Binning, needed: Array, budget: int) -> Indices:
    """Return whole parts [bin, axis] near the `needed` ones, for at most `budget` sub-bins in all.

    Bins that have the same edges along an axis get the same parts along it.
    """
    wanted = needed.copy()
    for axis in range(bins.n_axes):
        ends = np.column_stack([bins.low[:, axis], bins.high[:, axis]])
        interval_of_bin = np.unique(ends, axis=0, return_inverse=True)[1]
        largest = np.zeros(interval_of_bin.max() + 1)
        np.maximum.at(largest, interval_of_bin, needed[:, axis])
        wanted[:, axis] = np.minimum(largest[interval_of_bin], _MOST_PARTS)
    for reductions in itertools.count():
        parts = _rounded_up(wanted * _REDUCTION**reductions)
        if parts.prod(axis=1).sum() <= max(budget, len(bins)):
            break
    return parts


def cut_finer(counts: FineCounts, coarse: Grouping, parts: Indices) -> tuple[Grouping, Indices]:
    """Cut each coarse group at the input's edges that come nearest to even `parts[group, axis]`.

    Return the finer grouping, and the parts [group, axis] that each of its groups still needs
    because the input has too few edges.
    """
    members_by_bin = [np.flatnonzero(coarse.groups == group) for group in range(len(coarse.bins))]
    cuts, remaining = [], []
    for group, members in enumerate(members_by_bin):
        wanted, still_needed = [], []
        for axis, count in enumerate(parts[group]):
            low, high = coarse.bins.low[group, [axis]], coarse.bins.high[group, [axis]]
            edges = _possible_cuts(counts.bins[members], axis)
            edges = edges[(low < edges) & (edges < high)]
            if not np.isfinite(high - low).all():
                edges = np.zeros(0)
            still_needed.append(max(int(count / (len(edges) + 1) + _ROUNDING), 1))
            if len(edges) >= count:
                even = slice_edges(low, high, count)[0, 1:-1]
                edges = np.unique(edges[np.abs(edges - even[:, None]).argmin(axis=1)])
            wanted.append(edges)
        cuts.append(_well_filled_cuts(counts, members, wanted))
        remaining.append(_rounded_up(still_needed))
    fine = _grouped(counts, members_by_bin, cuts)
    grouped = fine.groups >= 0
    coarse_of_fine = np.zeros(len(fine.bins), int)
    coarse_of_fine[fine.groups[grouped]] = coarse.groups[grouped]
    return fine, np.array(remaining)[coarse_of_fine]
