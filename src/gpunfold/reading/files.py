"""The files of a measurement and its variations, each read once."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from gpunfold.basics.findings import Finding, finding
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
from gpunfold.reading.file_sums import new_filler, restricted_to, sums_key, table_key

# A matrix with more cells than this is read again rather than held in memory.
_LARGEST_KEPT = 1_000_000
# Takes a file's name, and returns the sums that other jobs have filled from it, by `sums_key`.
StoredSums = Callable[[str], Mapping[str, Any]]


def _contents_key(source: BinnedSource) -> Hashable:
    """Return a key that ignores the options which apply only after the file is read."""
    options = {name: value for name, value in source if name not in ("scale", "uncertainty")}
    return type(source), repr(options)


class Files:
    """A reader of histograms, matrices and event lists that remembers what it has read.

    `expected` are the sources that will be asked for. All of them that use one event list are
    filled in one pass over it. Sums that are `stored` for a file are not filled again.
    """

    def __init__(
        self, expected: Iterable[FileSource] = (), stored: StoredSums | None = None
    ) -> None:
        self._stored = stored or (lambda file: {})
        self._expected = [source for source in expected if source.is_events]
        # Histograms and matrices are kept with the notes that reading them gave.
        self._histograms: dict[Hashable, tuple[Histogram, list[Finding]]] = {}
        self._matrices: dict[Hashable, tuple[Matrix, list[Finding]]] = {}
        self._fillers: dict[str, Filler] = {}
        # Whether further histograms and matrices are kept. Those of universes must not be.
        self.keeps = True

    def histogram(
        self, source: HistogramSource, notes: list[Finding], may_be_zero: bool = False
    ) -> Histogram:
        """Return a histogram as its file has it, before `scale` is applied."""
        key = _contents_key(source), may_be_zero
        if key in self._histograms:
            histogram, file_notes = self._histograms[key]
        else:
            file_notes = []
            histogram = binned.read_histogram(source, file_notes, may_be_zero)
            if self.keeps:
                self._histograms[key] = histogram, file_notes
        notes += file_notes
        return histogram

    def matrix(
        self, source: BinnedSource, notes: list[Finding], truth_axis: str | list[str] | None = None
    ) -> Matrix:
        """Return a matrix on the bins of its file, before `scale` is applied."""
        key = _contents_key(source)
        if key in self._matrices:
            matrix, file_notes = self._matrices[key]
        else:
            file_notes = []
            matrix = binned.read_matrix(source, truth_axis, file_notes)
            if self.keeps and matrix.values.size <= _LARGEST_KEPT:
                self._matrices[key] = matrix, file_notes
        notes += file_notes
        return matrix

    def reco_events(
        self, source: RecoSource, reco: BinLookup, notes: list[Finding], may_be_zero: bool
    ) -> Histogram:
        """Return the reco histogram of an event list of data or of a background."""
        filler: RecoFiller = self._filled(source, RecoSource, [reco])
        if absence := filler.reach.absence():
            if not may_be_zero:
                raise InputError(f"{source.label}: {absence}")
            notes.append(finding("no_events", f"{source.label}: {absence}"))
        notes += filler.notes
        return filler.histogram()

    def simulated_events(
        self,
        source: EventSource,
        truth: BinLookup,
        reco: BinLookup,
        reported: BinLookup,
        notes: list[Finding],
    ) -> Simulation:
        """Return the migration and spectra of simulated events, on `truth` and `reco` bins.

        `truth` may be finer than the `reported` truth bins.
        """
        filler: SimulationFiller = self._filled(source, EventSource, [truth, reco, reported])
        notes += filler.notes
        return filler.simulation()

    def _filled(self, source: FileSource, kind: type[FileSource], lookups: list[BinLookup]) -> Any:
        """Return a source's filler, with all its events. Others of its `kind` share the pass."""
        key = sums_key(source, lookups)
        if key in self._fillers:
            return self._fillers[key]
        companions = self._companions(source, kind, lookups)
        if any(other != source for other in companions):
            try:
                self._fill_together([source, *companions], lookups)
            except InputError:
                # Then each is read alone, so that the message names the one at fault.
                failed = set(map(id, companions))
                self._expected = [other for other in self._expected if id(other) not in failed]
        if key not in self._fillers:
            self._fill_together([source], lookups)
        return self._fillers[key]

    def _companions(
        self, source: FileSource, kind: type[FileSource], lookups: list[BinLookup]
    ) -> list[FileSource]:
        """Return the expected sources to fill along with `source`, which may be among them."""
        same_table = [
            other
            for other in self._expected
            if isinstance(other, kind) and table_key(other) == table_key(source)
        ]
        first_file = source.source[0]
        stored = self._stored(first_file)

        def is_stored(candidate: FileSource) -> bool:
            return sums_key(restricted_to(candidate, first_file), lookups) in stored

        if is_stored(source):  # then there is no pass over the events that others could join
            return [other for other in same_table if is_stored(other)]
        return same_table

    def _fill_together(self, sources: list[FileSource], lookups: list[BinLookup]) -> None:
        """Fill and keep those of the sources that have not been filled yet."""
        by_key = {sums_key(source, lookups): source for source in sources}
        unfilled = {key: source for key, source in by_key.items() if key not in self._fillers}
        fillers = self._summed(list(unfilled.values()), lookups)
        self._fillers |= dict(zip(unfilled, fillers, strict=True))

    def _summed(self, sources: list[FileSource], lookups: list[BinLookup]) -> list[Filler]:
        """Return a filler for each source, with the events of all files of their common table.

        The sums are added file by file, so that the rounding is the same whichever job has filled
        each file. Only the first file is filled straight into the totals.
        """
        table = sources[0]
        totals = [new_filler(source, lookups) for source in sources]
        with Progress(f"Reading {table.label}", "events") as progress:
            for number, file in enumerate(table.source):
                stored = self._stored(file)
                # For each source without stored sums: its total, and the filler of this file.
                missing: list[tuple[Filler, Filler]] = []
                for source, total in zip(sources, totals, strict=True):
                    part = restricted_to(source, file)
                    if (key := sums_key(part, lookups)) in stored:
                        total.absorb(stored[key])
                    else:
                        missing.append((total, total if number == 0 else new_filler(part, lookups)))
                if missing:
                    fill(restricted_to(table, file), [filler for _, filler in missing], progress)
                else:
                    progress.advance(totals[0].events - progress.done)
                if number > 0:
                    for total, filler in missing:
                        total.absorb(filler.sums())
        if not totals[0].events:
            raise InputError("It holds no events.")
        return totals
