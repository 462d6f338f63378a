"""The sums of one file of an event list, which a job of its own can fill."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from gpunfold.basics.progress import Progress
from gpunfold.config.sections.binning import Axis, Binnings, configured_bins
from gpunfold.config.sections.inputs import Setup
from gpunfold.config.sections.sources import (
    BackgroundSource,
    EventSource,
    FileSource,
    RecoSource,
    sources_in,
)
from gpunfold.formats.events.filling import Filler, RecoFiller, SimulationFiller, fill
from gpunfold.histograms.lookup import BinLookup
from gpunfold.histograms.refining import finer_lookup

Request = dict[str, Any]
_KINDS: dict[str, Any] = {own.__name__: own for own in (EventSource, RecoSource, BackgroundSource)}


def of_file(source: FileSource, file: str) -> FileSource:
    return source.model_copy(update={"source": [file]})


def table_of(source: FileSource) -> tuple[Any, ...]:
    """Sources with the same can be read in one pass."""
    spelling = source.delimiter, source.decimal, source.encoding
    return (*source.source, source.object, *spelling, source.strict)


def sums_key(source: FileSource, lookups: Sequence[BinLookup]) -> str:
    """Stored sums are used only for the very same source and bins."""
    bins = b"".join(lookup.bins.low.tobytes() + lookup.bins.high.tobytes() for lookup in lookups)
    return hashlib.sha256(source.model_dump_json().encode() + bins).hexdigest()


def new_filler(source: FileSource, lookups: Sequence[BinLookup]) -> Filler:
    if isinstance(source, EventSource):
        return SimulationFiller(source, *lookups)
    assert isinstance(source, RecoSource)
    return RecoFiller(source, *lookups)


def requests(setups: Iterable[Setup], binning: Binnings) -> Iterator[tuple[str, Request]]:
    """For each file of the lists that have several, if the config gives their bins."""
    for inputs in (own for setup in setups for own in setup.values()):
        bins = inputs.bins(binning).plain()
        for source in sources_in(inputs):
            simulated = isinstance(source, EventSource)
            sides = ("truth", "reco") if simulated else ("reco",)
            if source.is_events and len(source.source) > 1 and all(side in bins for side in sides):
                plain = {key: own for key, own in source.plain().items() if key != "source"}
                request = {"kind": type(source).__name__, "source": plain}
                request["binning"] = {side: bins[side] for side in sides}
                yield from ((file, request) for file in source.source)


def filled(file: str, wanted: Sequence[Request]) -> dict[str, Mapping[str, Any]]:
    """The sums of each request, by their key."""

    passes: dict[tuple[Any, ...], tuple[FileSource, dict[str, Filler]]] = {}
    known: dict[str, list[BinLookup]] = {}
    for request in wanted:
        source = _KINDS[request["kind"]](source=[file], **request["source"])
        # Fillers that share their lookups locate each event once.
        if (spelling := repr(request["binning"])) not in known:
            binning = Binnings.model_validate(request["binning"])
            known[spelling] = [reco := _configured_lookup(binning.reco)]
            if binning.truth is not None:
                truth = _configured_lookup(binning.truth)
                known[spelling] = [finer_lookup(truth, len(reco.bins)), reco, truth]
        fillers = passes.setdefault(table_of(source), (source, {}))[1]
        fillers[sums_key(source, known[spelling])] = new_filler(source, known[spelling])
    with Progress(f"Reading {file}", "events") as progress:
        for source, fillers in passes.values():
            fill(source, list(fillers.values()), progress)
    return {key: own.sums() for _, fillers in passes.values() for key, own in fillers.items()}


def _configured_lookup(axes: Sequence[Axis] | None) -> BinLookup:
    """Return the lookup that `AxisPlacement` makes of the same configured axes."""
    bins = configured_bins(axes)
    assert bins is not None
    return BinLookup(bins.inside.sorted())
