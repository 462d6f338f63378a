"""Bringing a file's contents onto the analysis's bins.

To *place* contents is to give them edges if they have none, and to scale them to events. They can
then be merged into the analysis's bins. An *index* is an axis whose edges only number the bins,
which may be those of several axes, flattened. A *flow bin* is an underflow or overflow bin.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Mask, are_counts
from gpunfold.basics.findings import Finding, finding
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
    """The analysis's truth or reco bins, with the rules that bring a file's contents onto them.

    `name` is "truth" or "reco", and `lookup` has the bins to merge into. Contents without edges are
    taken to be on the first of the `candidates` that has their number of bins.
    """

    name: str
    lookup: BinLookup
    candidates: list[Binning]
    # The names of the matrix's axes. The axes of a histogram are put in this order.
    names: tuple[str, ...] = ()
    # By label: the `fastest_axis` of each source so far placed that has an index over several axes.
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
        """Choose the `configured` bins, or else the matrix's, or else a histogram's that fit it.

        `matrix_axis` is the matrix's bins on this axis, if it has edges, and their number.
        `includes` names the flow bins that the files hold as ordinary outer bins.
        """
        lent = _lent_bins(histograms, configured)
        matrix_bins = None if matrix_axis is None else matrix_axis[0]
        if configured is not None:
            target = configured
            candidates = _candidates_beside_configured(configured, includes, lent, matrix_bins)
        else:
            assert matrix_axis is not None
            target = _without_included_flow(_native_bins(name, *matrix_axis, lent), includes)
            candidates = [*lent, target]
            if matrix_bins is not None and matrix_bins.n_axes == target.n_axes:
                candidates.insert(0, matrix_bins.inside)
        limit = limits.MAX_TRUTH_BINS if name == "truth" else limits.MAX_RECO_BINS
        limits.check_bins(len(target.inside), limit, name)
        return cls(name, BinLookup(target.inside.sorted()), candidates)

    @classmethod
    def like(cls, name: str, bins: Binning, names: tuple[str, ...] = ()) -> AxisPlacement:
        """Return the placement onto bins that are already settled."""
        return cls(name, BinLookup(bins), [bins.inside], names)

    def edges_for(self, count: int, source: BinnedSource, flattened: bool = True) -> Binning:
        """Return the edges for contents that have `count` bins, and no edges.

        `flattened` contents have one index, whose order the source's `fastest_axis` gives.
        """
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
        """Whether `bins` only number the bins of a candidate, whose real edges differ."""
        alike = [other for other in self.candidates if len(other) == len(bins.inside)]
        return bins.is_index and bool(alike) and not alike[0].matches(bins.inside)

    def _is_bare(self, bins: Binning | None) -> bool:
        """Whether contents lack edges, or have one index that runs over several axes."""
        return bins is None or (bins.is_index and self.lookup.bins.n_axes > 1)

    def check(self, histogram: Histogram) -> None:
        """Raise `InputError` if the histogram has edges that cannot be merged into these bins."""
        bins = with_omitted(histogram, self.lookup, "", []).bins
        if bins is not None and not self._is_bare(bins):
            self.lookup.merge_map(bins)

    def _with_stated_edges(
        self, edges: Sequence[Axis] | None, source: BinnedSource, file_bins: Binning | None
    ) -> AxisPlacement:
        """Return a placement whose only candidate is the `edges` that a source states, if any."""
        if (bins := configured_bins(edges)) is None:
            return self
        if file_bins is not None and not file_bins.is_index and not source.ignore_edges:
            raise InputError("It has edges of its own. To replace them, give `ignore_edges: true`.")
        return replace(self, candidates=[bins])

    def place(
        self, histogram: Histogram, source: HistogramSource, notes: list[Finding]
    ) -> Histogram:
        """Return the histogram with edges, and in events. Its bins are not merged yet."""
        histogram = histogram.in_order(self.names)
        if source.edges or self._is_bare(histogram.bins):
            bare, points = histogram.in_range(), histogram.points
            flattened = len(histogram.array_shape) < 2 and (points is None or points.n_axes == 1)
            placement = self._with_stated_edges(source.edges, source, histogram.bins)
            bins = placement.edges_for(len(bare.values), source, flattened)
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
        """Return the matrix with edges on its rows. Its values stay as they are.

        The underflow of an index goes below the range on every axis, and its overflow above.
        """
        if not (edges or source.ignore_edges or self._is_bare(matrix.rows)):
            return matrix
        placement = self._with_stated_edges(edges, source, matrix.rows)
        count = len(matrix.values if matrix.rows is None else matrix.rows.inside)
        bins = placement.edges_for(count, source)
        if matrix.rows is None:
            return replace(matrix, rows=bins)
        inside = ~matrix.rows.outside
        underflow = np.isinf(matrix.rows.low)
        start = [axis_edges[0] for axis_edges in bins.edges]
        stop = [axis_edges[-1] for axis_edges in bins.edges]
        low = np.where(underflow, -np.inf, stop)
        high = np.where(underflow, start, np.inf)
        low[inside], high[inside] = bins.low, bins.high
        return replace(matrix, rows=Binning.from_boxes(low, high))

    def read(
        self,
        key: str,
        source: HistogramSource,
        notes: list[Finding],
        may_be_zero: bool = False,
        needed: Mask | None = None,
        files: Files | None = None,
    ) -> Histogram:
        """Read a histogram onto the analysis's in-range bins, followed by all flow bins.

        `key` is the source's place in the config, for messages. The file must have the bins that
        are `needed`.
        """
        with located(f"{key} ({source.label})"):
            histogram = (files or Files()).histogram(source, notes, may_be_zero)
            placed = self.place(histogram, source, notes)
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
        """Mark the in-range bins, and the flow bins that `ends` or an infinite edge asks for."""
        bins = self.lookup.bins
        below, above = np.isinf(bins.low).any(axis=1), np.isinf(bins.high).any(axis=1)
        wanted = {"underflow": below & ~above, "overflow": above & ~below, "both": bins.outside}
        used: Mask = ~bins.outside | wanted.get(ends, False)
        if configured is not None:
            used[self.lookup.locate(configured.low)] = True
        return used


def check_order_is_used(source: BinnedSource, *placements: AxisPlacement) -> None:
    """Refuse `fastest_axis: first` for a source that was placed without any need of it."""
    is_used = any(source.label in placement.orders for placement in placements)
    if source.fastest_axis == "first" and not is_used:
        refuse_unused(source, ("fastest_axis",), "contents that have no index over several axes")


def order_notes(*placements: AxisPlacement) -> list[Finding]:
    """Warn if some sources have `fastest_axis: first`, while others leave it unsaid."""
    orders: dict[str, str | None] = {}
    for placement in placements:
        orders |= placement.orders
    if "first" not in orders.values() or all(orders.values()):
        return []
    silent = ", ".join(label for label, order in orders.items() if order is None)
    return [
        finding(
            "mixed_bin_order",
            f"Other inputs have `fastest_axis: first`, but {silent} is read with the last axis "
            "fastest. If they come from one tool, its bins are mixed up. Give it `fastest_axis` "
            "too.",
        )
    ]


def widths(bins: Binning) -> Array:
    """Return the factors from a density to events. A flow bin has no width, and holds events."""
    return np.where(np.isfinite(bins.volumes), bins.volumes, 1)


def _lent_bins(histograms: Sequence[Histogram | None], configured: Binning | None) -> list[Binning]:
    """Return the bins that histograms can lend to contents without edges: in range, then with flow.

    If the analysis has several axes, a histogram with only one lends nothing.
    """
    lent = [h.bins.sorted() for h in histograms if h is not None and h.bins is not None]
    if any(bins is not None and bins.n_axes > 1 for bins in (configured, *lent)):
        lent = [bins for bins in lent if bins.n_axes > 1]
    return [*(bins.inside for bins in lent), *lent]


def _candidates_beside_configured(
    configured: Binning, includes: str | None, lent: list[Binning], matrix_bins: Binning | None
) -> list[Binning]:
    """Return the edges to try for contents that have none, where the config gives the bins."""
    candidates = [*lent, configured.inside]
    # A histogram with as many bins as the config comes first, so that their edges must agree.
    histogram_leads = includes is None and bool(lent) and len(lent[0]) == len(configured)
    if not histogram_leads:
        candidates.insert(0, _with_included_flow(configured, includes))
    if matrix_bins is not None and not matrix_bins.is_index:
        candidates.append(matrix_bins.inside)
    return candidates


def _native_bins(name: str, axis: Binning | None, count: int, candidates: list[Binning]) -> Binning:
    """Return the bins of a matrix's `axis`, which has `count` of them, where the config gives none.

    An axis without edges, or an index over several axes, takes the first candidate of its length.
    """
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


def _included_ends(bins: Binning, includes: str) -> tuple[bool, bool]:
    """Return whether the files' first bin is really the underflow, and their last the overflow."""
    if bins.n_axes != 1:
        raise InputError("Flow bins that pose as ordinary ones are handled on one axis only.")
    return includes != "overflow", includes != "underflow"


def _with_included_flow(bins: Binning, includes: str | None) -> Binning:
    """Add the flow bins that the files hold as ordinary outer bins."""
    if includes is None:
        return bins
    underflow, overflow = _included_ends(bins, includes)
    edges = list(bins.edges[0])
    if underflow:
        edges.insert(0, -np.inf)
    if overflow:
        edges.append(np.inf)
    return Binning.from_edges(edges)


def _without_included_flow(bins: Binning, includes: str | None) -> Binning:
    """Drop a file's outer bins that are really flow bins."""
    if includes is None:
        return bins
    underflow, overflow = _included_ends(bins, includes)
    edges = bins.edges[0]
    if underflow:
        edges = edges[1:]
    if overflow:
        edges = edges[:-1]
    return Binning.from_edges(edges)
