"""Event lists to histograms, in memory that does not grow with their length."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats
from gpunfold.basics.findings import Finding, finding, restored
from gpunfold.basics.progress import Progress
from gpunfold.errors import InputError
from gpunfold.formats.events.chunks import read_chunks
from gpunfold.formats.events.columns import Chunk
from gpunfold.formats.sources import FileSource, RecoEvents, SimulatedEvents
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.filling import Sums, locate_events
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.assembly.simulation import Simulation

# A chunk is filled in pieces of this many events, which stay in the processor's cache throughout.
_PIECE_EVENTS = 16_384
# A truth value counts as a placeholder if this many events have it, and this share of all.
_FEWEST_PLACEHOLDERS = 20
_PLACEHOLDER_SHARE = 0.005


def _passed(piece: Chunk, flags: list[str] | None, kept: Mask | None = None) -> Mask | None:
    """Return the mask of the `kept` events whose flags are all true, or None for all events.

    Events that are not `kept` fail, whatever their flags hold.
    """
    passed = kept
    for name in flags or []:
        flag = piece[name]
        if flag.dtype.kind != "b":
            invalid = (flag != 0) & (flag != 1)
            if kept is not None:
                invalid = invalid & kept
            if invalid.any():
                raise InputError(
                    f"The flag {name!r} must be 0 or 1, but holds {flag[invalid][0]}. Compare it "
                    "with a number; or if it is a weight, give it as one."
                )
        flag = flag.astype(bool, copy=False)
        passed = flag if passed is None else passed & flag
    return passed


class Placement(NamedTuple):
    """The columns that place an event in a bin, at the truth or the reco level.

    `axes` give its coordinates. It is in no bin unless all the cuts in `where` and all the level's
    `flags` hold.
    """

    axes: list[str]
    flags: list[str] | None
    where: list[str] | None

    @classmethod
    def of(cls, source: Any, level: str) -> "Placement":
        """Return the placement that a source gives for the level "truth" or "reco"."""
        axes, flags = getattr(source, level), getattr(source, f"passed_{level}")
        return cls(axes or [], flags, source.where)

    def passed(self, piece: Chunk) -> Mask | None:
        return _passed(piece, self.flags, _passed(piece, self.where))


def bins_of(piece: Chunk, lookup: BinLookup, placement: Placement, notes: list[Finding]) -> Indices:
    """Return each event's bin, as `locate_events` does.

    An event with NaN fails, with a note. If flags say that it passed, it is refused instead.
    """
    columns, passed = [floats(piece[name]) for name in placement.axes], placement.passed(piece)
    for name, column in zip(placement.axes, columns, strict=True):
        missing = np.isnan(column)
        if missing.any() and (passed is None or (missing & passed).any()):
            if placement.flags:
                raise InputError(
                    f"{name!r} is missing or NaN in events that pass {placement.flags}."
                )
            note = finding(
                "missing_values",
                f"Events in which {name!r} is missing or NaN are taken not to have passed.",
            )
            if note not in notes:
                notes.append(note)
    return locate_events(lookup, columns, passed)


class _Reach:
    """Tracks where the events lie, to explain it if none is within the `reported` bins.

    `ends` is [lowest and highest, axis]. It is kept up only until an event is in range.
    """

    def __init__(
        self, lookup: BinLookup, placement: Placement, reported: BinLookup | None = None
    ) -> None:
        self.lookup, self.placement, self.any_inside = lookup, placement, False
        reported = reported or lookup
        self._bins = reported.bins
        # Whether each bin of `lookup` is in the reported range. The last is for failed events.
        self._inside = np.append(~reported.bins.outside[reported.merge_map(lookup.bins)], False)
        self.ends = np.full((2, len(placement.axes)), np.nan)

    def add(self, piece: Chunk, bins: Indices) -> None:
        self.any_inside = self.any_inside or bool(self._inside[bins].any())
        if not self.any_inside and (seen := bins < len(self.lookup.bins)).any():
            points = np.column_stack([floats(piece[name])[seen] for name in self.placement.axes])
            self.widen(points.min(axis=0), points.max(axis=0))

    def widen(self, low: Array, high: Array) -> None:
        self.ends[:] = np.fmin(self.ends[0], low), np.fmax(self.ends[1], high)

    def absence(self) -> str | None:
        """Return a message that says why no event is in range, or None if one is."""
        if self.any_inside:
            return None
        axes, flags, where = self.placement
        if np.isnan(self.ends).all():
            cuts = " and ".join(map(repr, [*(where or ()), *(flags or ())]))
            passing = f" and passes {cuts}" if cuts else ""
            return f"No event has {', '.join(map(repr, axes))}{passing}."
        ranges = "; ".join(
            f"{name!r} runs from {low:.6g} to {high:.6g}, its bins from {e[0]:g} to {e[-1]:g}"
            for name, low, high, e in zip(axes, *self.ends, self._bins.edges, strict=True)
        )
        return f"No event is in range: {ranges}. Check the units."


def weights_of(
    piece: Chunk, names: list[str] | None, start: Array | float, counted: Mask
) -> Array | float:
    """Return `start` times the weights in the columns `names`.

    Events that are not `counted` may have NaN or infinite weights, as unfilled branches do.
    """
    product = start
    for name in names or []:
        factor = floats(piece[name])
        if not (finite := np.isfinite(factor)).all():
            if (counted & ~finite).any():
                raise InputError(f"The weight {name!r} is missing, NaN or infinite in some events.")
            factor = np.where(finite, factor, 0)
        product = product * factor
    return product


def columns_of(source: RecoEvents) -> list[str]:
    """Return all the columns and expressions that a source names."""
    keys = ("truth", "reco", "passed_truth", "passed_reco", "where", "weight", "reco_weight")
    return [name for key in keys for name in getattr(source, key, None) or []]


class Piece:
    """The events of a chunk from `start` on, at most `_PIECE_EVENTS` of them.

    `located` caches their bins, so that fillers that differ only in their weights locate them once.
    """

    def __init__(self, chunk: Chunk, start: int, located: dict[Hashable, Any]) -> None:
        self.columns = {
            name: values[start : start + _PIECE_EVENTS] for name, values in chunk.items()
        }
        self._chunk, self._located = chunk, located

    def bins(self, reach: _Reach, notes: list[Finding]) -> Indices:
        """Return each event's bin in the lookup of `reach`, and let `reach` see the events."""
        lookup, placement = reach.lookup, reach.placement
        array_ids = (tuple(id(self._chunk[name]) for name in names or ()) for names in placement)
        key = (lookup, *array_ids)
        if key not in self._located:
            new_notes: list[Finding] = []
            self._located[key] = bins_of(self.columns, lookup, placement, new_notes), new_notes
        bins, remarks = self._located[key]
        notes += [note for note in remarks if note not in notes]
        reach.add(self.columns, bins)
        return np.asarray(bins)


class Filler(ABC):
    """Fills histograms from pieces of events, which must have its `columns`."""

    columns: list[str]

    def __init__(self, histograms: Sequence[Sums], reaches: Sequence[_Reach]) -> None:
        self._histograms, self._reaches = histograms, reaches
        self.notes: list[Finding] = []
        self.events = 0

    @abstractmethod
    def add(self, piece: Piece) -> None:
        """Add the events of one piece to the histograms."""

    def sums(self) -> dict[str, Any]:
        """Return all that `absorb` needs, as arrays and JSON data."""
        return {
            "cells": [histogram.cells for histogram in self._histograms],
            "reaches": [[reach.any_inside, reach.ends] for reach in self._reaches],
            "notes": self.notes,
            "events": self.events,
        }

    def absorb(self, sums: Mapping[str, Any]) -> None:
        """Add the `sums` of a filler that has the same bins and has seen other events."""
        for histogram, cells in zip(self._histograms, sums["cells"], strict=True):
            histogram.cells += cells
        for reach, (any_inside, ends) in zip(self._reaches, sums["reaches"], strict=True):
            reach.any_inside |= any_inside
            reach.widen(*ends)
        self.notes += [note for note in restored(sums["notes"]) if note not in self.notes]
        self.events += sums["events"]


class RecoFiller(Filler):
    """Fills one histogram at the reco level, as for data or a background."""

    def __init__(self, source: RecoEvents, lookup: BinLookup) -> None:
        self._source, self._lookup, self._sums = source, lookup, Sums(lookup)
        self.reach = _Reach(lookup, Placement.of(source, "reco"))
        if (count := len(source.reco or [])) != lookup.bins.n_axes:
            raise InputError(f"It names {count} columns for {lookup.bins.n_axes} reco axes.")
        self.columns = columns_of(source)
        super().__init__([self._sums], [self.reach])

    def add(self, piece: Piece) -> None:
        source, lookup = self._source, self._lookup
        bins = piece.bins(self.reach, self.notes)
        self._sums.add(
            [bins], weights_of(piece.columns, source.weight, source.scale, bins < len(lookup.bins))
        )

    def histogram(self) -> Histogram:
        return self._sums.histogram()


class SimulationFiller(Filler):
    """Fills the migration matrix, and the truth and reco histograms, of a simulation.

    `truth` has the bins to fill. They may be finer, and reach further, than the `reported` ones.
    """

    def __init__(
        self, source: SimulatedEvents, truth: BinLookup, reco: BinLookup, reported: BinLookup
    ) -> None:
        self._source, self._truth, self._reco = source, truth, reco
        self._pairs, self._reported = Sums(reco, truth), reported.bins
        reaches = [
            _Reach(truth, Placement.of(source, "truth"), reported),
            _Reach(reco, Placement.of(source, "reco")),
        ]
        # The pairs' weights include `reco_weight`. The generated events must be summed without it.
        self._generated = Sums(truth) if source.reco_weight else None
        self.columns = columns_of(source)
        super().__init__([sums for sums in (self._pairs, self._generated) if sums], reaches)

    def add(self, piece: Piece) -> None:
        source, truth, reco = self._source, self._truth, self._reco
        truth_bins, reco_bins = (piece.bins(reach, self.notes) for reach in self._reaches)
        reconstructed = reco_bins < len(reco.bins)
        self._note_placeholders(piece, reconstructed & (truth_bins < len(truth.bins)))
        weights = weights_of(
            piece.columns,
            source.weight,
            source.scale,
            reconstructed | (truth_bins < len(truth.bins)),
        )
        if self._generated is not None:
            self._generated.add([truth_bins], weights)
        self._pairs.add(
            [reco_bins, truth_bins],
            weights_of(piece.columns, source.reco_weight, weights, reconstructed),
        )

    def _note_placeholders(self, piece: Piece, with_both: Mask) -> None:
        """Warn if many events `with_both` levels have one and the same truth outside the range."""
        least = max(_FEWEST_PLACEHOLDERS, _PLACEHOLDER_SHARE * len(with_both))
        for name, edges in zip(self._source.truth, self._reported.edges, strict=True):
            column, span = piece.columns[name], edges[-1] - edges[0]
            outside = with_both & ((column < edges[0]) | (column > edges[-1]))
            if outside.sum() < least:
                continue
            values, counts = np.unique(column[outside], return_counts=True)
            value = values[counts.argmax()]
            if counts.max() < least:
                continue
            is_far = not edges[0] - span <= value <= edges[-1] + span
            # A value that is merely repeated is no suspect in a discrete variable.
            is_lone = value in (0, -1) and (column != np.round(column)).any()
            note = finding(
                "placeholder",
                f"Many reconstructed events have {name} = {value:g}, outside the truth range. If "
                "that is a placeholder, give `passed_truth`, so that they count as fakes.",
            )
            if (is_far or is_lone) and note not in self.notes:
                self.notes.append(note)

    def simulation(self) -> Simulation:
        for reach in self._reaches:
            if absence := reach.absence():
                raise InputError(f"{self._source.label}: {absence}")
        pairs, generated = self._pairs, self._generated
        truth = pairs.histogram(1) if generated is None else generated.histogram()
        return Simulation(pairs.matrix(), truth, pairs.histogram(0))


def fill(source: FileSource, fillers: Sequence[Filler], progress: Progress) -> None:
    """Give every event of the source to all the fillers, in one pass over the files."""
    for chunks in read_chunks(source, [filler.columns for filler in fillers]):
        sizes = [len(next(iter(chunk.values()))) for chunk in chunks]
        for start in range(0, max(sizes), _PIECE_EVENTS):
            located: dict[Hashable, Any] = {}
            for filler, chunk, size in zip(fillers, chunks, sizes, strict=True):
                if start < size:
                    filler.add(Piece(chunk, start, located))
        for filler, size in zip(fillers, sizes, strict=True):
            filler.events += size
        progress.advance(sizes[0])
