"""What the Snakefile asks of the library: the plan, what is stale, and what to say at the end."""

import json
import os
from collections.abc import Collection
from pathlib import Path

from gpunfold.config.load import Project, load_config, parse_config
from gpunfold.pipeline.job import OUTPUTS, RESULTS, Job, canonical, digest
from gpunfold.pipeline.plan import Plan
from gpunfold.pipeline.receipts import is_current, read_receipt

_HANDOVER = "gpunfold_handover"
_OPTIONAL_STAGES = ("generate", "predict", "compare", "sweep")
# Plans that `gpunfold run` has made in this process, by the file that it handed to Snakemake.
_handed_over: dict[Path, Plan] = {}


def hand_over(project: Project, plan: Plan, absent: Collection[str] = ()) -> Path:
    """Write the validated config as plain JSON, which Snakemake's own loader cannot misread.

    Cluster jobs read it too, so editing the config during a run does not affect them.
    """
    content = {
        "config": canonical(project.raw),
        "folder": os.path.relpath(project.folder.resolve()),
        "absent": sorted(absent),
        "binned": canonical(plan.binned),
    }
    path = Path(".snakemake", "gpunfold", f"{digest(content)[:16]}.json").resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({_HANDOVER: content}), encoding="utf-8")
    _handed_over[path] = plan
    return path


def open_plan(path: Path, parsed: dict[str, dict[str, str]]) -> Plan:
    """`parsed` is what Snakemake made of the file. Only a handover is taken from that."""
    if path.resolve() in _handed_over:
        return _handed_over[path.resolve()]
    if _HANDOVER not in parsed:
        return Plan(load_config(path).studies)
    content = parsed[_HANDOVER]
    raw, folder = json.loads(content["config"]), Path(content["folder"])
    project = parse_config(raw, folder, absent=content["absent"])
    return Plan(project.studies, json.loads(content["binned"]))


def is_done(job: Job) -> bool:
    return is_current(job.receipt, Path(job.folder), job.fingerprint)


def is_stale(job: Job) -> bool:
    """Whether the job's analysis has run before, but its outputs do not match their receipt."""
    return Path(RESULTS, job.node.split("/")[0]).exists() and not is_done(job)


def failures(plan: Plan) -> list[str]:
    """The messages of the jobs that refused their input."""
    messages = []
    for job in plan.jobs.values():
        receipt = read_receipt(job.receipt)
        if receipt.get("asked") == job.fingerprint:
            messages.append(f"error: {job.node or 'report'}, {job.stage} stage: {receipt['error']}")
    return messages


def remove_abandoned(plan: Plan) -> None:
    """Results of a stage that an analysis no longer has would pass for current ones."""
    for name in plan.analyses:
        for stage in _OPTIONAL_STAGES:
            receipt = Path(RESULTS, name, "logs", f"{stage}.json")
            if (stage, name) not in plan.jobs and receipt.exists():
                for path in (*(Path(RESULTS, name, output) for output in OUTPUTS[stage]), receipt):
                    path.unlink(missing_ok=True)


def closing_summary(plan: Plan) -> str:
    lines = []
    for name, jobs in plan.analyses.items():
        if not (is_done(jobs["unfold"]) and is_done(jobs["validate"])):
            continue
        summary = json.loads(Path(RESULTS, name, "summary.json").read_bytes())
        verdicts = json.loads(Path(jobs["validate"].output).read_bytes())["verdicts"]
        fit, warnings = summary["goodness_of_fit"], len(summary["warnings"])
        lines.append(
            f"{name}: {summary['method']}, χ²/ndf {fit['chi2']:.1f}/{fit['ndf']:.1f}, "
            f"{warnings} warning(s){'' if summary['converged'] else ', NOT CONVERGED'}"
        )
        for status in ("pass", "warning", "fail", "not run"):
            if tests := [verdict["test"] for verdict in verdicts if verdict["status"] == status]:
                lines.append(f"  {status + ':':9}{', '.join(tests)}")
    if is_done(plan.jobs["report", ""]):
        lines.append(f"Open {RESULTS}/report.html. Tables and plots are in {RESULTS}/<analysis>/.")
    return "\n".join(lines)
