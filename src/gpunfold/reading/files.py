"""The files of a measurement and its variations, each read once."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from gpunfold.basics.progress import Progress
from gpunfold.config.sections.sources import (
    BinnedSource,
    EventSource,
    FileSource,
    HistogramSource,
    RecoSource,
)
from gpunfold.errors import InputError
from gpunfold.formats import binned
from gpunfold.formats.events.filling import Filler, RecoFiller, SimulationFiller, fill
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.assembly.simulation import Simulation
from gpunfold.reading.file_sums import new_filler, of_file, sums_key, table_of

# Larger matrices are read again rather than held.
_LARGEST_KEPT = 1_000_000
# From a file's name to the sums that other jobs have filled, by their key.
StoredSums = Callable[[str], Mapping[str, Any]]


def _contents_of(source: BinnedSource) -> Hashable:
    return type(source), repr({k: own for k, own in source if k not in ("scale", "uncertainty")})


class Files:
    """Of the `expected` sources, all that use one event list are filled in one pass over it.

    What is `stored` of a file is not filled again.
    """

    def __init__(
        self, expected: Iterable[FileSource] = (), stored: StoredSums | None = None
    ) -> None:
        self._stored = stored or (lambda file: {})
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
        filler: RecoFiller = self._filled(source, RecoSource, [reco])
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
        filler: SimulationFiller = self._filled(source, EventSource, [truth, reco, reported])
        notes += filler.notes
        return filler.simulation()

    def _filled(self, source: FileSource, kind: type[FileSource], lookups: list[BinLookup]) -> Any:
        def fill_together(sources: list[FileSource]) -> None:
            wanted = {
                key: s for s in sources if (key := sums_key(s, lookups)) not in self._contents
            }
            fillers = self._summed(list(wanted.values()), lookups)
            self._contents |= dict(zip(wanted, fillers, strict=True))

        if (own := sums_key(source, lookups)) in self._contents:
            return self._contents[own]
        alike = [
            s for s in self._expected if isinstance(s, kind) and table_of(s) == table_of(source)
        ]
        name = source.source[0]
        stored = self._stored(name)
        if sums_key(of_file(source, name), lookups) in stored:  # and so needs no pass to join
            alike = [s for s in alike if sums_key(of_file(s, name), lookups) in stored]
        if any(other != source for other in alike):
            try:
                fill_together([source, *alike])
            except InputError:
                # Then each is read alone, so that the message names the one at fault.
                failed = set(map(id, alike))
                self._expected = [other for other in self._expected if id(other) not in failed]
        if own not in self._contents:
            fill_together([source])
        return self._contents[own]

    def _summed(self, sources: list[FileSource], lookups: list[BinLookup]) -> list[Filler]:
        """File by file, so that the rounding is the same whichever job has filled each."""
        first, totals = sources[0], [new_filler(source, lookups) for source in sources]
        with Progress(f"Reading {first.label}", "events") as progress:
            for number, file in enumerate(first.source):
                stored, missing = self._stored(file), []
                for source, total in zip(sources, totals, strict=True):
                    if (key := sums_key(part := of_file(source, file), lookups)) in stored:
                        total.absorb(stored[key])
                    else:
                        missing.append((total, new_filler(part, lookups) if number else total))
                if missing:
                    fill(of_file(first, file), [own for _, own in missing], progress)
                else:
                    progress.advance(totals[0].events - progress.done)
                for total, own in missing if number else ():
                    total.absorb(own.sums())
        if not totals[0].events:
            raise InputError("It holds no events.")
        return totals
