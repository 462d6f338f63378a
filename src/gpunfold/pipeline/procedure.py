"""The steps of a `Procedure` in separate jobs: preparing it, and passing refits to `combine`."""

from collections.abc import Mapping
from typing import Any

from gpunfold.inference.fitting.outside import Outside, Refit, Rescaling, Scatter, joined_scatter
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.inference.fitting.treatment import treatment_of
from gpunfold.methods.registry import method_from_settings
from gpunfold.model.observation import Experiment
from gpunfold.model.systematics.kinds.overall_scale import OverallScale
from gpunfold.pipeline.engine.runner import JobContext
from gpunfold.pipeline.loading import load_experiment, normalisations_of
from gpunfold.pipeline.planning.settings import CombineSettings, FitSettings
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.fields import stored_fields


def load_procedure(job: JobContext[FitSettings]) -> tuple[Procedure, Experiment]:
    """Return a job's method, made ready for its measurement, and the experiment with the data."""
    experiment = load_experiment(job)
    method = method_from_settings(job.settings["method"])
    return Procedure(experiment.measurement, method, experiment.observation.covariance), experiment


def pack_outside(outside: Mapping[str, Outside]) -> dict[str, Any]:
    """Return the content of a `refit` job's artefact."""
    return {
        key: {
            name: stored_fields(effect)
            for name, effect in outside.items()
            if isinstance(effect, kind)
        }
        for key, kind in (("refits", Refit), ("scatters", Scatter))
    }


def load_outside(job: JobContext[CombineSettings]) -> dict[str, Outside]:
    """Return what each systematic does outside the fit, from all `refit` jobs."""
    method = method_from_settings(job.settings["method"])
    outside: dict[str, Outside] = {}
    for name, source in normalisations_of(job.settings["normalisations"]).items():
        assert isinstance(source, OverallScale)
        outside[name] = Rescaling(source, treatment_of(source, method))
    scatters: dict[str, list[Scatter]] = {}
    for batch in map(load_artefact, job.paths["refits"]):
        outside |= {name: Refit(**refit) for name, refit in batch["refits"].items()}
        for name, scatter in batch["scatters"].items():
            scatters.setdefault(name, []).append(Scatter(**scatter))
    outside |= {name: joined_scatter(parts) for name, parts in scatters.items()}
    return {name: outside[name] for name in job.settings["systematics"]}
