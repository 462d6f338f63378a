"""The steps of a `Procedure` in separate jobs: preparing it, and passing refits to `combine`."""

from collections.abc import Mapping
from typing import Any

from gpunfold.inference.fitting.combination import with_agreement
from gpunfold.inference.fitting.outside import Outside, Refit, Rescaling, Scatter, joined_scatter
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.inference.fitting.treatment import treatment_of
from gpunfold.inference.results.result import Result
from gpunfold.methods.registry import method_from_settings
from gpunfold.model.observation import Experiment
from gpunfold.model.systematics.kinds.overall_scale import OverallScale
from gpunfold.pipeline.engine.runner import JobContext
from gpunfold.pipeline.loading import load_experiment, normalisations_of
from gpunfold.pipeline.planning.settings import CombineSettings, FitSettings
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.fields import stored_fields
from gpunfold.storage.results import unpack_agreement, unpack_changes


def load_procedure(job: JobContext[FitSettings]) -> tuple[Procedure, Experiment]:
    """Return a job's method, made ready for its measurement, and the experiment with the data."""
    experiment = load_experiment(job)
    method = method_from_settings(job.settings["method"])
    return Procedure.of(experiment, method), experiment


def pack_outside(outside: Mapping[str, Outside]) -> dict[str, Any]:
    """Return the content of a `refit` job's artefact."""
    return {
        key: {
            name: stored_fields(effect)
            | {"changes": effect.changes and stored_fields(effect.changes)}
            for name, effect in outside.items()
            if isinstance(effect, kind) and not isinstance(effect, Rescaling)
        }
        for key, kind in (("refits", Refit), ("scatters", Scatter))
    }


def _with_changes(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {**stored, "changes": stored["changes"] and unpack_changes(stored["changes"])}


def judged(fit: Result, job: JobContext[CombineSettings]) -> Result:
    """Return the fit with the agreement of the `refit` job that has all sources, if any."""
    for batch in map(load_artefact, job.paths["refits"]):
        if "agreement" in batch:
            return with_agreement(fit, unpack_agreement(batch["agreement"]))
    return fit


def load_outside(job: JobContext[CombineSettings]) -> dict[str, Outside]:
    """Return what each systematic does outside the fit, from all `refit` jobs."""
    method = method_from_settings(job.settings["method"])
    outside: dict[str, Outside] = {}
    for name, source in normalisations_of(job.settings["normalisations"]).items():
        assert isinstance(source, OverallScale)
        outside[name] = Rescaling(source, treatment_of(source, method))
    scatters: dict[str, list[Scatter]] = {}
    for batch in map(load_artefact, job.paths["refits"]):
        outside |= {name: Refit(**_with_changes(refit)) for name, refit in batch["refits"].items()}
        for name, scatter in batch["scatters"].items():
            scatters.setdefault(name, []).append(Scatter(**_with_changes(scatter)))
    outside |= {name: joined_scatter(parts) for name, parts in scatters.items()}
    return {name: outside[name] for name in job.settings["systematics"]}
