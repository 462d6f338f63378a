"""The interface between Snakemake's rules and the plan, for the length of one run."""

import json
import os
import shutil
import string
import time
from collections.abc import Mapping
from contextlib import suppress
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

# The stages that an analysis or a derived quantity has only if its config calls for them.
_OPTIONAL_STAGES = ("generate", "predict", "compare", "sweep", "overlaps")
# Some file systems keep times only to this precision.
_CLOCK_TOLERANCE_SECONDS = 2


class Session:
    """A run of the Snakefile, which tells the rules each job's settings file and upstream files.

    `response_file` is the output pattern of the response rule. Its start is the folder of the
    results, which a parent workflow can move with a prefix. See `Plan` for `binned`.
    """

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
        _undo_future_times(self.plan)

    def job(self, stage: str, wildcards: Mapping[str, str]) -> Job:
        """Return the planned job for a rule's stage and wildcards."""
        node = wildcards.get("node", "")
        if (stage, node) not in self.plan.jobs:
            raise InputError(
                f"The config has no {stage} job for {node!r}. Check the target's name."
            )
        return self.plan.jobs[stage, node]

    def settings_file(self, job: Job) -> tuple[str, bool]:
        """Return the path of a job's settings file, and whether the job is done.

        A job is done if its outputs match its settings and its receipt. Otherwise the file is
        written with new content, which makes Snakemake run the job. Snakemake alone would notice
        changed settings only while it has its records, and would never notice damaged outputs.
        """
        if job not in self._settings:
            path, done = _settings_path(job), job.is_done()
            # The order is compared as JSON gives it back, with lists in place of tuples.
            if not done or read_receipt(path).get("order") != json.loads(json.dumps(job.order)):
                write_text(path, json.dumps({"order": job.order, "asked": self._started}))
            self._settings[job] = str(path), done
        return self._settings[job]

    @staticmethod
    def upstream_files(job: Job, pattern: str) -> list[str]:
        """Return the files that a job reads from the upstream jobs of one stage.

        The pattern, such as "results/{fit}/hyperparameters.npz", has that stage's name in braces,
        in place of the folder of each such job.
        """
        (stage,) = (name for _, name, _, _ in string.Formatter().parse(pattern) if name)
        nodes = dict.fromkeys(other.node for other in jobs_in(job.needs.get(stage)))
        return [pattern.format_map({stage: node}) for node in nodes]

    def finish(self) -> str:
        """Remove abandoned results, and return the closing summary."""
        # The plan is made anew, since a parent workflow's rules may have made its input files.
        plan = Plan(self.project, self.plan.binned, self.plan.results)
        remove_abandoned(plan)
        return closing_summary(plan)

    def failures(self) -> list[str]:
        """Return the messages of the jobs that refused their input in this run."""
        messages = []
        for job, (settings_path, _) in self._settings.items():
            error = read_receipt(job.receipt).get("error")
            # A receipt that is older than the settings file is from an earlier run.
            if error and job.receipt.stat().st_mtime_ns >= Path(settings_path).stat().st_mtime_ns:
                messages.append(f"error: {job.node or 'report'}, {job.stage} stage: {error}")
        return messages


def _undo_future_times(plan: Plan) -> None:
    """Date back the results that a wrong clock or time zone has put into the future.

    Snakemake would find them newer than any settings file, and so never make them again.
    """
    clock = WORKSPACE / "clock"
    clock.touch()  # the file system's time, which may differ from this machine's
    now = clock.stat().st_mtime
    for job in plan.jobs.values():
        for output in written_files(job.receipt):
            for path in (output, output / ".snakemake_timestamp"):
                with suppress(OSError):
                    if path.stat().st_mtime > now + _CLOCK_TOLERANCE_SECONDS:
                        os.utime(path, (now - _CLOCK_TOLERANCE_SECONDS,) * 2)


def _settings_path(job: Job) -> Path:
    """Return the path of a job's settings file, in a copy of its folder within the workspace."""
    inside = [part for part in job.folder.parts if part not in ("/", "..")]
    return WORKSPACE.joinpath(*inside, f"{job.stage}.json")


def record_config(project: Project, plan: Plan) -> None:
    """Write logs/config.yaml: the merged config with all defaults, as `run` and `archive` take."""
    folder = Path(plan.results, "logs")
    record = rebased(completed_config(project), project.folder, folder)
    write_text(folder / "config.yaml", dump_yaml(record))


def remove_abandoned(plan: Plan) -> None:
    """Delete the results of jobs that the plan no longer has, which would pass for current ones."""
    folders = {job.folder for job in plan.jobs.values()}
    for name in plan.names:
        folder = Path(plan.results, name)
        for stage in _OPTIONAL_STAGES:
            if (stage, name) not in plan.jobs:
                receipt = receipt_path(folder, stage)
                for path in (*written_files(receipt), receipt):
                    path.unlink(missing_ok=True)
        for logs in (*folder.glob("variations/*/logs"), *folder.glob("files/*/logs")):
            if logs.parent not in folders:
                shutil.rmtree(logs.parent)
