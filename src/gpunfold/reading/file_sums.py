"""Filling one file of an event list into histograms, so that each file can have its own job.

The planner lists the `requests` for each file. A job stores the sums of weights that `filled`
returns, and `Files` adds up those of all files.
"""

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

# What to fill from a file, as JSON: a source's "kind", its options ("source") and the "binning".
Request = dict[str, Any]
_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (EventSource, RecoSource, BackgroundSource)
}


def restricted_to(source: FileSource, file: str) -> FileSource:
    """Return a copy of the source that reads only this one of its files."""
    return source.model_copy(update={"source": [file]})


def table_key(source: FileSource) -> tuple[Any, ...]:
    """Return what identifies a source's table. Sources with equal keys can be read in one pass."""
    text_format = source.delimiter, source.decimal, source.encoding
    return (*source.source, source.object, *text_format, source.strict)


def sums_key(source: FileSource, lookups: Sequence[BinLookup]) -> str:
    """Return the key of stored sums, which serve only the very same source and bins."""
    bins = b"".join(lookup.bins.low.tobytes() + lookup.bins.high.tobytes() for lookup in lookups)
    return hashlib.sha256(source.model_dump_json().encode() + bins).hexdigest()


def new_filler(source: FileSource, lookups: Sequence[BinLookup]) -> Filler:
    """Return empty histograms for a source's events.

    The `lookups` of a simulation are its finer truth, reco and reported truth bins. Data and
    backgrounds have only the reco bins.
    """
    if isinstance(source, EventSource):
        return SimulationFiller(source, *lookups)
    assert isinstance(source, RecoSource)
    return RecoFiller(source, *lookups)


def requests(setups: Iterable[Setup], binning: Binnings) -> Iterator[tuple[str, Request]]:
    """Yield (file, request) for each file of the event lists that have several.

    A list is left out unless the config gives its bins.
    """
    for setup in setups:
        for inputs in setup.values():
            bins = inputs.bins(binning).plain()
            for source in sources_in(inputs):
                if (request := _request_for(source, bins)) is not None:
                    yield from ((file, request) for file in source.source)


def _request_for(source: FileSource, bins: Mapping[str, Any]) -> Request | None:
    if not source.is_events or len(source.source) <= 1:
        return None
    sides = ("truth", "reco") if isinstance(source, EventSource) else ("reco",)
    if not all(side in bins for side in sides):
        return None
    return {
        "kind": type(source).__name__,
        "source": {key: value for key, value in source.plain().items() if key != "source"},
        "binning": {side: bins[side] for side in sides},
    }


def filled(file: str, wanted: Sequence[Request]) -> dict[str, Mapping[str, Any]]:
    """Fill the requests from one file, and return the sums of each by its `sums_key`."""
    # For each table of the file: a source that reads it, and all the fillers of that one pass.
    passes: dict[tuple[Any, ...], tuple[FileSource, dict[str, Filler]]] = {}
    # Fillers that share their lookups locate each event once.
    lookups_by_binning: dict[str, list[BinLookup]] = {}
    for request in wanted:
        source = _KINDS[request["kind"]](source=[file], **request["source"])
        binning_key = repr(request["binning"])
        if binning_key not in lookups_by_binning:
            lookups_by_binning[binning_key] = _lookups(Binnings.model_validate(request["binning"]))
        lookups = lookups_by_binning[binning_key]
        _, fillers = passes.setdefault(table_key(source), (source, {}))
        fillers[sums_key(source, lookups)] = new_filler(source, lookups)
    with Progress(f"Reading {file}", "events") as progress:
        for source, fillers in passes.values():
            fill(source, list(fillers.values()), progress)
    return {key: filler.sums() for _, fillers in passes.values() for key, filler in fillers.items()}


def _lookups(binning: Binnings) -> list[BinLookup]:
    """Return the lookups that `new_filler` takes. Only a simulation's request has truth bins."""
    reco = _configured_lookup(binning.reco)
    if binning.truth is None:
        return [reco]
    truth = _configured_lookup(binning.truth)
    return [finer_lookup(truth, len(reco.bins)), reco, truth]


def _configured_lookup(axes: Sequence[Axis] | None) -> BinLookup:
    """Return the lookup that `AxisPlacement` makes of the same configured axes."""
    bins = configured_bins(axes)
    assert bins is not None
    return BinLookup(bins.inside.sorted())
