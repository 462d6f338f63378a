"""A job's settings and upstream artefacts, as the library's objects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpunfold.inference.intervals import ONE_SIGMA
from gpunfold.model.observation import Experiment
from gpunfold.model.sources import Normalisation, Source, Variation
from gpunfold.model.variations import with_systematics
from gpunfold.pipeline.runner import Order
from gpunfold.storage.artefacts import load_arrays
from gpunfold.storage.measurements import unpack_experiment, unpack_varied


def level_of(settings: Mapping[str, Any]) -> float:
    return float(settings.get("level") or ONE_SIGMA)


def normalisations_of(settings: Mapping[str, Any]) -> dict[str, Normalisation]:
    entries = settings.get("normalisations", {}).items()
    return {name: Normalisation(**entry) for name, entry in entries}


def load_experiment(order: Order) -> Experiment:
    """With the systematics that the job was given, which are all that it depends on."""
    settings, experiment = order.settings, unpack_experiment(load_arrays(order.input("response")))
    marginalise = settings.get("backgrounds") == "marginalise"
    nominal = experiment.measurement.marginalising_backgrounds(marginalise)
    sources: dict[str, Source] = dict(normalisations_of(settings))
    for batch in map(load_arrays, order.paths.get("variations", [])):
        for name, sides in batch["variations"].items():
            varied = {direction: unpack_varied(side) for direction, side in sides.items()}
            sources[name] = Variation(nominal, varied, batch["job"]["settings"]["marginalise"])
    return replace(experiment, measurement=with_systematics(nominal, sources))
