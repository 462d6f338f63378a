"""A job's settings and upstream artefacts, as the library's objects."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from gpunfold.inference.results.intervals import ONE_SIGMA
from gpunfold.model.measurement import Measurement, Source
from gpunfold.model.observation import Experiment
from gpunfold.model.systematics.kinds.normalisation import Normalisation, Scaling
from gpunfold.model.systematics.kinds.overall_scale import OverallScale
from gpunfold.model.systematics.varying import variation_source, with_systematics
from gpunfold.pipeline.engine.runner import JobContext
from gpunfold.pipeline.planning.settings import (
    FitSettings,
    MeasurementSettings,
    NormalisationSettings,
    VariationsSettings,
)
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.ensembles import unpack_ensemble
from gpunfold.storage.measurements import unpack_experiment, unpack_side


def level_of(settings: FitSettings) -> float:
    """Return the probability of a job's intervals."""
    return float(settings.get("level") or ONE_SIGMA)


def normalisations_of(settings: Mapping[str, NormalisationSettings]) -> dict[str, Source]:
    """Return the sources that need no file, and so travel in a job's settings."""
    sources: dict[str, Source] = {}
    for name, entry in settings.items():
        marginalise = entry["marginalise"]
        if scalings := tuple(Scaling(**scaling) for scaling in entry["scalings"]):
            sources[name] = Normalisation(
                scalings, marginalise=marginalise, interpolation=entry["interpolation"]
            )
        else:
            sources[name] = OverallScale(entry["size"], marginalise=marginalise)
    return sources


def load_experiment(job: JobContext[MeasurementSettings]) -> Experiment:
    """Return the experiment with only those systematics that the job was given."""
    settings = job.settings
    experiment = unpack_experiment(load_artefact(job.input("response")))
    backgrounds = {
        name: replace(
            background,
            marginalise=settings.get("backgrounds") == "marginalise",
            interpolation=background.interpolation or settings["interpolation"],
        )
        for name, background in experiment.measurement.backgrounds.items()
    }
    nominal = experiment.measurement.with_backgrounds(backgrounds)
    sources = normalisations_of(settings.get("normalisations", {}))
    for path in job.paths.get("variations", []):
        sources |= _load_batch(path, nominal)
    return replace(experiment, measurement=with_systematics(nominal, sources))


def _load_batch(path: Path, nominal: Measurement) -> dict[str, Source]:
    """Return the sources that one `variations` job has stored."""
    batch = load_artefact(path)
    if ensembles := batch.get("ensembles"):
        return {name: unpack_ensemble(packed, nominal, path) for name, packed in ensembles.items()}
    settings: VariationsSettings = batch["job"]["settings"]
    interpolations = {side["name"]: side["interpolation"] for side in settings["sides"]}
    return {
        name: variation_source(
            nominal,
            {direction: unpack_side(side) for direction, side in sides.items()},
            marginalise=settings["marginalise"],
            interpolation=interpolations[name],
        )
        for name, sides in batch["variations"].items()
    }
