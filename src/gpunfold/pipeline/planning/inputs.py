"""The jobs that read an analysis's systematics, and the settings that say how they are fitted."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gpunfold.config.sections.binning import Binnings
from gpunfold.config.sections.inputs import Setup, plain_setup
from gpunfold.config.sections.sources import files_in
from gpunfold.config.study import Study
from gpunfold.model.systematics.normalisations import normalisation, scalings_of
from gpunfold.pipeline.engine.receipts import canonical, digest
from gpunfold.pipeline.planning.job import Job
from gpunfold.reading.file_sums import Request, requests


@dataclass(frozen=True)
class VariationBatch:
    """What one `variations` job reads. `roles` name its parts in a way that outlasts releases."""

    label: str
    marginalised: bool
    settings: dict[str, Any]
    files: list[str]
    roles: list[str]
    # Those that it reads, unless an archive stands in for them.
    setups: list[Setup]


def source_batches(
    study: Study, bins: tuple[int, int] | None, role: str, binned: Mapping[str, str]
) -> Iterator[VariationBatch]:
    """`binned` maps roles to stored artefacts that stand in for the reading."""
    names = dict.fromkeys(name for name, _ in study.variations)
    for kind, inside in (("marginalised", True), ("refitted", False)):
        own = (name for name in names if study.marginalises(name) == inside)
        for label, members in batches(own, bins).items():
            yield _variations(study, f"{kind}-{label}", members, role, binned)
    for name, settings in study.sources.items():
        if settings.universe or settings.covariance:
            yield _ensemble(study, name, f"{role}/ensemble/{name}", binned)


def _changed(setups: list[Setup], study: Study) -> list[str]:
    return files_in(*setups, study.analysis.setup)


def _variations(
    study: Study, label: str, names: list[str], role: str, binned: Mapping[str, str]
) -> VariationBatch:
    sides: list[dict[str, Any]] = []
    files, roles, setups = [], [], []
    for name, direction in sorted(key for key in study.variations if key[0] in names):
        setup = study.variations[name, direction]
        roles.append(own := f"{role}/{direction}/{name}")
        side = {
            "name": name,
            "direction": direction,
            "overruled": study.asks_to_marginalise(name) > study.marginalises(name),
            "smooth": study.sources[name].smooth,
            "interpolation": study.interpolation(name),
        }
        sides.append(
            side | ({"binned": binned[own]} if own in binned else {"inputs": plain_setup(setup)})
        )
        setups += [setup] * (own not in binned)
        files += [binned[own]] if own in binned else _changed([setup], study)
    marginalised = study.marginalises(names[0])
    settings = {"sides": sides, "marginalise": marginalised}
    return VariationBatch(label, marginalised, settings, list(dict.fromkeys(files)), roles, setups)


def _ensemble(study: Study, name: str, role: str, binned: Mapping[str, str]) -> VariationBatch:
    source, universes = study.sources[name], study.universes.get(name, [])
    marginalised = study.marginalises(name)
    options = {
        key: value for key, value in source.plain().items() if key not in ("treatment", "group")
    }
    ensemble = {
        "name": name,
        "options": options,
        "universes": [plain_setup(setup) for setup in universes],
        "overruled": study.asks_to_marginalise(name) > marginalised,
    }
    files = list(dict.fromkeys([*_changed(universes, study), *files_in(source)]))
    if role in binned:
        ensemble["binned"], files, universes = binned[role], [binned[role]], []
    settings = {"sides": [], "ensemble": ensemble, "marginalise": marginalised}
    return VariationBatch(
        f"ensemble-{slug(name)}", marginalised, settings, files, [role], universes
    )


def normalisations(study: Study) -> dict[str, dict[str, Any]]:
    """By name, as the fields of `Normalisation`."""
    found = {}
    for name, source in study.sources.items():
        interpolation = study.interpolation(name)
        scalings = [
            scaling
            for own in source.normalisation or ()
            for scaling in scalings_of(
                own.up,
                own.down,
                own.applies_to or source.applies_to,
                own.channels or source.channels,
                interpolation,
            )
        ]
        if scalings:
            found[name] = asdict(normalisation(scalings, study.marginalises(name), interpolation))
    return found


_MOST_SYSTEMATICS = 16
# A job holds the responses of its whole batch.
_MOST_CELLS = 20_000_000


def batches(names: Iterable[str], bins: tuple[int, int] | None) -> dict[str, list[str]]:
    """By a label. A batch that is too large splits in two by the next bit of each name's digest.

    >>> batches(["b", "a"], None)
    {'0': ['a', 'b']}
    """
    fitting = _MOST_CELLS // (bins[0] * bins[1]) if bins else _MOST_SYSTEMATICS
    return _split(sorted(names), "0", min(max(fitting, 1), _MOST_SYSTEMATICS))


def _split(names: list[str], label: str, size: int) -> dict[str, list[str]]:
    if len(names) <= size:
        return {label: names} if names else {}
    halves: tuple[list[str], list[str]] = ([], [])
    for name in names:
        halves[int(digest(name), 16) >> len(label) & 1].append(name)
    return _split(halves[0], f"{label}0", size) | _split(halves[1], f"{label}1", size)


def slug(text: str) -> str:
    """A folder name for any text."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:40]
    return plain if plain == text and text.islower() else f"{plain}_{digest(text)[:6]}"


# The sums of more universes than this, for each file, could outgrow the files themselves.
_MOST_REQUESTS = 128


def fill_jobs(
    setups: Sequence[Setup], binning: Binnings, bins: tuple[int, int] | None, known: Setup | None
) -> Iterator[tuple[str, Job]]:
    """With the name of their folder. What the `known` inputs fill is left to their jobs."""
    taken = {(file, canonical(own)) for file, own in requests([known] if known else [], binning)}
    by_file: dict[str, dict[str, Request]] = {}
    for file, request in requests(setups, binning):
        if (file, spelling := canonical(request)) not in taken:
            by_file.setdefault(file, {})[spelling] = request
    for file, wanted in by_file.items():
        if len(wanted) <= _MOST_REQUESTS:
            settings = {"file": file, "requests": [wanted[key] for key in sorted(wanted)]}
            job = Job("fill", settings, files=[file], bins=bins)
            yield f"{slug(Path(file).stem)}-{job.identity[:8]}", job
