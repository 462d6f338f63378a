"""The jobs of a config. Each gets only the settings that it uses, and equal jobs are shared.

The rules say which files a stage reads and writes. The plan says in which folders they are.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from gpunfold.basics.limits import MOST_BINS_FOR_DEFAULT_TOYS
from gpunfold.config.load import Project
from gpunfold.config.sections.analysis import Analysis
from gpunfold.config.sections.binning import count_bins
from gpunfold.config.sections.derived import needed_by
from gpunfold.config.sections.inputs import Setup, plain_setup
from gpunfold.config.sections.outputs import DEFAULT_TOYS
from gpunfold.config.sections.sources import files_in
from gpunfold.config.study import Study
from gpunfold.methods.registry import full_settings, method_from_settings, method_label
from gpunfold.model.channel import SINGLE
from gpunfold.pipeline.planning.inputs import fill_jobs, normalisations, slug, source_batches
from gpunfold.pipeline.planning.job import RESULTS, Job
from gpunfold.reading.overlaps import shared_lists
from gpunfold.reading.shared_data import shared_data

_UNIVERSES_IN_A_JOB = 250


class Plan:
    """`readers` names the job that reads each `inputs` section, in a way that outlasts releases.

    `binned` maps such names to stored artefacts that stand in for the reading.
    """

    def __init__(
        self,
        project: Project,
        binned: Mapping[str, str] | None = None,
        results: str = RESULTS,
    ) -> None:
        self.jobs: dict[tuple[str, str], Job] = {}
        self.readers: dict[str, Job] = {}
        self.binned, self.results = binned or {}, results
        # For each analysis, the jobs whose results the report presents, by their stage.
        self.analyses = {
            name: _AnalysisPlanner(self, name, study).plan()
            for name, study in project.studies.items()
        }
        self.derived = {name: self._derived(project, name) for name in project.derived}
        self.names = [*self.analyses, *self.derived]
        shown: dict[str, list[Job]] = {}
        for jobs in (*self.analyses.values(), *self.derived.values()):
            for stage, job in jobs.items():
                shown.setdefault(stage, []).append(job)
        self.jobs["report", ""] = Job("report", {}, shown, results=results)

    def _derived(self, project: Project, name: str) -> dict[str, Job]:
        def add(
            stage: str, settings: dict[str, Any], needs: dict[str, Any], files: list[str]
        ) -> Job:
            job = self.jobs[stage, name] = Job(stage, settings, needs, files, name, self.results)
            return job

        needed = needed_by(name, project.derived)
        own = {key: project.derived[key] for key in needed if key in project.derived}
        setups = {key: project.studies[key].analysis.setup for key in needed if key not in own}
        needs = {
            stage: [self.analyses[key][stage] for key in setups]
            for stage in ("response", "combine")
        }
        lists, data = shared_lists(setups), shared_data(setups)
        if all(entry.shared_events for entry in own.values()) and (lists or data):
            settings: dict[str, Any] = {
                "lists": [entry.plain() for entry in lists],
                "data": [entry.plain() for entry in data],
            }
            sources = [*(e.source for e in lists), *([e.source, e.covariance] for e in data)]
            files, role = files_in(*sources), f"{name}/overlaps"
            if role in self.binned:
                settings["binned"], files = self.binned[role], [self.binned[role]]
            self.readers[role] = add("overlaps", settings, {"response": needs["response"]}, files)
            needs["overlaps"] = [self.readers[role]]
        definitions = {
            key: entry.model_dump(exclude_defaults=True, exclude={"plot"})
            for key, entry in own.items()
        }
        derive = add("derive", {"definitions": definitions}, needs, [])
        shown = add("show_derived", {"plot": own[name].plot.plain()}, {"derive": derive}, [])
        return {"derive": derive, "show_derived": shown}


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

    def measurement(self, method: Mapping[str, Any], *further: Job) -> dict[str, Any]:
        """What a fit needs, with `further` batches of variations."""
        profiled = self.refitted.values() if _fits_all(method) else ()
        variations = dict.fromkeys([*self.marginalised.values(), *profiled, *further])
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
        checks = _fit_settings(study) | {
            "toys": analysis.validation.toys,
            "systematics": analysis.validation.systematics,
        }
        tested = inputs.measurement(analysis.method) | {
            "fit": chain.fit,
            "truths": inputs.truths,
            "toys": chain.toys,
        }
        ml_fit, ml_needs = {"method": full_settings(analysis.ml_fit)}, dict[str, Any](response)
        ml_fit |= _interpolation(analysis)
        if analysis.ml_fit.get("profile"):
            ml_fit = _fit_settings(_with_method(study, analysis.ml_fit))
            ml_needs = inputs.measurement(analysis.ml_fit)
        shown = response | {
            "combine": chain.combine,
            "ml_fit": self._add(here, Job("ml_fit", ml_fit, ml_needs)),
            "validate": self._add(here, Job("validate", checks, tested)),
        }
        if analysis.predict:
            settings = _fit_settings(study) | {"edges": analysis.predict.edge_list()}
            needs = inputs.measurement(analysis.method) | {"combine": chain.combine}
            shown["predict"] = self._add(here, Job("predict", settings, needs))
        if analysis.compare:
            shown["compare"] = self._compare(inputs, chain, here)
        if study.combinations:
            shown["sweep"] = self._sweep(here)
        typesetting = {k: v for k, v in analysis.plot.plain().items() if k in ("math", "names")}
        self._add(here, Job("export", {"plot": typesetting}, response | {"combine": chain.combine}))
        plots = self._add(here, Job("plots", {"plot": analysis.plot.plain()}, shown))
        return shown | {"plots": plots}

    def _inputs(self, study: Study, place: _Place) -> _Inputs:
        analysis = study.analysis
        response = self._response(analysis, place)
        marginalised, refitted = dict[str, Job](), dict[str, Job]()
        common = _binning_settings(analysis) | {"nominal": plain_setup(analysis.setup)}
        for batch in source_batches(study, response.bins, place.role, self._plan.binned):
            job = Job("variations", common | batch.settings, {"response": response}, batch.files)
            if batch.setups:
                self._with_fills(job, batch.setups, analysis, place, nominal=response)
            job = self._add(place.below(f"variations/{batch.label}"), job)
            (marginalised if batch.marginalised else refitted)[batch.label] = job
            self._plan.readers |= dict.fromkeys(batch.roles, job)
        validation = analysis.validation
        samples = {k: v for k, v in validation.plain().items() if k in ("truths", "closure")}
        settings = {
            "samples": samples,
            "within_bins": validation.within_bins,
            "clear_bump": validation.clear_bump,
            "backgrounds": analysis.treatment,
            "normalisations": _fitted_normalisations(study, {}),
        } | _interpolation(analysis)
        needs = {"response": response, "variations": list(marginalised.values())}
        truths = Job("truths", settings, needs, files_in(validation))
        if place.node is not None or validation.toys != 0:
            truths = self._add(place, truths)
        return _Inputs(response, truths, marginalised, refitted)

    def _response(self, analysis: Analysis, place: _Place) -> Job:
        settings = _binning_settings(analysis)
        truth, reco = analysis.binning.truth, analysis.binning.reco
        recos = [own.bins(analysis.binning).reco for own in analysis.setup.values()] or [reco]
        known = [count_bins(axes) for axes in recos if axes]
        bins = (count_bins(truth), sum(known)) if truth and len(known) == len(recos) else None
        if analysis.toy is not None:
            events = self._add(place, Job("generate", {"toy": analysis.toy.plain()}))
            return self._add(place, Job("response", settings, {"generate": events}, bins=bins))
        plain, files = plain_setup(analysis.setup), files_in(analysis.setup)
        settings |= {"inputs": plain[SINGLE]} if SINGLE in plain else {"channels": plain}
        if place.role in self._plan.binned:
            settings["binned"] = self._plan.binned[place.role]
            files = [settings["binned"]]
        job = Job("response", settings, files=files, bins=bins)
        if "binned" not in settings:
            self._with_fills(job, [analysis.setup], analysis, place)
        self._plan.readers[place.role] = job = self._add(place, job)
        return job

    def _with_fills(
        self,
        job: Job,
        setups: list[Setup],
        analysis: Analysis,
        place: _Place,
        nominal: Job | None = None,
    ) -> None:
        """Leaves the files of long event lists to jobs of their own, and to the nominal one's."""
        shared = nominal.needs.get("fill", {}) if nominal else {}
        fills, bins = {file: list(jobs) for file, jobs in shared.items()}, (nominal or job).bins
        for label, fill in fill_jobs(
            setups, analysis.binning, bins, analysis.setup if shared else None
        ):
            fills.setdefault(fill.files[0], []).append(
                self._add(place.below(f"files/{label}"), fill)
            )
        if fills:
            job.needs["fill"], job.files = fills, [name for name in job.files if name not in fills]

    def _chain(self, study: Study, inputs: _Inputs, place: _Place) -> _Chain:
        analysis = study.analysis
        settings = _fit_settings(study)
        fit = self._add(place, Job("fit", settings, inputs.measurement(analysis.method)))
        refits = [
            self._add(place.below(f"variations/{label}"), Job("refit", settings | own, needs))
            for label, own, needs in _refits(study, inputs)
        ]
        combination = {
            "method": settings["method"],
            "systematics": list(study.sources),
            "normalisations": {n: s for n, s in normalisations(study).items() if not s["scalings"]},
            "groups": analysis.groups,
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
        settings = _fit_settings(study) | {
            "seed": seed,
            "most_bins": MOST_BINS_FOR_DEFAULT_TOYS if validation.toys is None else None,
        }
        if validation.systematics:
            settings["normalisations"] = normalisations(study)
        refitted = inputs.refitted.values() if validation.systematics else ()
        needs = inputs.measurement(analysis.method, *refitted) | {"truths": inputs.truths}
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
                other = _with_method(self._study, method)
                place = replace(here.below(f"compare/{slug(label)}"), tolerant=True)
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


def _interpolation(analysis: Analysis) -> dict[str, Any]:
    return {"interpolation": analysis.interpolation}


def _fits_all(method: Mapping[str, Any]) -> bool:
    return bool(method) and method_from_settings(method).nuisances == "all"


def _with_method(study: Study, method: dict[str, Any]) -> Study:
    changes = {"method": method, "publish": type(study.analysis.publish)()}
    return replace(study, analysis=study.analysis.model_copy(update=changes))


def _fitted_normalisations(study: Study, method: Mapping[str, Any]) -> dict[str, Any]:
    entries = normalisations(study).items()
    return {n: s for n, s in entries if s["scalings"] and (s["marginalise"] or _fits_all(method))}


def _fit_settings(study: Study) -> dict[str, Any]:
    analysis = study.analysis
    return _interpolation(analysis) | {
        "method": full_settings(analysis.method),
        "level": analysis.level,
        "backgrounds": analysis.treatment,
        "normalisations": _fitted_normalisations(study, analysis.method),
    }


def _refits(study: Study, inputs: _Inputs) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Each job's folder, own settings and needs."""
    method = study.analysis.method
    for label, batch in (inputs.marginalised | inputs.refitted).items():
        needs, ensemble = inputs.measurement(method, batch), batch.settings.get("ensemble")
        if ensemble is None:
            yield (
                label,
                {"names": sorted({side["name"] for side in batch.settings["sides"]})},
                needs,
            )
            continue
        fits = method_from_settings(method).nuisances
        fitted = fits == "all" or (fits == "marginalised" and label in inputs.marginalised)
        count = max(len(ensemble["universes"]), 1)
        size = count if fitted else _UNIVERSES_IN_A_JOB
        for start in range(0, count, size):
            span = [start, min(start + size, count)]
            yield f"{label}.{start}", {"names": [ensemble["name"]], "universes": span}, needs
    if own := {name: entry for name, entry in normalisations(study).items() if entry["scalings"]}:
        settings = {"names": sorted(own), "normalisations": own}
        yield "normalisations", settings, inputs.measurement(method)
