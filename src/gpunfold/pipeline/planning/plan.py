"""The jobs of a config. Each gets only the settings that it uses, and equal jobs are shared.

The rules say which files a stage reads and writes. The plan says in which folders they are.
"""

from collections.abc import Mapping
from typing import Any

from gpunfold.config.load import Project
from gpunfold.config.sections.derived import needed_by
from gpunfold.config.sections.inputs import Setup
from gpunfold.config.sections.sources import files_in
from gpunfold.pipeline.planning.analysis import AnalysisPlanner
from gpunfold.pipeline.planning.job import RESULTS, Job
from gpunfold.pipeline.planning.settings import (
    DeriveSettings,
    DrawingSettings,
    OverlapsSettings,
    ReportSettings,
)
from gpunfold.reading.overlaps import shared_lists
from gpunfold.reading.shared_data import shared_data


class Plan:
    """The `jobs` of a project, by their stage and their folder within `results`.

    A *role* names one part of the inputs, such as "jets" for the nominal inputs of that analysis
    or "jets/up/scale" for one side of a variation. Roles stay the same between releases.
    `readers` gives the job that reads each role. `binned` maps roles to artefacts that an archive
    holds in place of large event files, and that their jobs load instead.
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
        self.analyses: dict[str, dict[str, Job]] = {}
        for name, study in project.studies.items():
            planner = AnalysisPlanner(name, study, self.binned, results)
            self.analyses[name] = planner.plan()
            self.jobs |= planner.jobs
            self.readers |= planner.readers
        self.derived = {name: self._derived(project, name) for name in project.derived}
        self.names = [*self.analyses, *self.derived]
        shown: dict[str, list[Job]] = {}
        for jobs in (*self.analyses.values(), *self.derived.values()):
            for stage, job in jobs.items():
                shown.setdefault(stage, []).append(job)
        self._add("", Job("report", ReportSettings(), shown))

    def _add(self, node: str, job: Job) -> Job:
        job.node, job.results = node, self.results
        self.jobs[job.stage, node] = job
        return job

    def _derived(self, project: Project, name: str) -> dict[str, Job]:
        """Add the jobs of a derived quantity, and return those that the report presents."""
        needed = needed_by(name, project.derived)
        steps = {key: project.derived[key] for key in needed if key in project.derived}
        setups = {key: project.studies[key].analysis.setup for key in needed if key not in steps}
        needs: dict[str, Any] = {
            stage: [self.analyses[key][stage] for key in setups]
            for stage in ("response", "combine")
        }
        counts_shared = all(step.shared_events for step in steps.values())
        if counts_shared and (overlaps := self._overlaps(name, setups, needs["response"])):
            needs["overlaps"] = [overlaps]
        definitions = {
            key: step.model_dump(exclude_defaults=True, exclude={"plot"})
            for key, step in steps.items()
        }
        derive = self._add(name, Job("derive", DeriveSettings(definitions=definitions), needs))
        drawing = DrawingSettings(plot=steps[name].plot.plain())
        shown = self._add(name, Job("show_derived", drawing, {"derive": derive}))
        return {"derive": derive, "show_derived": shown}

    def _overlaps(self, name: str, setups: Mapping[str, Setup], responses: list[Job]) -> Job | None:
        """Add the job that counts the events which these analyses share, if they share any."""
        lists, data = shared_lists(setups), shared_data(setups)
        if not (lists or data):
            return None
        settings = OverlapsSettings(
            lists=[entry.plain() for entry in lists], data=[entry.plain() for entry in data]
        )
        files = files_in(
            *(entry.source for entry in lists),
            *([entry.source, entry.covariance] for entry in data),
        )
        role = f"{name}/overlaps"
        if role in self.binned:
            settings["binned"] = self.binned[role]
            files = [self.binned[role]]
        job = self._add(name, Job("overlaps", settings, {"response": responses}, files))
        self.readers[role] = job
        return job
