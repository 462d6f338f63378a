"""The jobs that read an analysis's event lists and systematics, and what they are told."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from gpunfold.config.sections.binning import Binnings
from gpunfold.config.sections.inputs import Setup, plain_setup
from gpunfold.config.sections.sources import files_in
from gpunfold.config.study import Study
from gpunfold.model.systematics.kinds.normalisation import Normalisation
from gpunfold.model.systematics.varying import GivenScaling, normalisation_source
from gpunfold.pipeline.engine.receipts import canonical, digest
from gpunfold.pipeline.planning.job import Job
from gpunfold.pipeline.planning.settings import (
    BatchSettings,
    EnsembleSettings,
    FillSettings,
    NormalisationSettings,
    SideSettings,
)
from gpunfold.reading.file_sums import Request, requests

# A job reads this many variations at most. More would save start-ups, but a change of one
# variation reruns its whole batch.
_MOST_SYSTEMATICS = 16
# A job holds the responses of its whole batch, which this many cells keep within its memory.
_MOST_CELLS = 20_000_000
# The sums of more universes than this, for each file, could outgrow the files themselves.
_MOST_REQUESTS = 128


@dataclass(frozen=True)
class VariationBatch:
    """The variations, or the one ensemble, that a single `variations` job reads."""

    # The name of its folder.
    label: str
    settings: BatchSettings
    files: list[str] = field(default_factory=list)
    # The names of its parts in an archive, which outlast releases.
    roles: list[str] = field(default_factory=list)
    # The varied inputs that it reads, unless an archive stands in for them.
    setups: list[Setup] = field(default_factory=list)


def source_batches(
    study: Study, bins: tuple[int, int] | None, role: str, binned: Mapping[str, str]
) -> Iterator[VariationBatch]:
    """Share out a study's variations and ensembles among jobs.

    `bins` are the numbers of truth and reco bins, which limit a batch's size. A *role* names an
    input in an archive, and those of this study start with `role`. `binned` maps roles to stored
    artefacts that stand in for the reading.
    """
    names = dict.fromkeys(name for name, _ in study.variations)
    for kind, marginalise in (("marginalised", True), ("refitted", False)):
        of_kind = (name for name in names if study.marginalises(name) == marginalise)
        for label, members in batches(of_kind, bins).items():
            yield _variations(study, f"{kind}-{label}", members, role, binned)
    for name, settings in study.sources.items():
        if settings.universe or settings.covariance:
            yield _ensemble(study, name, f"{role}/ensemble/{name}", binned)


def _is_overruled(study: Study, name: str) -> bool:
    """Return whether the config asks to marginalise a source that has to be refitted."""
    return study.asks_to_marginalise(name) and not study.marginalises(name)


def _variations(
    study: Study, label: str, names: list[str], role: str, binned: Mapping[str, str]
) -> VariationBatch:
    """Return the batch with both sides of these variations."""
    sides, files, roles, setups = [], [], [], []
    for name, direction in sorted(key for key in study.variations if key[0] in names):
        side = SideSettings(
            name=name,
            direction=direction,
            overruled=_is_overruled(study, name),
            smooth=study.sources[name].smooth,
            interpolation=study.interpolation(name),
        )
        side_role = f"{role}/{direction}/{name}"
        setup = study.variations[name, direction]
        if side_role in binned:
            side["binned"] = binned[side_role]
            files.append(binned[side_role])
        else:
            side["inputs"] = plain_setup(setup)
            files += files_in(setup, study.analysis.setup)
            setups.append(setup)
        sides.append(side)
        roles.append(side_role)
    settings = BatchSettings(sides=sides, marginalise=study.marginalises(names[0]))
    return VariationBatch(label, settings, list(dict.fromkeys(files)), roles, setups)


def _ensemble(study: Study, name: str, role: str, binned: Mapping[str, str]) -> VariationBatch:
    """Return the batch with one source's universes, or its covariance."""
    source, universes = study.sources[name], study.universes.get(name, [])
    ensemble = EnsembleSettings(
        name=name,
        options={k: v for k, v in source.plain().items() if k not in ("treatment", "group")},
        universes=[plain_setup(setup) for setup in universes],
        overruled=_is_overruled(study, name),
    )
    files = list(dict.fromkeys([*files_in(*universes, study.analysis.setup), *files_in(source)]))
    if role in binned:
        ensemble["binned"] = binned[role]
        files = [binned[role]]
        universes = []
    settings = BatchSettings(sides=[], ensemble=ensemble, marginalise=study.marginalises(name))
    return VariationBatch(f"ensemble-{slug(name)}", settings, files, [role], universes)


def normalisations(study: Study) -> dict[str, NormalisationSettings]:
    """Return a study's normalisations by name. They need no file, and no job to read them."""
    entries = {}
    for name, settings in study.sources.items():
        if not settings.normalisation:
            continue
        given = [
            GivenScaling(
                entry.up,
                entry.down,
                entry.applies_to or settings.applies_to,
                entry.channels or settings.channels,
            )
            for entry in settings.normalisation
        ]
        source = normalisation_source(given, study.marginalises(name), study.interpolation(name))
        if isinstance(source, Normalisation):
            size, scalings = 0.0, [asdict(scaling) for scaling in source.scalings]
        else:
            size, scalings = source.size, []
        entries[name] = NormalisationSettings(
            size=size,
            marginalise=source.marginalise,
            scalings=scalings,
            interpolation=source.interpolation,
        )
    return entries


def batches(names: Iterable[str], bins: tuple[int, int] | None) -> dict[str, list[str]]:
    """Group names under labels, such that adding a name leaves most groups as they are.

    A group that is too large splits in two by the next bit of each name's digest.

    >>> batches(["b", "a"], None)
    {'0': ['a', 'b']}
    """
    fitting = _MOST_CELLS // (bins[0] * bins[1]) if bins else _MOST_SYSTEMATICS
    return _split(sorted(names), "0", min(max(fitting, 1), _MOST_SYSTEMATICS))


def _split(names: list[str], label: str, size: int) -> dict[str, list[str]]:
    """Halve a group until no part has more than `size` names. Each split adds a bit to `label`."""
    if len(names) <= size:
        return {label: names} if names else {}
    halves: tuple[list[str], list[str]] = ([], [])
    for name in names:
        bit = (int(digest(name), 16) >> len(label)) & 1
        halves[bit].append(name)
    return _split(halves[0], f"{label}0", size) | _split(halves[1], f"{label}1", size)


def slug(text: str) -> str:
    """Return a folder name for any text. Even texts that differ in case alone get two."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:40]
    return plain if plain == text and text.islower() else f"{plain}_{digest(text)[:6]}"


def fill_jobs(
    setups: Sequence[Setup], binning: Binnings, bins: tuple[int, int] | None, known: Setup | None
) -> Iterator[tuple[str, Job]]:
    """Yield a job for each file of the long event lists, with the name of its folder.

    Histograms that the `known` inputs need too are left out, since their jobs fill them.
    """
    filled = requests([known] if known else [], binning)
    taken = {(file, canonical(request)) for file, request in filled}
    by_file: dict[str, dict[str, Request]] = {}
    for file, request in requests(setups, binning):
        spelling = canonical(request)
        if (file, spelling) not in taken:
            by_file.setdefault(file, {})[spelling] = request
    for file, wanted in by_file.items():
        if len(wanted) <= _MOST_REQUESTS:
            settings = FillSettings(file=file, requests=[wanted[key] for key in sorted(wanted)])
            job = Job("fill", settings, files=[file], bins=bins)
            yield f"{slug(Path(file).stem)}-{job.identity[:8]}", job
