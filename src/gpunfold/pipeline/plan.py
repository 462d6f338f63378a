"""The jobs of a config. Each gets only the settings that it uses, and equal jobs are shared."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gpunfold.config.analysis import Analysis
from gpunfold.config.binning import count_bins
from gpunfold.config.inputs import Inputs
from gpunfold.config.outputs import DEFAULT_TOYS, MOST_BINS_FOR_DEFAULT_TOYS
from gpunfold.config.sources import files_in
from gpunfold.config.study import Study
from gpunfold.methods.registry import method_label
from gpunfold.pipeline.job import Job, digest


def _slug(text: str) -> str:
    """A folder name for any text."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:40]
    return plain if plain == text and text.islower() else f"{plain}_{digest(text)[:6]}"


class Plan:
    """`readers` names each job that reads an `inputs` section, in a way that outlasts releases.

    `binned` maps such names to stored responses that stand in for the reading.
    """

    def __init__(
        self, studies: Mapping[str, Study], binned: Mapping[str, str] | None = None
    ) -> None:
        self.jobs: dict[tuple[str, str], Job] = {}
        self.readers: dict[str, Job] = {}
        self.binned = binned or {}
        # For each analysis, the jobs whose results the report presents.
        self.analyses = {
            name: _AnalysisPlanner(self, name, study).plan() for name, study in studies.items()
        }
        self.jobs["report", ""] = Job("report", {}, self.analyses)

    def targets(self) -> list[str]:
        return [job.output for job in self.jobs.values() if job.stage in ("export", "report")]


@dataclass(frozen=True)
class _Place:
    """Where jobs go. Without a `node`, each gets a sweep folder named by its identity."""

    node: str | None
    role: str
    tolerant: bool = False

    def below(self, folder: str) -> _Place:
        return self if self.node is None else replace(self, node=f"{self.node}/{folder}")


@dataclass(frozen=True)
class _Chain:
    """The jobs that lead to one study's result and toys."""

    response: Job
    scan: Job
    unfold: Job
    truths: Job
    toys: list[Job]


class _AnalysisPlanner:
    def __init__(self, plan: Plan, name: str, study: Study) -> None:
        self._plan, self._name, self._study = plan, name, study
        self._known: dict[str, Job] = {}

    def _add(self, place: _Place, job: Job) -> Job:
        if job.identity not in self._known:
            job.node = place.node or f"{self._name}/sweep/{job.identity[:12]}"
            job.tolerant = place.tolerant
            self._known[job.identity] = self._plan.jobs[job.stage, job.node] = job
        return self._known[job.identity]

    def plan(self) -> dict[str, Job]:
        """Adds all jobs, and returns those that the report presents."""
        analysis, here = self._study.analysis, _Place(self._name, self._name)
        chain = self._chain(self._study, here)
        response = {"response": chain.response}
        checks = _fit_settings(analysis) | {
            "toys": analysis.validation.toys,
            "fixed_fakes": analysis.inputs is not None and analysis.inputs.fakes == "fixed",
        }
        tested = response | {"scan": chain.scan, "truths": chain.truths, "toys": chain.toys}
        shown = response | {
            "unfold": chain.unfold,
            "ml_fit": self._add(here, Job("ml_fit", {"method": analysis.ml_fit}, response)),
            "validate": self._add(here, Job("validate", checks, tested)),
        }
        if analysis.predict:
            settings = chain.scan.settings | {"edges": analysis.predict.edge_list()}
            needs = chain.scan.needs | {"unfold": chain.unfold}
            shown["predict"] = self._add(here, Job("predict", settings, needs))
        if analysis.compare:
            shown["compare"] = self._compare(analysis, chain, here)
        if self._study.combinations:
            shown["sweep"] = self._sweep(here)
        self._add(here, Job("export", {}, response | {"unfold": chain.unfold}))
        plots = self._add(here, Job("plots", {"plot": analysis.plot.plain()}, shown))
        return shown | {"plots": plots}

    def _response(
        self, analysis: Analysis, place: _Place, varied: Inputs | None = None, role: str = ""
    ) -> Job:
        settings: dict[str, Any] = {
            "binning": analysis.binning.plain(),
            "flow": analysis.flow.plain(),
        }
        truth, reco = analysis.binning.truth, analysis.binning.reco
        bins = (count_bins(truth), count_bins(reco)) if truth and reco else None
        if analysis.toy is not None:
            events = self._add(place, Job("generate", {"toy": analysis.toy.plain()}))
            return self._add(place, Job("response", settings, {"events": events}, bins=bins))
        assert analysis.inputs is not None
        role = f"{place.role}{role}"
        settings["inputs"] = (varied or analysis.inputs).plain()
        files = files_in(varied or analysis.inputs)
        if varied is not None:
            settings["nominal"] = analysis.inputs.plain()
            files = files_in(varied, analysis.inputs)
        if role in self._plan.binned:
            settings["binned"] = self._plan.binned[role]
            files = [settings["binned"]]
        job = self._add(place, Job("response", settings, files=files, bins=bins))
        self._plan.readers[role] = job
        return job

    def _chain(self, study: Study, place: _Place) -> _Chain:
        analysis = study.analysis
        response = self._response(analysis, place)
        places = {
            key: place.below(f"variations/{_slug(key[0])}-{key[1]}") for key in study.variations
        }
        varied: dict[str, dict[str, Job]] = {}
        for (name, direction), inputs in study.variations.items():
            job = self._response(analysis, places[name, direction], inputs, f"/{direction}/{name}")
            varied.setdefault(name, {})[direction] = job
        nuisances = {name: jobs for name, jobs in varied.items() if study.marginalises(name)}

        def scan(place: _Place, fitted: Job) -> Job:
            needs = {"response": fitted, "nominal": response, "nuisances": nuisances}
            settings = _fit_settings(analysis) | {"backgrounds": analysis.treatment}
            return self._add(place, Job("scan", settings, needs))

        nominal = scan(place, response)
        refits = {
            name: {direction: scan(places[name, direction], job) for direction, job in jobs.items()}
            for name, jobs in varied.items()
            if name not in nuisances
        }
        normalisations = {
            name: {"size": entry.normalisation, "marginalise": study.marginalises(name)}
            for name, entry in analysis.systematics.items()
            if entry.normalisation is not None
        }
        unfold = Job(
            "unfold",
            {"normalisations": normalisations, "publish": analysis.publish.plain()},
            {"response": response, "scan": nominal, "refits": refits, "variations": varied},
            files_in(analysis.publish),
        )
        samples = {
            k: v for k, v in analysis.validation.plain().items() if k in ("truths", "closure")
        }
        truths = Job("truths", samples, {"response": response}, files_in(analysis.validation))
        if place.node is not None or analysis.validation.toys != 0:
            truths = self._add(place, truths)
        toys = self._toys(analysis, place, response, truths)
        return _Chain(response, nominal, self._add(place, unfold), truths, toys)

    def _toys(self, analysis: Analysis, place: _Place, response: Job, truths: Job) -> list[Job]:
        validation, jobs = analysis.validation, []
        total = DEFAULT_TOYS if validation.toys is None else validation.toys
        seed = (
            (analysis.toy.seed if analysis.toy else 0)
            if validation.seed is None
            else validation.seed
        )
        for start in range(0, total, validation.chunk):
            stop = min(start + validation.chunk, total)
            settings = _fit_settings(analysis) | {
                "toys": [start, stop],
                "seed": seed,
                "most_bins": MOST_BINS_FOR_DEFAULT_TOYS if validation.toys is None else None,
            }
            job = Job("toys", settings, {"response": response, "truths": truths})
            jobs.append(self._add(place.below(f"toys/{start}-{stop}"), job))
        return jobs

    def _compare(self, analysis: Analysis, chain: _Chain, here: _Place) -> Job:
        methods = {method_label(analysis.method): {"result": chain.scan, "toys": chain.toys}}
        for method in analysis.compare:
            label, other = method_label(method), analysis.model_copy(update={"method": method})
            place = replace(here.below(f"compare/{_slug(label)}"), tolerant=True)
            settings = chain.scan.settings | {"method": method}
            methods[label] = {
                "result": self._add(place, Job("scan", settings, chain.scan.needs)),
                "toys": self._toys(other, place, chain.response, chain.truths),
            }
        return self._add(here, Job("compare", {}, methods))

    def _sweep(self, here: _Place) -> Job:
        rows, needs = [], []
        for index, combination in enumerate(self._study.combinations):
            rows.append({"values": combination.values, "invalid": combination.reason})
            chain = None
            if combination.study is not None:
                place = _Place(None, f"{self._name}/sweep/{index}", tolerant=True)
                chain = self._chain(combination.study, place)
            needs.append(chain and {"result": chain.unfold, "toys": chain.toys})
        return self._add(here, Job("sweep", {"rows": rows}, {"rows": needs}))


def _fit_settings(analysis: Analysis) -> dict[str, Any]:
    return {"method": analysis.method, "level": analysis.level}
