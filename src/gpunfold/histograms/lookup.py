"""Finding the bin of a point, and of a narrower bin."""

from collections.abc import Sequence

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning

# Edges stored as float32, or typed with six digits, still count as the same edge.
_EDGE_TOLERANCE = 1e-3


class _AxisSearch:
    """FineCounts the edges at or below x. A table of fine, equal steps replaces the binary search,
    which would take longer than reading the events does.
    """

    def __init__(self, edges: Array) -> None:
        self._edges = edges
        self._steps = int(min(2 * (edges[-1] - edges[0]) / np.diff(edges).min(), 100_000)) + 1
        steps = self._step(edges)
        self._exact = len(np.unique(steps)) == len(edges)
        self._before = np.minimum(
            np.searchsorted(steps, np.arange(self._steps + 1)), len(edges) - 1
        )
        self._next_edge = edges[self._before]

    def _step(self, x: Array) -> Indices:
        low, high = self._edges[0], self._edges[-1]
        scaled = np.fmin(np.fmax(x, low), high)
        scaled -= low
        scaled *= self._steps / (high - low)
        return np.asarray(scaled, dtype=np.intp)

    def count_below(self, x: Array) -> Indices:
        if not self._exact:
            return np.searchsorted(self._edges, x, side="right")
        step = self._step(x)
        count: Indices = self._before.take(step)
        count += x >= self._next_edge.take(step)
        return count


class BinLookup:
    """Assigns every point of space to a bin.

    `bins` holds the in-range bins of the binning, then a flow bin for each uncovered cell.
    """

    def __init__(self, binning: Binning) -> None:
        inside = binning.inside
        self._axes = [_AxisSearch(edges) for edges in inside.edges]
        cells = Binning.grid([np.concatenate([[-np.inf], e, [np.inf]]) for e in inside.edges])
        table = np.full([len(e) + 1 for e in inside.edges], -1)
        first, last = self._cells(list(inside.low.T)), self._cells(list(inside.high.T))
        for index in range(len(inside)):
            box = tuple(slice(a[index], b[index]) for a, b in zip(first, last, strict=True))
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
        return [axis.count_below(x) for axis, x in zip(self._axes, columns, strict=True)]

    def locate(self, points: Array) -> Indices:
        """The bin of each of `points[point, axis]`. A bin includes its low edge."""
        return self.locate_columns(list(points.T))

    def locate_columns(self, columns: Sequence[Array]) -> Indices:
        cells = self._cells(columns)
        return np.asarray(self._table.take(cells[0]) if len(cells) == 1 else self._table[*cells])

    def merge_map(self, source: Binning) -> Indices:
        """For each source bin, the bin that contains it. Bins are never split."""
        bins = self.bins
        if source.n_axes != bins.n_axes:
            raise InputError(f"It has {source.n_axes} axes, but the binning has {bins.n_axes}.")
        widths = source.high - source.low
        bounded = np.isfinite(widths)
        narrowest = np.where(bounded, widths, np.inf).min(axis=0)
        slack = _EDGE_TOLERANCE * np.where(bounded, widths, narrowest)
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
        short = ~bins.outside & (filled < (1 - 10 * _EDGE_TOLERANCE) * bins.volumes)
        if short.any():
            raise InputError(
                f"Its bins do not cover {bins.name_bins(short)}. Narrow the binning; or if its "
                "axis only numbers the bins, give `ignore_edges: true`."
            )
        if (doubled := ~bins.outside & (filled > (1 + 10 * _EDGE_TOLERANCE) * bins.volumes)).any():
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
    """For each bin, the one of `other` with its edges, or −1. Those in range go by their order."""
    found = np.full(len(bins), -1)
    if len(bins.inside) == len(other.inside):
        found[~bins.outside] = np.flatnonzero(~other.outside)
    flow = np.flatnonzero(other.outside)
    for index in np.flatnonzero(bins.outside):
        same = np.isclose(other.low[flow], bins.low[index], rtol=1e-9, atol=0)
        same &= np.isclose(other.high[flow], bins.high[index], rtol=1e-9, atol=0)
        found[index] = next(iter(flow[same.all(axis=1)]), -1)
    return found


def summing_matrix(bins: Binning, wider: Binning, target: Indices, per_width: bool) -> Array:
    """[wider bin, bin], for contents or for densities. Bin j goes into `target[j]`."""
    summing = floats(target == np.arange(len(wider))[:, None])
    return summing * bins.volumes / wider.volumes[:, None] if per_width else summing


def projection(bins: Binning, axis: int, per_width: bool) -> tuple[Binning, Array]:
    """The bins along one axis, with the edges that all slices share, and the `summing_matrix`."""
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
    try:
        BinLookup(bins)
    except InputError:
        return True
    return False


def shares_within(bins: Binning, others: Binning) -> Array:
    """[bin, other]: the share of each other bin's size that lies in it. Flow bins have none."""
    shares = np.zeros((len(bins), len(others)))
    shares[:, ~others.outside] = 1 / (inside := others.inside).volumes
    for low, high, start, stop in zip(
        bins.low.T, bins.high.T, inside.low.T, inside.high.T, strict=True
    ):
        common = np.minimum(high[:, None], stop) - np.maximum(low[:, None], start)
        shares[:, ~others.outside] *= np.maximum(common, 0)
    return shares
