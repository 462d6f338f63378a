"""The jobs that read an analysis's systematics, and the settings that say how they are fitted."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from gpunfold.config.inputs import Setup, plain_setup
from gpunfold.config.sources import files_in
from gpunfold.config.study import Study
from gpunfold.model.normalisations import normalisation, scalings_of
from gpunfold.pipeline.batches import batches, slug


@dataclass(frozen=True)
class Batch:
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
) -> Iterator[Batch]:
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
) -> Batch:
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
    return Batch(label, marginalised, settings, list(dict.fromkeys(files)), roles, setups)


def _ensemble(study: Study, name: str, role: str, binned: Mapping[str, str]) -> Batch:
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
    return Batch(f"ensemble-{slug(name)}", marginalised, settings, files, [role], universes)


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
