"""What the rules ask of the library about each job."""

import json
import shutil
import string
import time
from collections.abc import Mapping
from pathlib import Path

from gpunfold.config.defaults import completed_config
from gpunfold.config.load import Project
from gpunfold.config.relocation import rebased
from gpunfold.errors import InputError
from gpunfold.formats.files.atomic import write_text
from gpunfold.formats.files.yaml_text import dump_yaml
from gpunfold.pipeline.engine.receipts import read_receipt, receipt_path, written_files
from gpunfold.pipeline.handover import WORKSPACE
from gpunfold.pipeline.planning.job import Job, jobs_in
from gpunfold.pipeline.planning.plan import Plan
from gpunfold.pipeline.summary import closing_summary

_OPTIONAL_STAGES = ("generate", "predict", "compare", "sweep", "overlaps")


class Session:
    """`response_file` is the response rule's output, which tells where a module's prefix leads."""

    def __init__(self, project: Project, binned: Mapping[str, str], response_file: str) -> None:
        self.project = project
        self.plan = Plan(self.project, binned, response_file.partition("/{node")[0])
        self._started = time.time_ns()
        self._settings: dict[Job, tuple[str, bool]] = {}
        # Snakemake lists each folder only once, so the files must exist before it asks for them.
        for path in map(_settings_path, self.plan.jobs.values()):
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.touch()

    def job(self, stage: str, wildcards: Mapping[str, str]) -> Job:
        node = wildcards.get("node", "")
        if (stage, node) not in self.plan.jobs:
            raise InputError(
                f"The config has no {stage} job for {node!r}. Check the target's name."
            )
        return self.plan.jobs[stage, node]

    def settings_file(self, job: Job) -> tuple[str, bool]:
        """Its path, and whether the job's outputs match it and their receipt.

        If they do not, the file is written with new content, which makes Snakemake run the job.
        By itself, it would notice changed settings only while it has its records, and damage never.
        """
        if job not in self._settings:
            path, done = _settings_path(job), job.is_done()
            if not done or read_receipt(path).get("order") != json.loads(json.dumps(job.order)):
                write_text(path, json.dumps({"order": job.order, "asked": self._started}))
            self._settings[job] = str(path), done
        return self._settings[job]

    @staticmethod
    def upstream_files(job: Job, pattern: str) -> list[str]:
        """The pattern has a stage's name in braces, in place of the folder of each such job."""
        (stage,) = (name for _, name, _, _ in string.Formatter().parse(pattern) if name)
        nodes = dict.fromkeys(other.node for other in jobs_in(job.needs.get(stage)))
        return [pattern.format_map({stage: node}) for node in nodes]

    def finish(self) -> str:
        """Tidy up, and sum up. The plan is made anew, since rules may have made its input files."""
        plan = Plan(self.project, self.plan.binned, self.plan.results)
        remove_abandoned(plan)
        return closing_summary(plan)

    def failures(self) -> list[str]:
        """The messages of the jobs that refused their input in this run."""
        return [
            f"error: {job.node or 'report'}, {job.stage} stage: {error}"
            for job in self._settings
            if (error := read_receipt(job.receipt).get("error"))
            and job.receipt.stat().st_mtime_ns >= Path(self._settings[job][0]).stat().st_mtime_ns
        ]


def _settings_path(job: Job) -> Path:
    inside = [part for part in job.folder.parts if part not in ("/", "..")]
    return WORKSPACE.joinpath(*inside, f"{job.stage}.json")


def record_config(project: Project, plan: Plan) -> None:
    """The merged config with all its defaults, which `gpunfold run` and `archive` can take."""
    folder = Path(plan.results, "logs")
    record = rebased(completed_config(project), project.folder, folder)
    write_text(folder / "config.yaml", dump_yaml(record))


def remove_abandoned(plan: Plan) -> None:
    """Results of a job that an analysis no longer has would pass for current ones."""
    folders = {job.folder for job in plan.jobs.values()}
    for name in plan.names:
        folder = Path(plan.results, name)
        for stage in _OPTIONAL_STAGES:
            if (stage, name) not in plan.jobs:
                receipt = receipt_path(folder, stage)
                for path in (*written_files(receipt), receipt):
                    path.unlink(missing_ok=True)
        for batch in (*folder.glob("variations/*/logs"), *folder.glob("files/*/logs")):
            if batch.parent not in folders:
                shutil.rmtree(batch.parent)
