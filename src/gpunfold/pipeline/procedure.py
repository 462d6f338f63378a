"""The steps of a `Procedure` in separate jobs: preparing it, and passing refits to `combine`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gpunfold.basics.findings import Finding, restored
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
from gpunfold.storage.fields import stored_fields
from gpunfold.storage.results import unpack_agreement, unpack_changes


def load_procedure(job: JobContext[FitSettings]) -> tuple[Procedure, Experiment]:
    """Return a job's method, made ready for its measurement, and the experiment with the data."""
    experiment = load_experiment(job)
    method = method_from_settings(job.settings["method"])
    return Procedure.of(experiment, method), experiment


def pack_outside(outside: Mapping[str, Outside]) -> dict[str, Any]:
    """Return the content of a `refit` job's artefact."""
    content: dict[str, Any] = {"refits": {}, "scatters": {}}
    for name, effect in outside.items():
        if isinstance(effect, Refit):
            sides = {side: list(counts.items()) for side, counts in effect.warnings.items()}
            content["refits"][name] = _packed(effect, sides)
        elif isinstance(effect, Scatter):
            content["scatters"][name] = _packed(effect, list((effect.warnings or {}).items()))
    return content


def _packed(effect: Refit | Scatter, warnings: Any) -> dict[str, Any]:
    changes = effect.changes and stored_fields(effect.changes)
    return stored_fields(effect) | {"changes": changes, "warnings": warnings}


def _counts(pairs: Sequence[Any]) -> dict[Finding, int]:
    """Return findings with their counts, which JSON holds as pairs."""
    return dict(zip(restored(found for found, _ in pairs), (n for _, n in pairs), strict=True))


def _unpack_refit(stored: Mapping[str, Any]) -> Refit:
    warnings = {side: _counts(pairs) for side, pairs in stored["warnings"].items()}
    changes = stored["changes"] and unpack_changes(stored["changes"])
    return Refit(stored["values"], warnings, changes)


def _unpack_scatter(stored: Mapping[str, Any]) -> Scatter:
    return replace(
        Scatter(**stored),
        remarks=restored(stored["remarks"]),
        warnings=_counts(stored["warnings"]),
        changes=stored["changes"] and unpack_changes(stored["changes"]),
    )


def judged(fit: Result, refits: Iterable[Mapping[str, Any]]) -> Result:
    """Return the fit with the agreement of the `refit` job that has all sources, if any."""
    for batch in refits:
        if "agreement" in batch:
            return with_agreement(fit, unpack_agreement(batch["agreement"]))
    return fit


def load_outside(
    settings: CombineSettings, refits: Iterable[Mapping[str, Any]]
) -> dict[str, Outside]:
    """Return what each systematic does outside the fit, from the artefacts of all `refit` jobs."""
    method = method_from_settings(settings["method"])
    outside: dict[str, Outside] = {}
    for name, source in normalisations_of(settings["normalisations"]).items():
        assert isinstance(source, OverallScale)
        outside[name] = Rescaling(source, treatment_of(source, method))
    scatters: dict[str, list[Scatter]] = {}
    for batch in refits:
        outside |= {name: _unpack_refit(refit) for name, refit in batch["refits"].items()}
        for name, scatter in batch["scatters"].items():
            scatters.setdefault(name, []).append(_unpack_scatter(scatter))
    outside |= {name: joined_scatter(parts) for name, parts in scatters.items()}
    return {name: outside[name] for name in settings["systematics"]}
