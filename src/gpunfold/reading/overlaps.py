"""The events that analyses share, where they read the same event lists."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from gpunfold.config.sections.inputs import Setup
from gpunfold.config.sections.sources import EventSource, FileSource, RecoSource
from gpunfold.errors import located
from gpunfold.formats.events.shared_events import EventCells, shared_sums
from gpunfold.inference.joint.shared_events import Overlap, Sample
from gpunfold.model.measurement import Measurement
from gpunfold.model.source_names import DATA, SIMULATION


@dataclass(frozen=True, eq=False)
class EventList:
    """An event list, and the `sample` that it is read as: whose data, simulation or background."""

    sample: Sample
    source: RecoSource | EventSource

    def plain(self) -> dict[str, Any]:
        """Return the JSON for a job's settings, which `of` reads back."""
        return {"sample": list(self.sample), "source": self.source.plain()}

    @classmethod
    def of(cls, plain: Mapping[str, Any]) -> "EventList":
        sample = Sample(*plain["sample"])
        kind = EventSource if sample.source == SIMULATION else RecoSource
        return cls(sample, kind(**plain["source"]))


def _event_lists(analysis: str, setup: Setup) -> Iterator[EventList]:
    for channel, inputs in setup.items():
        sources = {DATA: inputs.data, SIMULATION: inputs.mc_events, **inputs.backgrounds}
        for name, source in sources.items():
            if source is not None and source.is_events:
                yield EventList(Sample(analysis, channel, name), _without_extras(source))


def _without_extras(source: FileSource) -> RecoSource | EventSource:
    """Drop the options that only a background has, such as its uncertainty."""
    if isinstance(source, EventSource):
        return source
    options = source.plain().items()
    return RecoSource(**{key: value for key, value in options if key in RecoSource.model_fields})


def _common_files(first: EventList, second: EventList) -> list[str]:
    """Return the files from which two analyses read the same tree or table in the same role."""
    one, other = first.sample, second.sample
    objects = {first.source.object, second.source.object} - {None}
    if one.analysis == other.analysis or one.source != other.source or len(objects) > 1:
        return []
    return [file for file in first.source.source if file in second.source.source]


def shared_lists(setups: Mapping[str, Setup]) -> list[EventList]:
    """Return the event lists that have a file in common with a list of another analysis."""
    lists = [entry for name, setup in setups.items() for entry in _event_lists(name, setup)]
    return [entry for entry in lists if any(_common_files(entry, other) for other in lists)]


def read_overlaps(
    lists: Sequence[EventList], measurements: Mapping[str, Measurement]
) -> list[Overlap]:
    """Return the overlap of each pair of lists that have files in common.

    `measurements` are by analysis. Pairs that have the same files in common are read in one pass.
    """

    def cells(events: EventList) -> EventCells:
        simulated = events.sample.source == SIMULATION
        truth = measurements[events.sample.analysis].truth if simulated else None
        return EventCells(events.source, events.sample.reco_bins(measurements), truth)

    passes: dict[tuple[Any, ...], list[tuple[EventList, EventList]]] = {}
    for first, second in combinations(lists, 2):
        if files := _common_files(first, second):
            passes.setdefault((first.source.object, *files), []).append((first, second))
    overlaps = []
    for (_, *files), pairs in passes.items():
        table = pairs[0][0].source.model_copy(update={"source": files})
        with located("The events that the analyses share (`shared_events: false` ignores them)"):
            sums = shared_sums(table, [(cells(first), cells(second)) for first, second in pairs])
        for (first, second), pair_sums in zip(pairs, sums, strict=True):
            overlaps.append(Overlap(first.sample, second.sample, *pair_sums))
    return overlaps
