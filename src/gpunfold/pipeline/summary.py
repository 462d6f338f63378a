"""The summary that a run prints at its end."""

import json
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpunfold.basics.finding_codes import FAILURE, NOT_CONVERGED
from gpunfold.basics.findings import Finding, counted, gravest_first, restored, unaccepted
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

    @property
    def findings(self) -> tuple[Finding, ...]:
        return gravest_first(restored([*self.summary["findings"], *self.validation["findings"]]))


def _finished(plan: Plan) -> dict[str, _Finished]:
    return {
        name: _Finished(_read(plan, name, "summary.json"), _read(plan, name, "validation.json"))
        for name, jobs in plan.analyses.items()
        if jobs["combine"].is_done() and jobs["validate"].is_done()
    }


def failure_codes(plan: Plan) -> dict[str, list[str]]:
    """Return the codes of the failures that are not accepted, for each analysis that has any."""
    codes: dict[str, list[str]] = {}
    for name, jobs in plan.analyses.items():
        for stage, file in (("combine", "summary.json"), ("validate", "validation.json")):
            if jobs[stage].is_done():
                for found in unaccepted(restored(_read(plan, name, file)["findings"]), FAILURE):
                    codes[name] = list(dict.fromkeys([*codes.get(name, ()), found.code]))
    return codes


def _alert_lines(plan: Plan) -> list[str]:
    """Return what must not be overlooked, in red on a terminal."""
    failed = failure_codes(plan)
    lines = []
    if unconverged := [name for name, codes in failed.items() if NOT_CONVERGED in codes]:
        lines.append(f"NOT CONVERGED: the fit of {', '.join(unconverged)}. Do not use its result.")
    if others := [f"{n} ({', '.join(c)})" for n, c in failed.items() if n not in unconverged]:
        lines.append(f"FAILURE: do not publish {', '.join(others)}.")
    has_colour = sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    return [f"\033[1;31m{line}\033[0m" if has_colour else line for line in lines]


def closing_summary(plan: Plan) -> str:
    """Return the summary of all finished analyses, shortened to fit on a screen."""
    analyses, header = _finished(plan), _alert_lines(plan)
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
            if unaccepted(restored(summary["findings"]), FAILURE):
                lines[name] += ". Do not publish it: an operand has a failure."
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
    """Return an analysis's headline, tests and findings, in at most `room` lines."""
    summary, findings = analysis.summary, analysis.findings
    fit = summary["goodness_of_fit"]
    headline = (
        f"{name}: {summary['method']}, χ²/ndf {fit['chi2']:.1f}/{fit['ndf']:.1f}, "
        f"{', '.join(counted(findings).values()) or 'no findings'}"
    )
    tests = _test_lines(analysis)
    if room < 1 + len(tests) + bool(findings):
        tests = []
    return [headline, *tests, *_finding_lines(findings, room - 1 - len(tests))]


def _test_lines(analysis: _Finished) -> list[str]:
    """Return the tests that give no finding, and a hint if the toys leave out systematics."""
    summary, validation = analysis
    lines = []
    for status in ("pass", "not run"):
        if tests := [each["test"] for each in validation["verdicts"] if each["status"] == status]:
            lines.append(f"  {status + ':':9}{', '.join(tests)}")
    if validation["coverage"] and summary["outside_fit"] and not validation["systematics"]:
        lines.append("  The toys leave out systematics, as `validation.systematics` is false.")
    return lines


def _finding_lines(findings: Sequence[Finding], room: int) -> list[str]:
    """Return a line for each finding. If there are more than `room`, the last counts the rest."""
    lines = [f"  {' '.join(str(found).split())}" for found in findings]
    if len(lines) <= room:
        return lines
    if room == 0:
        return []
    return [*lines[: room - 1], f"  … and {len(lines) - room + 1} more, in the report."]
