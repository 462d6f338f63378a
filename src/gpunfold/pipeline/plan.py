"""The jobs of a config. Each gets only the settings that it uses, and equal jobs are shared.

The rules say which files a stage reads and writes. The plan says in which folders they are.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gpunfold.config.analysis import Analysis
from gpunfold.config.binning import count_bins
from gpunfold.config.outputs import DEFAULT_TOYS
from gpunfold.config.sources import files_in
from gpunfold.config.study import Study
from gpunfold.limits import MOST_BINS_FOR_DEFAULT_TOYS
from gpunfold.methods.registry import full_settings, method_label
from gpunfold.pipeline.batches import batches
from gpunfold.pipeline.job import RESULTS, Job
from gpunfold.pipeline.receipts import digest


def _slug(text: str) -> str:
    """A folder name for any text."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:40]
    return plain if plain == text and text.islower() else f"{plain}_{digest(text)[:6]}"


class Plan:
    """`readers` names the job that reads each `inputs` section, in a way that outlasts releases.

    `binned` maps such names to stored artefacts that stand in for the reading.
    """

    def __init__(
        self,
        studies: Mapping[str, Study],
        binned: Mapping[str, str] | None = None,
        results: str = RESULTS,
    ) -> None:
        self.jobs: dict[tuple[str, str], Job] = {}
        self.readers: dict[str, Job] = {}
        self.binned, self.results = binned or {}, results
        # For each analysis, the jobs whose results the report presents, by their stage.
        self.analyses = {
            name: _AnalysisPlanner(self, name, study).plan() for name, study in studies.items()
        }
        shown: dict[str, list[Job]] = {}
        for jobs in self.analyses.values():
            for stage, job in jobs.items():
                shown.setdefault(stage, []).append(job)
        self.jobs["report", ""] = Job("report", {}, shown, results=results)


@dataclass(frozen=True)
class _Place:
    """Where jobs go. Without a `node`, each gets a sweep folder named by its identity."""

    node: str | None
    role: str
    tolerant: bool = False

    def below(self, folder: str) -> _Place:
        return self if self.node is None else replace(self, node=f"{self.node}/{folder}")


@dataclass(frozen=True)
class _Inputs:
    """The jobs that read a study's files. Batches of variations are by their folder's name."""

    response: Job
    truths: Job
    marginalised: dict[str, Job]
    refitted: dict[str, Job]

    def measurement(self, *further: Job) -> dict[str, Any]:
        """What a fit needs, with `further` batches of variations."""
        variations = dict.fromkeys([*self.marginalised.values(), *further])
        return {"response": self.response, "variations": list(variations)}


@dataclass(frozen=True)
class _Chain:
    """The jobs that lead to one method's result and toys."""

    fit: Job
    combine: Job
    toys: list[Job]


class _AnalysisPlanner:
    def __init__(self, plan: Plan, name: str, study: Study) -> None:
        self._plan, self._name, self._study = plan, name, study
        self._known: dict[str, Job] = {}

    def _add(self, place: _Place, job: Job) -> Job:
        if job.identity not in self._known:
            job.node = place.node or f"{self._name}/sweep/{job.identity[:12]}"
            job.results, job.tolerant = self._plan.results, place.tolerant
            self._known[job.identity] = self._plan.jobs[job.stage, job.node] = job
        return self._known[job.identity]

    def plan(self) -> dict[str, Job]:
        """Adds all jobs, and returns those that the report presents."""
        study, here = self._study, _Place(self._name, self._name)
        analysis, inputs = study.analysis, self._inputs(study, here)
        chain, response = self._chain(study, inputs, here), {"response": inputs.response}
        checks = _fit_settings(analysis) | {
            "toys": analysis.validation.toys,
            "systematics": analysis.validation.systematics,
        }
        tested = inputs.measurement() | {
            "fit": chain.fit,
            "truths": inputs.truths,
            "toys": chain.toys,
        }
        ml_fit = {"method": full_settings(analysis.ml_fit)}
        shown = response | {
            "combine": chain.combine,
            "ml_fit": self._add(here, Job("ml_fit", ml_fit, response)),
            "validate": self._add(here, Job("validate", checks, tested)),
        }
        if analysis.predict:
            settings = _fit_settings(analysis) | {"edges": analysis.predict.edge_list()}
            needs = inputs.measurement() | {"combine": chain.combine}
            shown["predict"] = self._add(here, Job("predict", settings, needs))
        if analysis.compare:
            shown["compare"] = self._compare(inputs, chain, here)
        if study.combinations:
            shown["sweep"] = self._sweep(here)
        self._add(here, Job("export", {}, response | {"combine": chain.combine}))
        plots = self._add(here, Job("plots", {"plot": analysis.plot.plain()}, shown))
        return shown | {"plots": plots}

    def _inputs(self, study: Study, place: _Place) -> _Inputs:
        analysis = study.analysis
        response = self._response(analysis, place)
        names = dict.fromkeys(name for name, _ in study.variations)
        marginalised, refitted = (
            {
                f"{kind}-{label}": self._variations(
                    study, batch, place.below(f"variations/{kind}-{label}"), response
                )
                for label, batch in batches(
                    (name for name in names if study.marginalises(name) == inside), response.bins
                ).items()
            }
            for kind, inside in (("marginalised", True), ("refitted", False))
        )
        validation = analysis.validation
        samples = {k: v for k, v in validation.plain().items() if k in ("truths", "closure")}
        settings = {
            "samples": samples,
            "within_bins": validation.within_bins,
            "clear_bump": validation.clear_bump,
            "backgrounds": analysis.treatment,
        }
        needs = {"response": response, "variations": list(marginalised.values())}
        truths = Job("truths", settings, needs, files_in(validation))
        if place.node is not None or validation.toys != 0:
            truths = self._add(place, truths)
        return _Inputs(response, truths, marginalised, refitted)

    def _response(self, analysis: Analysis, place: _Place) -> Job:
        settings = _binning_settings(analysis)
        truth, reco = analysis.binning.truth, analysis.binning.reco
        bins = (count_bins(truth), count_bins(reco)) if truth and reco else None
        if analysis.toy is not None:
            events = self._add(place, Job("generate", {"toy": analysis.toy.plain()}))
            return self._add(place, Job("response", settings, {"generate": events}, bins=bins))
        assert analysis.inputs is not None
        settings["inputs"], files = analysis.inputs.plain(), files_in(analysis.inputs)
        if place.role in self._plan.binned:
            settings["binned"] = self._plan.binned[place.role]
            files = [settings["binned"]]
        job = self._add(place, Job("response", settings, files=files, bins=bins))
        self._plan.readers[place.role] = job
        return job

    def _variations(self, study: Study, names: list[str], place: _Place, response: Job) -> Job:
        analysis = study.analysis
        assert analysis.inputs is not None
        sides: list[dict[str, Any]] = []
        files, roles = [], []
        for name, direction in sorted(key for key in study.variations if key[0] in names):
            inputs = study.variations[name, direction]
            roles.append(role := f"{place.role}/{direction}/{name}")
            sides.append({"name": name, "direction": direction})
            sides[-1]["overruled"] = study.asks_to_marginalise(name) > study.marginalises(name)
            if role in self._plan.binned:
                sides[-1]["binned"] = self._plan.binned[role]
                files.append(self._plan.binned[role])
            else:
                sides[-1]["inputs"] = inputs.plain()
                files += files_in(inputs, analysis.inputs)
        settings = _binning_settings(analysis) | {
            "nominal": analysis.inputs.plain(),
            "sides": sides,
            "marginalise": study.marginalises(names[0]),
        }
        job = Job("variations", settings, {"response": response}, list(dict.fromkeys(files)))
        job = self._add(place, job)
        self._plan.readers |= dict.fromkeys(roles, job)
        return job

    def _chain(self, study: Study, inputs: _Inputs, place: _Place) -> _Chain:
        analysis = study.analysis
        settings = _fit_settings(analysis)
        fit = self._add(place, Job("fit", settings, inputs.measurement()))
        refits = [
            self._add(
                place.below(f"variations/{label}"),
                Job(
                    "refit",
                    settings | {"names": sorted({s["name"] for s in batch.settings["sides"]})},
                    inputs.measurement(batch),
                ),
            )
            for label, batch in (inputs.marginalised | inputs.refitted).items()
        ]
        combination = {
            "method": settings["method"],
            "systematics": list(analysis.systematics),
            "normalisations": _normalisations(study),
            "publish": analysis.publish.plain(),
        }
        needs = {"response": inputs.response, "fit": fit, "refit": refits}
        combine = self._add(place, Job("combine", combination, needs, files_in(analysis.publish)))
        return _Chain(fit, combine, self._toys(study, inputs, place))

    def _toys(self, study: Study, inputs: _Inputs, place: _Place) -> list[Job]:
        analysis, validation, jobs = study.analysis, study.analysis.validation, []
        total = DEFAULT_TOYS if validation.toys is None else validation.toys
        seed = validation.seed
        if seed is None:
            seed = analysis.toy.seed if analysis.toy else 0
        settings = _fit_settings(analysis) | {
            "seed": seed,
            "most_bins": MOST_BINS_FOR_DEFAULT_TOYS if validation.toys is None else None,
            "normalisations": _normalisations(study) if validation.systematics else {},
        }
        refitted = inputs.refitted.values() if validation.systematics else ()
        needs = inputs.measurement(*refitted) | {"truths": inputs.truths}
        for start in range(0, total, validation.chunk):
            stop = min(start + validation.chunk, total)
            job = Job("toys", settings | {"toys": [start, stop]}, needs)
            jobs.append(self._add(place.below(f"toys/{start}-{stop}"), job))
        return jobs

    def _compare(self, inputs: _Inputs, chain: _Chain, here: _Place) -> Job:
        analysis = self._study.analysis
        chains = {method_label(analysis.method): chain}
        for method in analysis.compare:
            if (label := method_label(method)) not in chains:
                changes = {"method": method, "publish": type(analysis.publish)()}
                other = replace(self._study, analysis=analysis.model_copy(update=changes))
                place = replace(here.below(f"compare/{_slug(label)}"), tolerant=True)
                chains[label] = self._chain(other, inputs, place)
        return self._add(here, Job("compare", {"labels": list(chains)}, _rows([*chains.values()])))

    def _sweep(self, here: _Place) -> Job:
        rows, chains = [], []
        for index, combination in enumerate(self._study.combinations):
            rows.append({"values": combination.values, "invalid": combination.reason})
            study, place = combination.study, _Place(None, f"{self._name}/sweep/{index}", True)
            chains.append(self._chain(study, self._inputs(study, place), place) if study else None)
        return self._add(here, Job("sweep", {"rows": rows}, _rows(chains)))


def _rows(chains: list[_Chain | None]) -> dict[str, Any]:
    return {
        "combine": [chain and chain.combine for chain in chains],
        "toys": [chain and chain.toys for chain in chains],
    }


def _binning_settings(analysis: Analysis) -> dict[str, Any]:
    return {"binning": analysis.binning.plain(), "flow": analysis.flow.plain()}


def _fit_settings(analysis: Analysis) -> dict[str, Any]:
    return {
        "method": full_settings(analysis.method),
        "level": analysis.level,
        "backgrounds": analysis.treatment,
    }


def _normalisations(study: Study) -> dict[str, dict[str, Any]]:
    return {
        name: {"size": entry.normalisation, "marginalise": study.marginalises(name)}
        for name, entry in study.analysis.systematics.items()
        if entry.normalisation is not None
    }
