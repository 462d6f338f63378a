"""Event lists to histograms, in memory that does not grow with their length."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats
from gpunfold.basics.progress import Progress
from gpunfold.errors import InputError
from gpunfold.formats.events.chunks import read_chunks
from gpunfold.formats.events.columns import Chunk
from gpunfold.formats.sources import FileSource, RecoEvents, SimulatedEvents
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.filling import Sums, locate_events
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.assembly.simulation import Simulation

# Pieces that stay in the processor's cache through all the steps.
_PIECE = 16_384


def _passed(piece: Chunk, flags: list[str] | None, kept: Mask | None = None) -> Mask | None:
    """Events that are not `kept` fail, whatever their flags hold."""
    passed = kept
    for name in flags or []:
        flag = piece[name]
        if flag.dtype.kind != "b":
            odd = (flag != 0) & (flag != 1)
            if (odd := odd if kept is None else odd & kept).any():
                raise InputError(
                    f"The flag {name!r} must be 0 or 1, but holds {flag[odd][0]}. Compare it with "
                    "a number; or if it is a weight, give it as one."
                )
        flag = flag.astype(bool, copy=False)
        passed = flag if passed is None else passed & flag
    return passed


class Placement(NamedTuple):
    """The `axes` of the events `where` all cuts hold. Those with a false flag are not seen."""

    axes: list[str]
    flags: list[str] | None
    where: list[str] | None

    @classmethod
    def of(cls, source: Any, level: str) -> "Placement":
        axes, flags = getattr(source, level), getattr(source, f"passed_{level}")
        return cls(axes or [], flags, source.where)

    def passed(self, piece: Chunk) -> Mask | None:
        return _passed(piece, self.flags, _passed(piece, self.where))


def bins_of(piece: Chunk, lookup: BinLookup, placement: Placement, notes: list[str]) -> Indices:
    columns, passed = [floats(piece[name]) for name in placement.axes], placement.passed(piece)
    for name, column in zip(placement.axes, columns, strict=True):
        missing = np.isnan(column)
        if missing.any() and (passed is None or (missing & passed).any()):
            if placement.flags:
                raise InputError(
                    f"{name!r} is missing or NaN in events that pass {placement.flags}."
                )
            note = f"Events in which {name!r} is missing or NaN are taken not to have passed."
            notes += [note] * (note not in notes)
    return locate_events(lookup, columns, passed)


class _Reach:
    """Where the events lie, for as long as none is within the `reported` bins."""

    def __init__(
        self, lookup: BinLookup, placement: Placement, reported: BinLookup | None = None
    ) -> None:
        self.lookup, self.placement, self.any_inside = lookup, placement, False
        self._bins = (own := reported or lookup).bins
        self._inside = np.append(~own.bins.outside[own.merge_map(lookup.bins)], False)
        self.ends = np.full((2, len(placement.axes)), np.nan)

    def add(self, piece: Chunk, bins: Indices) -> None:
        self.any_inside = self.any_inside or bool(self._inside[bins].any())
        if not self.any_inside and (seen := bins < len(self.lookup.bins)).any():
            points = np.column_stack([floats(piece[name])[seen] for name in self.placement.axes])
            self.widen(points.min(axis=0), points.max(axis=0))

    def widen(self, low: Array, high: Array) -> None:
        self.ends[:] = np.fmin(self.ends[0], low), np.fmax(self.ends[1], high)

    def absence(self) -> str | None:
        if self.any_inside:
            return None
        axes, flags, where = self.placement
        if np.isnan(self.ends).all():
            cuts = " and ".join(map(repr, [*(where or ()), *(flags or ())]))
            return f"No event has {', '.join(map(repr, axes))}{f' and passes {cuts}' * bool(cuts)}."
        ranges = "; ".join(
            f"{name!r} runs from {low:.6g} to {high:.6g}, its bins from {e[0]:g} to {e[-1]:g}"
            for name, low, high, e in zip(axes, *self.ends, self._bins.edges, strict=True)
        )
        return f"No event is in range: {ranges}. Check the units."


def weights_of(
    piece: Chunk, names: list[str] | None, start: Array | float, counted: Mask
) -> Array | float:
    """Events that are not `counted` may have any weight, as unfilled branches do."""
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
    keys = ("truth", "reco", "passed_truth", "passed_reco", "where", "weight", "reco_weight")
    return [name for key in keys for name in getattr(source, key, None) or []]


class Piece:
    """Some events of a chunk. Fillers that differ only in their weights share their `located`."""

    def __init__(self, chunk: Chunk, start: int, located: dict[Hashable, Any]) -> None:
        self.columns = {name: values[start : start + _PIECE] for name, values in chunk.items()}
        self._chunk, self._located = chunk, located

    def bins(self, reach: _Reach, notes: list[str]) -> Indices:
        lookup, placement = reach.lookup, reach.placement
        arrays = (tuple(id(self._chunk[name]) for name in names or ()) for names in placement)
        if (key := (lookup, *arrays)) not in self._located:
            own: list[str] = []
            self._located[key] = bins_of(self.columns, lookup, placement, own), own
        notes += [note for note in self._located[key][1] if note not in notes]
        reach.add(self.columns, self._located[key][0])
        return np.asarray(self._located[key][0])


class Filler(ABC):
    """The `columns` that it needs, and what it has found in them."""

    columns: list[str]

    def __init__(self, histograms: Sequence[Sums], reaches: Sequence[_Reach]) -> None:
        self._histograms, self._reaches = histograms, reaches
        self.notes: list[str] = []
        self.events = 0

    @abstractmethod
    def add(self, piece: Piece) -> None: ...

    def sums(self) -> dict[str, Any]:
        """All that `absorb` needs, as arrays and JSON data."""
        return {
            "cells": [own.cells for own in self._histograms],
            "reaches": [[own.any_inside, own.ends] for own in self._reaches],
            "notes": self.notes,
            "events": self.events,
        }

    def absorb(self, sums: Mapping[str, Any]) -> None:
        """Add the events that a like filler has had."""
        for own, cells in zip(self._histograms, sums["cells"], strict=True):
            own.cells += cells
        for reach, (any_inside, ends) in zip(self._reaches, sums["reaches"], strict=True):
            reach.any_inside |= any_inside
            reach.widen(*ends)
        self.notes += [note for note in sums["notes"] if note not in self.notes]
        self.events += sums["events"]


class RecoFiller(Filler):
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
    def __init__(
        self, source: SimulatedEvents, truth: BinLookup, reco: BinLookup, reported: BinLookup
    ) -> None:
        self._source, self._truth, self._reco = source, truth, reco
        self._pairs = Sums(reco, truth)
        reaches = [
            _Reach(truth, Placement.of(source, "truth"), reported),
            _Reach(reco, Placement.of(source, "reco")),
        ]
        self._generated = Sums(truth) if source.reco_weight else None
        self.columns = columns_of(source)
        super().__init__([own for own in (self._pairs, self._generated) if own], reaches)

    def add(self, piece: Piece) -> None:
        source, truth, reco = self._source, self._truth, self._reco
        truth_bins, reco_bins = (piece.bins(reach, self.notes) for reach in self._reaches)
        found = reco_bins < len(reco.bins)
        weights = weights_of(
            piece.columns, source.weight, source.scale, found | (truth_bins < len(truth.bins))
        )
        if self._generated is not None:
            self._generated.add([truth_bins], weights)
        self._pairs.add(
            [reco_bins, truth_bins], weights_of(piece.columns, source.reco_weight, weights, found)
        )

    def simulation(self) -> Simulation:
        for reach in self._reaches:
            if absence := reach.absence():
                raise InputError(f"{self._source.label}: {absence}")
        pairs, generated = self._pairs, self._generated
        truth = pairs.histogram(1) if generated is None else generated.histogram()
        return Simulation(pairs.matrix(), truth, pairs.histogram(0))


def fill(source: FileSource, fillers: Sequence[Filler], progress: Progress) -> None:
    """All in one pass over the files."""
    for chunks in read_chunks(source, [filler.columns for filler in fillers]):
        sizes = [len(next(iter(chunk.values()))) for chunk in chunks]
        for start in range(0, max(sizes), _PIECE):
            located: dict[Hashable, Any] = {}
            for filler, chunk, size in zip(fillers, chunks, sizes, strict=True):
                if start < size:
                    filler.add(Piece(chunk, start, located))
        for filler, size in zip(fillers, sizes, strict=True):
            filler.events += size
        progress.advance(sizes[0])
