"""Finding the bin of a point, and of a narrower bin."""

from collections.abc import Sequence

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning

# Edges within this share of a bin's width count as the same. That allows for edges stored as
# float32, or typed with six digits.
EDGE_TOLERANCE = 1e-3
# The share by which merged bins may miss the volume that they fill. Several edges add to it.
_VOLUME_TOLERANCE = 10 * EDGE_TOLERANCE
# The most steps in the table of an axis, which bounds its memory if one bin is very narrow.
_MOST_STEPS = 100_000


class _AxisSearch:
    """Counts the edges at or below each x.

    A binary search would take longer than reading the events does. So the axis is cut into equal
    steps that hold at most one edge each, and a table gives the edges before each step. The binary
    search serves only where edges are too close for that.
    """

    def __init__(self, edges: Array) -> None:
        self._edges = edges
        needed_steps = 2 * (edges[-1] - edges[0]) / np.diff(edges).min()
        self._steps = int(min(needed_steps, _MOST_STEPS)) + 1
        steps = self._step(edges)
        self._table_suffices = len(np.unique(steps)) == len(edges)
        self._edges_before = np.minimum(
            np.searchsorted(steps, np.arange(self._steps + 1)), len(edges) - 1
        )
        self._next_edge = edges[self._edges_before]

    def _step(self, x: Array) -> Indices:
        """Return the step of each x. What is beyond the axis counts as at its end, NaN as low."""
        low, high = self._edges[0], self._edges[-1]
        scaled = np.fmin(np.fmax(x, low), high)
        scaled -= low
        scaled *= self._steps / (high - low)
        return np.asarray(scaled, dtype=np.intp)

    def count_below(self, x: Array) -> Indices:
        if not self._table_suffices:
            return np.searchsorted(self._edges, x, side="right")
        step = self._step(x)
        count: Indices = self._edges_before.take(step)
        count += x >= self._next_edge.take(step)
        return count


class BinLookup:
    """Assigns every point of space to a bin.

    The edges of all bins cut space into a grid of cells. `bins` holds the in-range bins of the
    binning, then a flow bin for each cell that none of them covers.
    """

    def __init__(self, binning: Binning) -> None:
        inside = binning.inside
        self._axes = [_AxisSearch(edges) for edges in inside.edges]
        cells = Binning.grid(
            [np.concatenate([[-np.inf], axis_edges, [np.inf]]) for axis_edges in inside.edges]
        )
        table = np.full([len(axis_edges) + 1 for axis_edges in inside.edges], -1)
        first, last = self._cells(list(inside.low.T)), self._cells(list(inside.high.T))
        for index in range(len(inside)):
            box = tuple(
                slice(starts[index], stops[index])
                for starts, stops in zip(first, last, strict=True)
            )
            if (table[box] >= 0).any():
                raise InputError(f"The bin {inside.label(index)} overlaps another.")
            table[box] = index
        uncovered = table.ravel() < 0
        table.ravel()[uncovered] = len(inside) + np.arange(uncovered.sum())
        self._table = table
        self.bins = Binning(
            np.vstack([inside.low, cells.low[uncovered]]),
            np.vstack([inside.high, cells.high[uncovered]]),
            np.arange(len(inside) + uncovered.sum()) >= len(inside),
        )

    def _cells(self, columns: Sequence[Array]) -> list[Indices]:
        """Return the cell of each point along each axis. Cell 0 lies below the first edge."""
        return [axis.count_below(x) for axis, x in zip(self._axes, columns, strict=True)]

    def locate(self, points: Array) -> Indices:
        """Return the bin of each of `points[point, axis]`. A bin includes its low edge."""
        return self.locate_columns(list(points.T))

    def locate_columns(self, columns: Sequence[Array]) -> Indices:
        """Return the bin of each point, given an array of coordinates for each axis."""
        cells = self._cells(columns)
        return np.asarray(self._table.take(cells[0]) if len(cells) == 1 else self._table[*cells])

    def merge_map(self, source: Binning) -> Indices:
        """Return the bin that contains each `source` bin.

        Refuse source bins that would have to be split, or that do not fill each in-range bin once.
        """
        bins = self.bins
        if source.n_axes != bins.n_axes:
            raise InputError(f"It has {source.n_axes} axes, but the binning has {bins.n_axes}.")
        widths = source.high - source.low
        bounded = np.isfinite(widths)
        narrowest = np.where(bounded, widths, np.inf).min(axis=0)
        slack = EDGE_TOLERANCE * np.where(bounded, widths, narrowest)
        target = self.locate(source.low + slack)
        last = self.locate(source.high - slack)
        split = (target != last) & ~(bins.outside[target] & bins.outside[last])
        if split.any():
            raise InputError(
                f"Its bin {source.label(int(split.argmax()))} straddles an edge of the binning. "
                "Bins can be merged but not split: use edges that the file has. If its axis only "
                "numbers the bins, give `ignore_edges: true`."
            )
        filled = np.bincount(target, np.where(source.outside, 0, source.volumes), len(bins))
        short = ~bins.outside & (filled < (1 - _VOLUME_TOLERANCE) * bins.volumes)
        if short.any():
            raise InputError(
                f"Its bins do not cover {bins.name_bins(short)}. Narrow the binning; or if its "
                "axis only numbers the bins, give `ignore_edges: true`."
            )
        doubled = ~bins.outside & (filled > (1 + _VOLUME_TOLERANCE) * bins.volumes)
        if doubled.any():
            raise InputError(f"Its bins overlap or repeat in {bins.name_bins(doubled)}.")
        return target


def sum_into(values: Array, target: Indices, size: int, axis: int = 0) -> Array:
    """Add up the entries along `axis` that have the same target."""
    moved = np.moveaxis(values, axis, 0)
    total = np.zeros((size, *moved.shape[1:]))
    if len(np.unique(target)) == len(target):
        total[target] = moved
    else:
        np.add.at(total, target, moved)
    return np.moveaxis(total, 0, axis)


def same_boxes(bins: Binning, other: Binning) -> Indices:
    """Return the index in `other` of each bin, or −1 where it has no counterpart.

    In-range bins are paired by their order, if they are equally many, and flow bins by their edges.
    """
    counterparts = np.full(len(bins), -1)
    if len(bins.inside) == len(other.inside):
        counterparts[~bins.outside] = np.flatnonzero(~other.outside)
    flow = np.flatnonzero(other.outside)
    for index in np.flatnonzero(bins.outside):
        same = np.isclose(other.low[flow], bins.low[index], rtol=1e-9, atol=0)
        same &= np.isclose(other.high[flow], bins.high[index], rtol=1e-9, atol=0)
        counterparts[index] = next(iter(flow[same.all(axis=1)]), -1)
    return counterparts


def summing_matrix(bins: Binning, wider: Binning, target: Indices, per_width: bool) -> Array:
    """Return the matrix [wider bin, bin] that adds bin j into `target[j]`.

    It acts on densities if `per_width`, and otherwise on contents.
    """
    summing = floats(target == np.arange(len(wider))[:, None])
    return summing * bins.volumes / wider.volumes[:, None] if per_width else summing


def projection(bins: Binning, axis: int, per_width: bool) -> tuple[Binning, Array]:
    """Return the bins along `axis` whose edges all slices share, and their `summing_matrix`."""
    if not isinstance(axis, int | np.integer) or not 0 <= axis < bins.n_axes:
        raise InputError(
            f"There are {bins.n_axes} axes, counted from 0, so axis cannot be {axis!r}."
        )
    low, high, edges = bins.low[:, axis], bins.high[:, axis], bins.edges[axis]
    shared = [edge for edge in edges if not ((low < edge) & (edge < high)).any()]
    if len(shared) < min(3, len(edges)):
        raise InputError(f"The slices share no inner edge along axis {axis}.")
    along, target = Binning.from_edges(shared), np.searchsorted(shared, low, "right") - 1
    return along, summing_matrix(bins, along, target, per_width)


def overlap(bins: Binning) -> bool:
    """Whether any of the in-range bins overlap."""
    try:
        BinLookup(bins)
    except InputError:
        return True
    return False


def shares_within(bins: Binning, others: Binning) -> Array:
    """Return [bin, other bin]: the share of the other bin's volume that lies in the bin.

    The flow bins among `others` have no share anywhere.
    """
    shares = np.zeros((len(bins), len(others)))
    inside = others.inside
    shares[:, ~others.outside] = 1 / inside.volumes
    for low, high, start, stop in zip(
        bins.low.T, bins.high.T, inside.low.T, inside.high.T, strict=True
    ):
        common = np.minimum(high[:, None], stop) - np.maximum(low[:, None], start)
        shares[:, ~others.outside] *= np.maximum(common, 0)
    return shares
