"""The jobs of one analysis: its inputs, its fit and toys, its comparisons and its sweep."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from gpunfold.basics.limits import MOST_BINS_FOR_DEFAULT_TOYS
from gpunfold.config.sections.analysis import Analysis
from gpunfold.config.sections.binning import count_bins
from gpunfold.config.sections.inputs import Setup, plain_setup
from gpunfold.config.sections.outputs import DEFAULT_TOYS
from gpunfold.config.sections.sources import files_in
from gpunfold.config.study import Study
from gpunfold.inference.fitting.treatment import Treatment, UnreadSource, treatment_of
from gpunfold.methods.registry import full_settings, method_from_settings, method_label
from gpunfold.model.channel import SINGLE
from gpunfold.pipeline.planning import settings as typed
from gpunfold.pipeline.planning.inputs import fill_jobs, normalisations, slug, source_batches
from gpunfold.pipeline.planning.job import Job

# Refits of this many universes are worth a job's start-up, and still spread over a cluster.
_UNIVERSES_IN_A_JOB = 250


@dataclass(frozen=True)
class _Place:
    """The destination of new jobs. Without a `node`, each gets a sweep folder of its own.

    Such a folder is named by the job's identity, so that combinations can share the job.
    """

    node: str | None
    # The start of the roles of the inputs that are read here: see `Plan`.
    role: str
    # Whether a job that cannot be fitted leaves the run going.
    tolerant: bool = False

    def below(self, folder: str) -> _Place:
        return self if self.node is None else replace(self, node=f"{self.node}/{folder}")


@dataclass(frozen=True)
class _InputJobs:
    """The jobs that read a study's files. Batches of variations are by their folder's name."""

    response: Job
    truths: Job
    marginalised: dict[str, Job]
    refitted: dict[str, Job]

    def needed_by(self, method: Mapping[str, Any], *further: Job) -> dict[str, Any]:
        """Return the jobs that a fit with this method needs, and `further` batches."""
        also_fitted = self.refitted.values() if _is_fitted(method, marginalise=False) else ()
        variations = dict.fromkeys([*self.marginalised.values(), *also_fitted, *further])
        return {"response": self.response, "variations": list(variations)}


@dataclass(frozen=True)
class _Chain:
    """The jobs that lead to one method's result and toys."""

    fit: Job
    # The refit that judges the fit with all sources, if some of them are outside it.
    agreement: list[Job]
    combine: Job
    toys: list[Job]


class AnalysisPlanner:
    """Collects the `jobs` and `readers` of one analysis. See `Plan` for the arguments."""

    def __init__(self, name: str, study: Study, binned: Mapping[str, str], results: str) -> None:
        self._name, self._study, self._binned, self._results = name, study, binned, results
        self._by_identity: dict[str, Job] = {}
        self.jobs: dict[tuple[str, str], Job] = {}
        self.readers: dict[str, Job] = {}

    def _add(self, place: _Place, job: Job) -> Job:
        """Add a job, or return the one that already does the same."""
        if job.identity not in self._by_identity:
            job.node = place.node or f"{self._name}/sweep/{job.identity[:12]}"
            job.results, job.tolerant = self._results, place.tolerant
            self._by_identity[job.identity] = self.jobs[job.stage, job.node] = job
        return self._by_identity[job.identity]

    def plan(self) -> dict[str, Job]:
        """Add all jobs, and return those that the report presents."""
        study, analysis = self._study, self._study.analysis
        here = _Place(node=self._name, role=self._name)
        inputs = self._inputs(study, here)
        chain = self._chain(study, inputs, here)
        result = {"response": inputs.response, "combine": chain.combine}
        shown = result | {
            "ml_fit": self._add(here, _ml_fit(study, inputs)),
            "validate": self._add(here, _validate(study, inputs, chain)),
        }
        if analysis.predict:
            edges = analysis.predict.edge_list()
            prediction: typed.PredictSettings = {**_fit_settings(study), "edges": edges}
            needs = inputs.needed_by(analysis.method) | {"combine": chain.combine}
            shown["predict"] = self._add(here, Job("predict", prediction, needs))
        if analysis.compare:
            shown["compare"] = self._compare(inputs, chain, here)
        if study.combinations:
            shown["sweep"] = self._sweep(here)
        plot = analysis.plot.plain()
        typesetting = {key: value for key, value in plot.items() if key in ("math", "names")}
        self._add(here, Job("export", typed.DrawingSettings(plot=typesetting), result))
        plots = self._add(here, Job("plots", typed.DrawingSettings(plot=plot), shown))
        return shown | {"plots": plots}

    def _inputs(self, study: Study, place: _Place) -> _InputJobs:
        """Add the jobs that read a study's response, systematics and test samples."""
        analysis = study.analysis
        response = self._response(analysis, place)
        marginalised: dict[str, Job] = {}
        refitted: dict[str, Job] = {}
        binning, flow = analysis.binning.plain(), analysis.flow.plain()
        nominal = plain_setup(analysis.setup)
        for batch in source_batches(study, response.bins, place.role, self._binned):
            settings: typed.VariationsSettings = {
                "binning": binning,
                "flow": flow,
                "nominal": nominal,
                **batch.settings,
            }
            job = Job("variations", settings, {"response": response}, batch.files)
            if batch.setups:
                self._add_fills(job, batch.setups, analysis, place, nominal=response)
            job = self._add(place.below(f"variations/{batch.label}"), job)
            if settings["marginalise"]:
                marginalised[batch.label] = job
            else:
                refitted[batch.label] = job
            self.readers |= dict.fromkeys(batch.roles, job)
        truths = _truths(study, response, list(marginalised.values()))
        if place.node is not None or analysis.validation.toys != 0:
            truths = self._add(place, truths)
        return _InputJobs(response, truths, marginalised, refitted)

    def _response(self, analysis: Analysis, place: _Place) -> Job:
        """Add the job that makes the nominal measurement, and those that it needs."""
        settings = typed.ResponseSettings(
            binning=analysis.binning.plain(), flow=analysis.flow.plain()
        )
        bins = _count_bins(analysis)
        if analysis.toy is not None:
            toy = typed.GenerateSettings(toy=analysis.toy.plain())
            events = self._add(place, Job("generate", toy))
            return self._add(place, Job("response", settings, {"generate": events}, bins=bins))
        plain = plain_setup(analysis.setup)
        if SINGLE in plain:
            settings["inputs"] = plain[SINGLE]
        else:
            settings["channels"] = plain
        if place.role in self._binned:
            settings["binned"] = self._binned[place.role]
            job = Job("response", settings, files=[settings["binned"]], bins=bins)
        else:
            job = Job("response", settings, files=files_in(analysis.setup), bins=bins)
            self._add_fills(job, [analysis.setup], analysis, place)
        job = self._add(place, job)
        self.readers[place.role] = job
        return job

    def _add_fills(
        self,
        job: Job,
        setups: list[Setup],
        analysis: Analysis,
        place: _Place,
        nominal: Job | None = None,
    ) -> None:
        """Leave a job's long event lists to `fill` jobs: new ones, or the `nominal` job's."""
        shared = nominal.needs.get("fill", {}) if nominal else {}
        fills = {file: list(jobs) for file, jobs in shared.items()}
        bins = (nominal or job).bins
        known = analysis.setup if shared else None
        for label, fill in fill_jobs(setups, analysis.binning, bins, known):
            added = self._add(place.below(f"files/{label}"), fill)
            fills.setdefault(fill.files[0], []).append(added)
        if fills:
            job.needs["fill"] = fills
            job.files = [name for name in job.files if name not in fills]

    def _chain(self, study: Study, inputs: _InputJobs, place: _Place) -> _Chain:
        """Add the fit, the refits, their combination and the toys, for the study's method."""
        analysis = study.analysis
        settings = _fit_settings(study)
        fit = self._add(place, Job("fit", settings, inputs.needed_by(analysis.method)))
        refits = [
            self._add(place.below(f"variations/{label}"), refit)
            for label, refit in _refits(study, inputs)
        ]
        combination = typed.CombineSettings(
            method=settings["method"],
            systematics=list(study.sources),
            normalisations={n: s for n, s in normalisations(study).items() if not s["scalings"]},
            groups=analysis.groups,
            publish=analysis.publish.plain(),
        )
        if analysis.accept:
            combination["accept"] = analysis.accept
        needs = {"response": inputs.response, "fit": fit, "refit": refits}
        combine = self._add(place, Job("combine", combination, needs, files_in(analysis.publish)))
        toys = [self._add(place.below(f"toys/{label}"), job) for label, job in _toys(study, inputs)]
        agreement = [refit for refit in refits if refit.settings.get("agreement")]
        return _Chain(fit, agreement, combine, toys)

    def _compare(self, inputs: _InputJobs, chain: _Chain, here: _Place) -> Job:
        """Add the jobs of each compared method, and the job that puts the methods side by side."""
        analysis = self._study.analysis
        chains = {method_label(analysis.method): chain}
        for method in analysis.compare:
            if (label := method_label(method)) not in chains:
                place = replace(here.below(f"compare/{slug(label)}"), tolerant=True)
                chains[label] = self._chain(_with_method(self._study, method), inputs, place)
        settings = typed.CompareSettings(labels=list(chains))
        return self._add(here, Job("compare", settings, _rows([*chains.values()])))

    def _sweep(self, here: _Place) -> Job:
        """Add the jobs of each valid combination, and the job that collects them in a table."""
        rows = []
        chains: list[_Chain | None] = []
        for index, combination in enumerate(self._study.combinations):
            rows.append(typed.SweepRow(values=combination.values, invalid=combination.reason))
            if (study := combination.study) is None:
                chains.append(None)
                continue
            place = _Place(node=None, role=f"{self._name}/sweep/{index}", tolerant=True)
            chains.append(self._chain(study, self._inputs(study, place), place))
        return self._add(here, Job("sweep", typed.SweepSettings(rows=rows), _rows(chains)))


def _rows(chains: list[_Chain | None]) -> dict[str, Any]:
    """Return what a table with a row for each chain needs. None is a row that is never run."""
    return {
        "combine": [chain and chain.combine for chain in chains],
        "toys": [chain and chain.toys for chain in chains],
    }


def _count_bins(analysis: Analysis) -> tuple[int, int] | None:
    """Return the numbers of truth and reco bins, if the config gives them all."""
    binning = analysis.binning
    recos = [inputs.bins(binning).reco for inputs in analysis.setup.values()] or [binning.reco]
    if not binning.truth or not all(recos):
        return None
    return count_bins(binning.truth), sum(count_bins(axes) for axes in recos if axes)


def _is_fitted(method: Mapping[str, Any], marginalise: bool) -> bool:
    """Whether a method may fit a source that the config does, or does not, `marginalise`."""
    treatment = treatment_of(UnreadSource(marginalise), method_from_settings(method))
    return treatment is Treatment.FITTED


def _with_method(study: Study, method: dict[str, Any]) -> Study:
    """Return the study with another method, whose result is not published."""
    changes = {"method": method, "publish": type(study.analysis.publish)()}
    return replace(study, analysis=study.analysis.model_copy(update=changes))


def _scaling_sources(study: Study) -> dict[str, typed.NormalisationSettings]:
    """Return the normalisations that a fit or a refit can have: all but the overall scales."""
    return {name: entry for name, entry in normalisations(study).items() if entry["scalings"]}


def _marginalised_scalings(study: Study) -> dict[str, typed.NormalisationSettings]:
    return {name: entry for name, entry in _scaling_sources(study).items() if entry["marginalise"]}


def _fit_settings(study: Study) -> typed.FitSettings:
    analysis = study.analysis
    fits_all = _is_fitted(analysis.method, marginalise=False)
    return {
        "interpolation": analysis.interpolation,
        # Left out at its default, so that the folders of a sweep keep the names that they had.
        "method": {
            key: value
            for key, value in full_settings(analysis.method).items()
            if (key, value) != ("adaptive_reference", True)
        },
        "level": analysis.level,
        "backgrounds": analysis.treatment,
        "normalisations": _scaling_sources(study) if fits_all else _marginalised_scalings(study),
    }


def _ml_fit(study: Study, inputs: _InputJobs) -> Job:
    """Return the unregularised fit. It depends on the systematics only if it profiles them."""
    method, interpolation = study.analysis.ml_fit, study.analysis.interpolation
    if method.get("profile"):
        return Job("ml_fit", _fit_settings(_with_method(study, method)), inputs.needed_by(method))
    settings = typed.FitSettings(method=full_settings(method), interpolation=interpolation)
    return Job("ml_fit", settings, {"response": inputs.response})


def _refits(study: Study, inputs: _InputJobs) -> Iterator[tuple[str, Job]]:
    """Yield the `refit` jobs of all systematics, each with the name of its folder."""
    method, fit = study.analysis.method, _fit_settings(study)
    for label, batch in (inputs.marginalised | inputs.refitted).items():
        needs = inputs.needed_by(method, batch)
        ensemble = batch.settings.get("ensemble")
        if ensemble is None:
            settings = _refit_settings(fit, {side["name"] for side in batch.settings["sides"]})
            yield label, Job("refit", settings, needs)
            continue
        count = max(len(ensemble["universes"]), 1)
        size = count if _is_fitted(method, label in inputs.marginalised) else _UNIVERSES_IN_A_JOB
        for start in range(0, count, size):
            span = [start, min(start + size, count)]
            settings = _refit_settings(fit, [ensemble["name"]])
            settings["universes"] = span
            yield f"{label}.{start}", Job("refit", settings, needs)
    if scalings := _scaling_sources(study):
        settings = _refit_settings(fit, scalings)
        settings["normalisations"] = scalings
        yield "normalisations", Job("refit", settings, inputs.needed_by(method))
    if inputs.refitted or scalings != _marginalised_scalings(study):
        settings = _refit_settings(fit, ())
        settings["normalisations"], settings["agreement"] = scalings, True
        needs = inputs.needed_by(method, *inputs.refitted.values())
        yield "agreement", Job("refit", settings, needs)


def _refit_settings(fit: typed.FitSettings, names: Iterable[str]) -> typed.RefitSettings:
    return cast(typed.RefitSettings, {**fit, "names": sorted(names)})


def _truths(study: Study, response: Job, marginalised: list[Job]) -> Job:
    """Return the job that makes the test truths, which all methods share."""
    analysis, validation = study.analysis, study.analysis.validation
    settings = typed.TruthsSettings(
        samples={k: v for k, v in validation.plain().items() if k in ("truths", "closure")},
        within_bins=validation.within_bins,
        clear_bump=validation.clear_bump,
        backgrounds=analysis.treatment,
        normalisations=_marginalised_scalings(study),
        interpolation=analysis.interpolation,
    )
    needs = {"response": response, "variations": marginalised}
    return Job("truths", settings, needs, files_in(validation))


def _toys(study: Study, inputs: _InputJobs) -> Iterator[tuple[str, Job]]:
    """Yield a job for each chunk of toys, with the name of its folder."""
    analysis, validation = study.analysis, study.analysis.validation
    total, most_bins = validation.toys, None
    if total is None:
        total, most_bins = DEFAULT_TOYS, MOST_BINS_FOR_DEFAULT_TOYS
    seed = validation.seed
    if seed is None:
        seed = analysis.toy.seed if analysis.toy else 0
    fit = _fit_settings(study)
    refitted = []
    if validation.systematics is not False:
        fit["normalisations"] = normalisations(study)
        refitted = list(inputs.refitted.values())
    needs = inputs.needed_by(analysis.method, *refitted) | {"truths": inputs.truths}
    for start in range(0, total, validation.chunk):
        span = [start, min(start + validation.chunk, total)]
        settings = cast(
            typed.ToysSettings, {**fit, "seed": seed, "most_bins": most_bins, "toys": span}
        )
        if validation.systematics is None and (refitted or fit != _fit_settings(study)):
            settings["refit_once"] = True
        yield f"{start}-{span[1]}", Job("toys", settings, needs)


def _validate(study: Study, inputs: _InputJobs, chain: _Chain) -> Job:
    """Return the job that judges the fit and its toys."""
    validation = study.analysis.validation
    settings: typed.ValidateSettings = {
        **_fit_settings(study),
        "toys": validation.toys,
        "systematics": validation.systematics is not False,
        "accept": study.analysis.accept,
    }
    tested = {
        "fit": chain.fit,
        "refit": chain.agreement,
        "truths": inputs.truths,
        "toys": chain.toys,
    }
    return Job("validate", settings, inputs.needed_by(study.analysis.method) | tested)
