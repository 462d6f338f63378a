"""The events that analyses share, where they read the same event lists."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from gpunfold.config.sections.inputs import Setup
from gpunfold.config.sections.sources import EventSource, RecoSource
from gpunfold.errors import located
from gpunfold.formats.events.shared_events import EventCells, shared_sums
from gpunfold.inference.joint.shared_events import Overlap, Sample
from gpunfold.model.measurement import Measurement
from gpunfold.model.source_names import DATA, SIMULATION


@dataclass(frozen=True, eq=False)
class EventList:
    sample: Sample
    source: RecoSource | EventSource

    def plain(self) -> dict[str, Any]:
        return {"sample": list(self.sample), "source": self.source.plain()}

    @classmethod
    def of(cls, plain: Mapping[str, Any]) -> "EventList":
        sample, source = Sample(*plain["sample"]), plain["source"]
        return cls(
            sample, EventSource(**source) if sample.source == SIMULATION else RecoSource(**source)
        )


def _event_lists(analysis: str, setup: Setup) -> Iterator[EventList]:
    for channel, inputs in setup.items():
        for name, source in {
            DATA: inputs.data,
            SIMULATION: inputs.mc_events,
            **inputs.backgrounds,
        }.items():
            if source is not None and source.is_events:
                options = {k: v for k, v in source.plain().items() if k in RecoSource.model_fields}
                own = source if isinstance(source, EventSource) else RecoSource(**options)
                yield EventList(Sample(analysis, channel, name), own)


def _common_files(first: EventList, second: EventList) -> list[str]:
    one, other = first.sample, second.sample
    objects = {first.source.object, second.source.object} - {None}
    if one.analysis == other.analysis or one.source != other.source or len(objects) > 1:
        return []
    return [file for file in first.source.source if file in second.source.source]


def shared_lists(setups: Mapping[str, Setup]) -> list[EventList]:
    """Those that have a file in common with one of another analysis."""
    lists = [own for name, setup in setups.items() for own in _event_lists(name, setup)]
    return [own for own in lists if any(_common_files(own, other) for other in lists)]


def read_overlaps(
    lists: Sequence[EventList], measurements: Mapping[str, Measurement]
) -> list[Overlap]:
    """The pairs that have the same files in common are read in one pass."""

    def cells(own: EventList) -> EventCells:
        simulated = own.sample.source == SIMULATION
        truth = measurements[own.sample.analysis].truth if simulated else None
        return EventCells(own.source, own.sample.reco_bins(measurements), truth)

    passes: dict[tuple[Any, ...], list[tuple[EventList, EventList]]] = {}
    for first, second in combinations(lists, 2):
        if files := _common_files(first, second):
            passes.setdefault((first.source.object, *files), []).append((first, second))
    found = []
    for (_, *files), pairs in passes.items():
        source = pairs[0][0].source.model_copy(update={"source": files})
        with located("The events that the analyses share (`shared_events: false` ignores them)"):
            sums = shared_sums(source, [(cells(first), cells(second)) for first, second in pairs])
        found += [
            Overlap(a.sample, b.sample, *own) for (a, b), own in zip(pairs, sums, strict=True)
        ]
    return found
