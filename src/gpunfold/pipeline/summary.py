"""What a run says at its end."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gpunfold.pipeline.engine.receipts import read_receipt
from gpunfold.pipeline.planning.job import Job
from gpunfold.pipeline.planning.plan import Plan

# It leaves room for a few lines of progress, within 40.
_MOST_LINES = 34


def _verdicts(summary: dict[str, Any], validation: dict[str, Any]) -> list[str]:
    lines = []
    for status in ("pass", "warning", "fail", "not run"):
        if tests := [v["test"] for v in validation["verdicts"] if v["status"] == status]:
            lines.append(f"  {status + ':':9}{', '.join(tests)}")
    if validation["coverage"] and summary["outside_fit"] and not validation["systematics"]:
        lines.append("  The toys leave out systematics. `validation.systematics` adds them.")
    return lines


def _block(name: str, summary: dict[str, Any], validation: dict[str, Any], room: int) -> list[str]:
    """In at most `room` lines."""
    fit, warnings = summary["goodness_of_fit"], summary["warnings"]
    head = (
        f"{name}: {summary['method']}, χ²/ndf {fit['chi2']:.1f}/{fit['ndf']:.1f}, "
        f"{len(warnings)} warning(s)"
    )
    verdicts = _verdicts(summary, validation)
    if room < 1 + len(verdicts) + bool(warnings):
        failed = [v["test"] for v in validation["verdicts"] if v["status"] == "fail"]
        head, verdicts = head + f"; fail: {', '.join(failed)}" * bool(failed), []
    texts, left = [f"  ! {' '.join(text.split())}" for text in warnings], room - 1 - len(verdicts)
    if len(texts) > left:
        more = f"  ! … and {len(texts) - left + 1} more, in {name}/summary.json and the report."
        texts = [*texts[: left - 1], more] if left else []
    return [head, *verdicts, *texts]


def failed_outputs(jobs: Iterable[Job]) -> list[str]:
    exports = (job for job in jobs if job.stage == "export")
    return [text for job in exports for text in read_receipt(job.receipt).get("failed", ())]


def closing_summary(plan: Plan) -> str:
    def read(name: str, file: str) -> Any:
        return json.loads(Path(plan.results, name, file).read_bytes())

    found = {
        name: (read(name, "summary.json"), read(name, "validation.json"))
        for name, jobs in plan.analyses.items()
        if jobs["combine"].is_done() and jobs["validate"].is_done()
    }
    failed = ", ".join(name for name, (summary, _) in found.items() if not summary["converged"])
    first = [f"NOT CONVERGED: the fit of {failed}. Do not use its result."] * bool(failed)
    derived = {
        n: read(n, "summary.json") for n, own in plan.derived.items() if own["derive"].is_done()
    }
    texts = [f"{n}: {s['operation']} of {', '.join(s['operands'])}" for n, s in derived.items()]
    last, top = texts if len(texts) < 6 else [f"Derived: {', '.join(derived)}"], plan.results
    if plan.jobs["report", ""].is_done():
        last.append(f"Open {top}/report.html. Tables and plots are in {top}/<analysis>/.")
    last += [f"error: {text}" for text in failed_outputs(plan.jobs.values())[:4]]
    spare = _MOST_LINES - len(first) - len(last)
    for room in range(spare, 0, -1):
        lines = [line for name, own in found.items() for line in _block(name, *own, room)]
        if len(lines) <= spare:
            break
    else:
        lines = [*lines[: spare - 1], f"… and {len(lines) - spare + 1} more analyses."]
    return "\n".join([*first, *lines, *last])
