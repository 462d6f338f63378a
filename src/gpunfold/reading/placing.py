"""Giving contents their place: edges for those without, then the analysis's bins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Mask, are_counts
from gpunfold.config.sections.binning import Axis, configured_bins
from gpunfold.config.sections.sources import BinnedSource, HistogramSource
from gpunfold.errors import InputError, located
from gpunfold.formats.sources import refuse_unused
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.incomplete import check_points, with_omitted
from gpunfold.histograms.lookup import BinLookup
from gpunfold.reading.files import Files


@dataclass(frozen=True, eq=False)
class AxisPlacement:
    """Truth or reco. `lookup` has the bins to merge into.

    Contents without edges are taken to be on the first of `candidates` with their number of bins.
    """

    name: str
    lookup: BinLookup
    candidates: list[Binning]
    # Those of the matrix's axes, whose order the histograms follow.
    names: tuple[str, ...] = ()
    # The `fastest_axis` of each source that has had one index over several axes.
    orders: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        name: str,
        configured: Binning | None,
        includes: str | None,
        matrix_axis: tuple[Binning | None, int] | None,
        histograms: Sequence[Histogram | None],
    ) -> AxisPlacement:
        """The configured bins, or else the matrix's, or else those of a histogram like it."""
        found = [h.bins.sorted() for h in histograms if h is not None and h.bins is not None]
        if any(bins is not None and bins.n_axes > 1 for bins in (configured, *found)):
            found = [bins for bins in found if bins.n_axes > 1]
        candidates = [*(bins.inside for bins in found), *found]
        target = configured
        if configured is not None:
            candidates = [_with_flow(configured, includes), *candidates, configured.inside]
            if includes is None and candidates[1:-1] and len(candidates[1]) == len(configured):
                candidates = candidates[1:]  # the files' own edges must then agree with these
            if matrix_axis and matrix_axis[0] is not None and not matrix_axis[0].is_index:
                candidates.append(matrix_axis[0].inside)
        else:
            assert matrix_axis is not None
            target = _without_posing(_native_bins(name, *matrix_axis, candidates), includes)
            own = matrix_axis[0]
            if own is not None and own.n_axes == target.n_axes:
                candidates.insert(0, own.inside)
            candidates.append(target)
        assert target is not None
        limit = limits.MAX_TRUTH_BINS if name == "truth" else limits.MAX_RECO_BINS
        limits.check_bins(len(target.inside), limit, name)
        return cls(name, BinLookup(target.inside.sorted()), candidates)

    @classmethod
    def like(cls, name: str, bins: Binning) -> AxisPlacement:
        return cls(name, BinLookup(bins), [bins.inside])

    def edges_for(self, count: int, source: BinnedSource, flattened: bool = True) -> Binning:
        """`flattened` contents have one index, whose order the source must say."""
        for bins in self.candidates:
            if len(bins) == count:
                if bins.n_axes == 1 or not flattened:
                    return bins
                self.orders[source.label] = source.fastest_axis
                return bins.first_axis_fastest() if source.fastest_axis == "first" else bins
        expected = " or ".join(dict.fromkeys(str(len(bins)) for bins in self.candidates))
        raise InputError(
            f"It has {count} {self.name} bins without edges, where {expected} are expected. Check "
            "the binning, and truth_axis for a matrix. If it holds flow bins, say so with "
            f"flow.{self.name}_includes. If it is finer, give its `edges`, or for a matrix its "
            f"`{self.name}_edges`."
        )

    def is_numbered(self, bins: Binning) -> bool:
        """Whether an axis numbers the bins of a histogram that has other edges."""
        alike = [other for other in self.candidates if len(other) == len(bins.inside)]
        return bins.is_index and bool(alike) and not alike[0].matches(bins.inside)

    def _is_bare(self, bins: Binning | None) -> bool:
        """Whether contents lack edges, or have one index that runs over several axes."""
        return bins is None or (bins.is_index and self.lookup.bins.n_axes > 1)

    def check(self, histogram: Histogram) -> None:
        bins = with_omitted(histogram, self.lookup, "", []).bins
        if bins is not None and not self._is_bare(bins):
            self.lookup.merge_map(bins)

    def _given(
        self, edges: Sequence[Axis] | None, source: BinnedSource, own: Binning | None
    ) -> AxisPlacement:
        """For contents whose source states their edges."""
        if (bins := configured_bins(edges)) is None:
            return self
        if own is not None and not own.is_index and not source.ignore_edges:
            raise InputError("It has edges of its own. To replace them, give `ignore_edges: true`.")
        return replace(self, candidates=[bins])

    def place(self, histogram: Histogram, source: HistogramSource, notes: list[str]) -> Histogram:
        """In events for each of its own bins, which now have edges."""
        histogram = histogram.in_order(self.names)
        if source.edges or self._is_bare(histogram.bins):
            bare, points = histogram.in_range(), histogram.points
            flattened = len(histogram.array_shape) < 2 and (points is None or points.n_axes == 1)
            side = self._given(source.edges, source, histogram.bins)
            bins = side.edges_for(len(bare.values), source, flattened)
            bare.check_shape(bins)
            check_points(points, bins)
            histogram = replace(bare, bins=bins)
        else:
            histogram = with_omitted(histogram, self.lookup, source.label, notes)
        check_order_is_used(source, self)
        if histogram.variances is None and source.scale != 1 and are_counts(histogram.values):
            histogram = replace(histogram, variances=histogram.values)  # scaled counts stay counts
        assert histogram.bins is not None
        factor = source.scale * (widths(histogram.bins) if source.density else 1.0)
        return histogram.scaled(factor)

    def place_rows(
        self, matrix: Matrix, source: BinnedSource, edges: Sequence[Axis] | None = None
    ) -> Matrix:
        """The flow of an index goes below, or above, the range on every axis."""
        if not (edges or source.ignore_edges or self._is_bare(matrix.rows)):
            return matrix
        side = self._given(edges, source, matrix.rows)
        count = len(matrix.values if matrix.rows is None else matrix.rows.inside)
        bins = side.edges_for(count, source)
        if matrix.rows is None:
            return replace(matrix, rows=bins)
        inside, under = ~matrix.rows.outside, np.isinf(matrix.rows.low)
        start, stop = ([edges[end] for edges in bins.edges] for end in (0, -1))
        low, high = np.where(under, -np.inf, stop), np.where(under, start, np.inf)
        low[inside], high[inside] = bins.low, bins.high
        return replace(matrix, rows=Binning.from_boxes(low, high))

    def read(
        self,
        key: str,
        source: HistogramSource,
        notes: list[str],
        may_be_zero: bool = False,
        needed: Mask | None = None,
        files: Files | None = None,
    ) -> Histogram:
        """On the analysis's bins, followed by all flow bins. The file must have those `needed`."""
        with located(f"{key} ({source.label})"):
            placed = self.place(
                (files or Files()).histogram(source, notes, may_be_zero), source, notes
            )
            if needed is not None:
                assert placed.bins is not None
                absent = needed.copy()
                absent[self.lookup.merge_map(placed.bins)] = False
                if absent.any():
                    raise InputError(
                        f"It has no bin {self.lookup.bins.name_bins(absent)}, which flow.reco or "
                        "the binning asks for."
                    )
            return placed.merged(self.lookup)

    def used(self, configured: Binning | None, ends: str) -> Mask:
        """The in-range bins, and the flow bins that `ends` or an infinite edge asks for."""
        bins = self.lookup.bins
        below, above = np.isinf(bins.low).any(axis=1), np.isinf(bins.high).any(axis=1)
        wanted = {"underflow": below & ~above, "overflow": above & ~below, "both": bins.outside}
        used: Mask = ~bins.outside | wanted.get(ends, False)
        if configured is not None:
            used[self.lookup.locate(configured.low)] = True
        return used


def check_order_is_used(source: BinnedSource, *sides: AxisPlacement) -> None:
    if source.fastest_axis == "first" and not any(source.label in side.orders for side in sides):
        refuse_unused(source, ("fastest_axis",), "contents that have no index over several axes")


def order_notes(*sides: AxisPlacement) -> list[str]:
    orders = {label: order for side in sides for label, order in side.orders.items()}
    if "first" not in orders.values() or all(orders.values()):
        return []
    silent = ", ".join(label for label, order in orders.items() if order is None)
    return [
        f"Other inputs have `fastest_axis: first`, but {silent} is read with the last axis "
        "fastest. If they come from one tool, its bins are mixed up. Give it `fastest_axis` too."
    ]


def widths(bins: Binning) -> Array:
    """A flow bin has no width to divide by, so it holds events even in a density."""
    return np.where(np.isfinite(bins.volumes), bins.volumes, 1)


def _native_bins(name: str, axis: Binning | None, count: int, candidates: list[Binning]) -> Binning:
    if axis is not None and not (axis.is_index and any(c.n_axes > 1 for c in candidates)):
        return axis
    count = count if axis is None else len(axis.inside)
    for bins in candidates:
        if len(bins) == count:
            return bins
    if axis is not None:
        return axis
    if candidates:
        raise InputError(
            f"The matrix has {count} {name} bins, but the {name} histogram has "
            f"{len(candidates[0])}. Check that they belong together, and truth_axis."
        )
    if name == "truth":
        raise InputError("No file gives the edges of the truth bins. Give them in binning.truth.")
    return Binning.numbered(count)


def is_sorted(bins: Binning) -> bool:
    return bins.matches(bins.sorted())


def _ends(bins: Binning, includes: str) -> tuple[bool, bool]:
    if bins.n_axes != 1:
        raise InputError("Flow bins that pose as ordinary ones are handled on one axis only.")
    return includes != "overflow", includes != "underflow"


def _with_flow(bins: Binning, includes: str | None) -> Binning:
    if includes is None:
        return bins
    under, over = _ends(bins, includes)
    return Binning.from_edges([*[-np.inf] * under, *bins.edges[0], *[np.inf] * over])


def _without_posing(bins: Binning, includes: str | None) -> Binning:
    if includes is None:
        return bins
    under, over = _ends(bins, includes)
    return Binning.from_edges(bins.edges[0][int(under) : -1 if over else None])
