"""The report: one self-contained HTML page for all analyses, filled in from page.html.

Jinja escapes every piece of text.
"""

import base64
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from gpunfold.basics.findings import Finding, counted, gravest_first, restored, unaccepted
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.presentation.derived import DerivedOutcome
from gpunfold.presentation.description import describe
from gpunfold.presentation.labels import with_error
from gpunfold.presentation.naming import Naming
from gpunfold.presentation.outcome import Outcome
from gpunfold.validation.names import DEFINITIONS, REFERENCE
from gpunfold.version import __version__

# The headings of the columns that a comparison or a sweep may have.
_SCORES = {
    "error": "Squared error / truth",
    "width": "Width / √truth",
    "interval_score": "Interval score",
    "coverage": "Coverage",
    "worst_coverage": "Worst bin",
    "relative_error": "Median relative error",
    "chi2": "χ²",
    "effective_dof": "Effective dof",
}


def _shown(value: Any) -> str:
    """Return any value of a JSON file as the text of a cell."""
    if isinstance(value, float):
        return f"{value:.4g}"
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)


# The header and the rows.
Table = tuple[list[str], list[list[str]]]


def _image(plots: Path, name: str) -> str | None:
    """Return a figure's PNG file in base64, or None if that figure was not drawn."""
    path = plots / f"{name}.png"
    return base64.b64encode(path.read_bytes()).decode() if path.exists() else None


def _edges(spectrum: Spectrum, row: int) -> list[str]:
    edges = zip(spectrum.low[row], spectrum.high[row], strict=True)
    return [f"{low:g} to {high:g}" for low, high in edges]


def _values_table(quantity: Spectrum, naming: Naming) -> Table:
    rows = []
    estimates = zip(quantity.values, quantity.errors, quantity.lower, quantity.upper, strict=True)
    for row, (value, error, lower, upper) in enumerate(estimates):
        estimate = with_error(value, error)
        rows.append([*_edges(quantity, row), estimate, f"{lower:.5g} to {upper:.5g}"])
    return [*naming.axis_labels, naming.label, f"{quantity.level:.0%} interval"], rows


@dataclass(frozen=True)
class DerivedChapter:
    """The report's section on a derived quantity, whose figures are in the folder `plots`."""

    name: str
    outcome: DerivedOutcome
    plots: Path

    def image(self, name: str) -> str | None:
        return _image(self.plots, name)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The failures of the analyses that it comes from."""
        return restored(self.outcome.summary["findings"])

    def result_table(self) -> Table:
        return _values_table(self.outcome.spectrum, self.outcome.naming)


@dataclass(frozen=True)
class Chapter:
    """The report's section on an analysis, whose figures are in the folder `plots`."""

    name: str
    outcome: Outcome
    plots: Path

    def image(self, name: str) -> str | None:
        return _image(self.plots, name)

    @property
    def channels(self) -> list[str]:
        return self.outcome.experiment.measurement.channel_names or [self.name]

    @property
    def facts(self) -> dict[str, str]:
        return describe(self.outcome.experiment)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Those of the result and those of its tests."""
        of_tests = restored(self.outcome.validation["findings"])
        return gravest_first([*self.outcome.result.findings, *of_tests])

    @property
    def ml_note(self) -> str:
        """Why there is no maximum-likelihood fit, or else the warnings that only that fit has."""
        ml_fit = self.outcome.ml_fit
        if isinstance(ml_fit, str):
            return ml_fit
        return " ".join(
            text for text in ml_fit.warnings if text not in self.outcome.result.warnings
        )

    @property
    def truths(self) -> dict[str, str]:
        """The definition of each test truth, by its name."""
        names = [name for name in self.outcome.validation["truths"] if name != REFERENCE]
        return {name: DEFINITIONS.get(name, "From validation.truths.") for name in names}

    def count(self, status: str) -> int:
        """Return how many of the validation's verdicts have this status."""
        return sum(verdict["status"] == status for verdict in self.outcome.validation["verdicts"])

    def result_table(self) -> Table:
        result = self.outcome.result
        header, rows = _values_table(self.outcome.quantity, self.outcome.naming)
        for row, blind, fraction in zip(rows, result.unmeasured, result.data_fraction, strict=True):
            row.append("unmeasured" if blind else f"{fraction:.2f}")
        return [*header, "Data fraction"], rows

    def uncertainty_table(self) -> Table:
        """Return the relative errors in per cent, with a column for each group that has any."""
        quantity = self.outcome.quantity
        errors = {
            name: by_bin
            for name, by_bin in quantity.impacts.items()
            if by_bin.any() or name == source_names.TOTAL
        }
        rows = []
        for row, value in enumerate(quantity.values):
            if value:
                cells = [f"{100 * by_bin[row] / abs(value):.2f}" for by_bin in errors.values()]
            else:
                cells = [""] * len(errors)
            rows.append(_edges(quantity, row) + cells)
        return [*self.outcome.naming.axis_labels, *errors], rows

    @staticmethod
    def score_table(rows: list[dict[str, Any]], keys: list[str]) -> Table:
        """Return the table of a comparison or a sweep. The columns `keys` tell its rows apart."""
        scores = [name for name in _SCORES if any(name in row for row in rows)]
        header = [*keys, "Status", *(_SCORES[name] for name in scores)]
        return header, [
            [_shown(row.get(name)) for name in (*keys, "status", *scores)] for row in rows
        ]


def _manual_entries(page: str) -> dict[str, str]:
    """Return the plain text of each code's entry in the manual's `page` on findings."""
    entries = re.findall(r"^### `(\w+)`\n(.*?)(?=^#|\Z)", page, re.MULTILINE | re.DOTALL)
    link = re.compile(r"\[([^\]]*)\]\([^)]*\)")
    return {
        code: " ".join(link.sub(r"\1", text).replace("*", "").split()) for code, text in entries
    }


def render(
    chapters: Sequence[Chapter], derived: Sequence[DerivedChapter], findings_page: str
) -> str:
    """Return the report. It quotes the manual's `findings_page`, so that it can stand alone."""
    codes = {found.code for chapter in chapters for found in chapter.findings}
    manual = {code: text for code, text in _manual_entries(findings_page).items() if code in codes}
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"counted": counted, "unaccepted": unaccepted}
    environment.filters["shown"] = _shown
    environment.filters["pretty"] = lambda value: json.dumps(value, indent=1, ensure_ascii=False)
    template = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        chapters=chapters, derived=derived, manual=manual, version=__version__
    )
