"""Event lists to histograms, in memory that does not grow with their length."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gpunfold.arrays import Array, Indices, Mask, floats
from gpunfold.errors import InputError
from gpunfold.formats.event_files import Chunk, read_chunks
from gpunfold.formats.sources import FileSource, RecoEvents, SimulatedEvents
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.filling import Sums, locate_events
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.simulation import Simulation
from gpunfold.progress import Progress

# Pieces that stay in the processor's cache through all the steps.
_PIECE = 16_384


def _passed(piece: Chunk, flags: list[str] | None) -> Mask | None:
    passed = None
    for name in flags or []:
        flag = piece[name]
        if flag.dtype.kind != "b" and (odd := (flag != 0) & (flag != 1)).any():
            raise InputError(f"The flag {name!r} must be 0 or 1, but holds {flag[odd][0]}.")
        flag = flag.astype(bool, copy=False)
        passed = flag if passed is None else passed & flag
    return passed


def bins_of(
    piece: Chunk, lookup: BinLookup, names: list[str], flags: list[str] | None, notes: list[str]
) -> Indices:
    columns, passed = [floats(piece[name]) for name in names], _passed(piece, flags)
    for name, column in zip(names, columns, strict=True):
        if (missing := np.isnan(column)).any():
            if passed is not None and (missing & passed).any():
                raise InputError(f"{name!r} is missing or NaN in events that pass {flags}.")
            note = f"Events in which {name!r} is missing or NaN are taken not to have passed."
            notes += [note] * (passed is None and note not in notes)
    return locate_events(lookup, columns, passed)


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
    keys = ("truth", "reco", "passed_truth", "passed_reco", "weight", "reco_weight")
    return [name for key in keys for name in getattr(source, key, None) or []]


class Piece:
    """Some events of a chunk. Fillers that differ only in their weights share their `located`."""

    def __init__(self, chunk: Chunk, start: int, located: dict[Hashable, Any]) -> None:
        self.columns = {name: values[start : start + _PIECE] for name, values in chunk.items()}
        self._chunk, self._located = chunk, located

    def bins(
        self, lookup: BinLookup, names: list[str], flags: list[str] | None, notes: list[str]
    ) -> Indices:
        arrays = (id(self._chunk[name]) for name in (*names, *(flags or ())))
        if (key := (lookup, len(names), *arrays)) not in self._located:
            own: list[str] = []
            self._located[key] = bins_of(self.columns, lookup, names, flags, own), own
        notes += [note for note in self._located[key][1] if note not in notes]
        return np.asarray(self._located[key][0])


class RecoFiller:
    def __init__(self, source: RecoEvents, lookup: BinLookup) -> None:
        self._source, self._lookup, self._sums = source, lookup, Sums(lookup)
        self._axes = source.reco or []
        if len(self._axes) != lookup.bins.n_axes:
            raise InputError(
                f"It names {len(self._axes)} columns for {lookup.bins.n_axes} reco axes."
            )
        self.columns = columns_of(source)
        self.notes: list[str] = []

    def add(self, piece: Piece) -> None:
        source, lookup = self._source, self._lookup
        bins = piece.bins(lookup, self._axes, source.passed_reco, self.notes)
        self._sums.add(
            [bins], weights_of(piece.columns, source.weight, source.scale, bins < len(lookup.bins))
        )

    def histogram(self) -> Histogram:
        return self._sums.histogram()


class SimulationFiller:
    def __init__(self, source: SimulatedEvents, truth: BinLookup, reco: BinLookup) -> None:
        self._source, self._truth, self._reco = source, truth, reco
        self._pairs = Sums(reco, truth)
        self._generated = Sums(truth) if source.reco_weight else None
        self.columns = columns_of(source)
        self.notes: list[str] = []

    def add(self, piece: Piece) -> None:
        source, truth, reco = self._source, self._truth, self._reco
        truth_bins = piece.bins(truth, source.truth, source.passed_truth, self.notes)
        reco_bins = piece.bins(reco, source.reco or [], source.passed_reco, self.notes)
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
        pairs, generated = self._pairs, self._generated
        truth = pairs.histogram(1) if generated is None else generated.histogram()
        return Simulation(pairs.matrix(), truth, pairs.histogram(0))


def fill(source: FileSource, fillers: Sequence[RecoFiller | SimulationFiller]) -> None:
    """All in one pass over the files."""
    with Progress(f"Reading {source.label}", "events") as progress:
        for chunks in read_chunks(source, [filler.columns for filler in fillers]):
            sizes = [len(next(iter(chunk.values()))) for chunk in chunks]
            for start in range(0, max(sizes), _PIECE):
                located: dict[Hashable, Any] = {}
                for filler, chunk, size in zip(fillers, chunks, sizes, strict=True):
                    if start < size:
                        filler.add(Piece(chunk, start, located))
            progress.advance(sizes[0])
        if not progress.done:
            raise InputError("It holds no events.")
