"""The files of a measurement and its variations, each read once."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from gpunfold.config.sources import (
    BinnedSource,
    EventSource,
    FileSource,
    HistogramSource,
    RecoSource,
)
from gpunfold.errors import InputError
from gpunfold.formats import binned
from gpunfold.formats.events import RecoFiller, SimulationFiller, fill
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.simulation import Simulation

# Larger matrices are read again rather than held.
_LARGEST_KEPT = 1_000_000


def _table(source: FileSource) -> Hashable:
    spelling = source.delimiter, source.decimal, source.encoding
    return (*source.source, source.object, *spelling, source.strict)


def _contents_of(source: BinnedSource) -> Hashable:
    return type(source), repr({k: own for k, own in source if k not in ("scale", "uncertainty")})


class Files:
    """Of the `expected` sources, all that use one event list are filled in one pass over it."""

    def __init__(self, expected: Iterable[FileSource] = ()) -> None:
        self._expected = [source for source in expected if source.is_events]
        self._contents: dict[Hashable, Any] = {}
        # Whether further histograms are kept, which those of universes must not be.
        self.keeps = True

    def histogram(
        self, source: HistogramSource, notes: list[str], may_be_zero: bool = False
    ) -> Histogram:
        key, own = (_contents_of(source), may_be_zero), list[str]()
        found: tuple[Histogram, list[str]] = self._contents.get(key) or (
            binned.read_histogram(source, own, may_be_zero),
            own,
        )
        if self.keeps:
            self._contents[key] = found
        notes += found[1]
        return found[0]

    def matrix(
        self, source: BinnedSource, notes: list[str], truth_axis: str | list[str] | None = None
    ) -> Matrix:
        key, own = _contents_of(source), list[str]()
        found: tuple[Matrix, list[str]] = self._contents.get(key) or (
            binned.read_matrix(source, truth_axis, own),
            own,
        )
        if self.keeps and found[0].values.size <= _LARGEST_KEPT:
            self._contents[key] = found
        notes += found[1]
        return found[0]

    def reco_events(
        self, source: RecoSource, reco: BinLookup, notes: list[str], may_be_zero: bool
    ) -> Histogram:
        filler: RecoFiller = self._filled(source, RecoSource, RecoFiller, [reco])
        if absence := filler.reach.absence():
            if not may_be_zero:
                raise InputError(f"{source.label}: {absence}")
            notes.append(f"{source.label}: {absence}")
        notes += filler.notes
        return filler.histogram()

    def simulated_events(
        self,
        source: EventSource,
        truth: BinLookup,
        reco: BinLookup,
        reported: BinLookup,
        notes: list[str],
    ) -> Simulation:
        filler: SimulationFiller = self._filled(
            source, EventSource, SimulationFiller, [truth, reco, reported]
        )
        notes += filler.notes
        return filler.simulation()

    def _filled(
        self,
        source: FileSource,
        kind: type[FileSource],
        make: Callable[..., Any],
        lookups: list[BinLookup],
    ) -> Any:
        bins = tuple(lookup.bins.low.tobytes() + lookup.bins.high.tobytes() for lookup in lookups)

        def key(other: FileSource) -> Hashable:
            return other.model_dump_json(), bins

        def fill_together(sources: list[FileSource]) -> None:
            fillers = {key(s): make(s, *lookups) for s in sources if key(s) not in self._contents}
            fill(source, list(fillers.values()))
            self._contents |= fillers

        if key(source) in self._contents:
            return self._contents[key(source)]
        alike = [s for s in self._expected if isinstance(s, kind) and _table(s) == _table(source)]
        if any(key(s) != key(source) for s in alike):
            try:
                fill_together([source, *alike])
            except (
                InputError
            ):  # then each is read alone, so that the message names the one at fault
                failed = set(map(id, alike))
                self._expected = [other for other in self._expected if id(other) not in failed]
        if key(source) not in self._contents:
            fill_together([source])
        return self._contents[key(source)]
