"""A job's settings and upstream artefacts, as the library's objects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpunfold.inference.results.intervals import ONE_SIGMA
from gpunfold.model.observation import Experiment
from gpunfold.model.sources import Normalisation, Scaling, Source, Variation
from gpunfold.model.systematics.variations import with_systematics
from gpunfold.pipeline.engine.runner import JobContext
from gpunfold.storage.artefacts import load_arrays
from gpunfold.storage.ensembles import unpack_ensemble
from gpunfold.storage.measurements import unpack_experiment, unpack_varied


def level_of(settings: Mapping[str, Any]) -> float:
    return float(settings.get("level") or ONE_SIGMA)


def normalisations_of(settings: Mapping[str, Any]) -> dict[str, Normalisation]:
    entries = settings.get("normalisations", {}).items()
    return {
        name: Normalisation(
            **entry | {"scalings": tuple(Scaling(**own) for own in entry["scalings"])}
        )
        for name, entry in entries
    }


def load_experiment(job: JobContext) -> Experiment:
    """With the systematics that the job was given, which are all that it depends on."""
    settings, experiment = job.settings, unpack_experiment(load_arrays(job.input("response")))
    backgrounds = {
        name: replace(
            entry,
            marginalise=settings.get("backgrounds") == "marginalise",
            interpolation=entry.interpolation or settings.get("interpolation"),
        )
        for name, entry in experiment.measurement.backgrounds.items()
    }
    nominal = experiment.measurement.with_backgrounds(backgrounds)
    sources: dict[str, Source] = dict(normalisations_of(settings))
    for path in job.paths.get("variations", []):
        batch = load_arrays(path)
        for name, ensemble in batch.get("ensembles", {}).items():
            sources[name] = unpack_ensemble(ensemble, nominal, path)
        for name, sides in batch["variations"].items():
            own = batch["job"]["settings"]
            interpolation = next(s["interpolation"] for s in own["sides"] if s["name"] == name)
            varied = {direction: unpack_varied(side) for direction, side in sides.items()}
            sources[name] = Variation(nominal, varied, own["marginalise"], interpolation)
    return replace(experiment, measurement=with_systematics(nominal, sources))
