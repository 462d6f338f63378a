"""The summary that a run prints at its end."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from gpunfold.pipeline.engine.receipts import read_receipt
from gpunfold.pipeline.planning.job import Job
from gpunfold.pipeline.planning.plan import Plan

# With a few lines of progress before it, the summary stays within 40 lines.
_MOST_LINES = 34
# More derived quantities than this share one line, which leaves the room to the analyses.
_MOST_DERIVED_LINES = 5
# The most exports whose failure is shown, for the same reason.
_MOST_FAILED_OUTPUTS = 4


class _Finished(NamedTuple):
    """The contents of summary.json and validation.json of a finished analysis."""

    summary: dict[str, Any]
    validation: dict[str, Any]


def closing_summary(plan: Plan) -> str:
    """Return the summary of all finished analyses, shortened to fit on a screen."""
    analyses = {
        name: _Finished(_read(plan, name, "summary.json"), _read(plan, name, "validation.json"))
        for name, jobs in plan.analyses.items()
        if jobs["combine"].is_done() and jobs["validate"].is_done()
    }
    unconverged = [name for name, analysis in analyses.items() if not analysis.summary["converged"]]
    header = []
    if unconverged:
        header.append(f"NOT CONVERGED: the fit of {', '.join(unconverged)}. Do not use its result.")
    footer = _derived_lines(plan)
    if plan.jobs["report", ""].is_done():
        results = plan.results
        footer.append(f"Open {results}/report.html. Tables and plots are in {results}/<analysis>/.")
    failures = failed_outputs(plan.jobs.values())
    footer += [f"error: {text}" for text in failures[:_MOST_FAILED_OUTPUTS]]
    body = _lines_of_all(analyses, _MOST_LINES - len(header) - len(footer))
    return "\n".join([*header, *body, *footer])


def failed_outputs(jobs: Iterable[Job]) -> list[str]:
    """Return a message for each file that an `export` job could not write."""
    exports = (job for job in jobs if job.stage == "export")
    return [text for job in exports for text in read_receipt(job.receipt).get("failed", ())]


def _read(plan: Plan, name: str, file: str) -> Any:
    return json.loads(Path(plan.results, name, file).read_bytes())


def _derived_lines(plan: Plan) -> list[str]:
    """Return a line for each finished derived quantity, or one line that names them all."""
    lines = {}
    for name, jobs in plan.derived.items():
        if jobs["derive"].is_done():
            summary = _read(plan, name, "summary.json")
            lines[name] = f"{name}: {summary['operation']} of {', '.join(summary['operands'])}"
    if len(lines) > _MOST_DERIVED_LINES:
        return [f"Derived: {', '.join(lines)}"]
    return list(lines.values())


def _lines_of_all(analyses: Mapping[str, _Finished], room: int) -> list[str]:
    """Return at most `room` lines, with the same limit for each analysis, as high as fits."""
    for room_for_each in range(room, 0, -1):
        lines = []
        for name, analysis in analyses.items():
            lines += _lines_of_one(name, analysis, room_for_each)
        if len(lines) <= room:
            return lines
    # Even one line for each is too much.
    return [*lines[: room - 1], f"… and {len(lines) - room + 1} more analyses."]


def _lines_of_one(name: str, analysis: _Finished, room: int) -> list[str]:
    """Return an analysis's headline, verdicts and warnings, in at most `room` lines."""
    summary = analysis.summary
    fit, warnings = summary["goodness_of_fit"], summary["warnings"]
    headline = (
        f"{name}: {summary['method']}, χ²/ndf {fit['chi2']:.1f}/{fit['ndf']:.1f}, "
        f"{len(warnings)} warning(s)"
    )
    verdicts = _verdict_lines(analysis)
    least_for_warnings = 1 if warnings else 0
    if room < 1 + len(verdicts) + least_for_warnings:
        verdicts = []
        if failed := _tests_with("fail", analysis.validation):
            headline += f"; fail: {', '.join(failed)}"
    return [headline, *verdicts, *_warning_lines(name, warnings, room - 1 - len(verdicts))]


def _tests_with(status: str, validation: Mapping[str, Any]) -> list[str]:
    return [verdict["test"] for verdict in validation["verdicts"] if verdict["status"] == status]


def _verdict_lines(analysis: _Finished) -> list[str]:
    """Return the tests grouped by their status, and a hint if the toys leave out systematics."""
    summary, validation = analysis
    lines = []
    for status in ("pass", "warning", "fail", "not run"):
        if tests := _tests_with(status, validation):
            lines.append(f"  {status + ':':9}{', '.join(tests)}")
    if validation["coverage"] and summary["outside_fit"] and not validation["systematics"]:
        lines.append("  The toys leave out systematics, as `validation.systematics` is false.")
    return lines


def _warning_lines(name: str, warnings: list[str], room: int) -> list[str]:
    """Return a line for each warning. If there are more than `room`, the last counts the rest."""
    lines = [f"  ! {' '.join(text.split())}" for text in warnings]
    if len(lines) <= room:
        return lines
    if room == 0:
        return []
    rest = f"  ! … and {len(lines) - room + 1} more, in {name}/summary.json and the report."
    return [*lines[: room - 1], rest]
