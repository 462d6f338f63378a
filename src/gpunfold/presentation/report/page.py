"""One self-contained page for all analyses. Jinja escapes every piece of text."""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.presentation.derived import DerivedOutcome
from gpunfold.presentation.description import describe
from gpunfold.presentation.labels import with_error
from gpunfold.presentation.naming import Naming
from gpunfold.presentation.outcome import Outcome
from gpunfold.validation.names import DEFINITIONS, REFERENCE
from gpunfold.version import __version__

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
    if isinstance(value, float):
        return f"{value:.4g}"
    return (
        ""
        if value is None
        else value
        if isinstance(value, str)
        else json.dumps(value, ensure_ascii=False)
    )


Table = tuple[list[str], list[list[str]]]


def _image(plots: Path, name: str) -> str | None:
    path = plots / f"{name}.png"
    return base64.b64encode(path.read_bytes()).decode() if path.exists() else None


def _edges(spectrum: Spectrum, row: int) -> list[str]:
    return [f"{a:g} to {b:g}" for a, b in zip(spectrum.low[row], spectrum.high[row], strict=True)]


def _values_table(quantity: Spectrum, naming: Naming) -> Table:
    rows = []
    estimates = zip(quantity.values, quantity.errors, quantity.lower, quantity.upper, strict=True)
    for row, (value, error, lower, upper) in enumerate(estimates):
        estimate = with_error(value, error)
        rows.append([*_edges(quantity, row), estimate, f"{lower:.5g} to {upper:.5g}"])
    return [*naming.axis_labels, naming.label, f"{quantity.level:.0%} interval"], rows


@dataclass(frozen=True)
class DerivedChapter:
    name: str
    outcome: DerivedOutcome
    plots: Path

    def image(self, name: str) -> str | None:
        return _image(self.plots, name)

    def result_table(self) -> Table:
        return _values_table(self.outcome.spectrum, self.outcome.naming)


@dataclass(frozen=True)
class Chapter:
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
    def warnings(self) -> list[str]:
        return [*self.outcome.result.warnings, *self.outcome.validation["notes"]]

    @property
    def ml_note(self) -> str:
        ml = self.outcome.ml_fit
        if isinstance(ml, str):
            return ml
        return " ".join(w for w in ml.warnings if w not in self.outcome.result.warnings)

    @property
    def truths(self) -> dict[str, str]:
        names = [name for name in self.outcome.validation["truths"] if name != REFERENCE]
        return {name: DEFINITIONS.get(name, "From validation.truths.") for name in names}

    def count(self, status: str) -> int:
        return sum(verdict["status"] == status for verdict in self.outcome.validation["verdicts"])

    def result_table(self) -> Table:
        result = self.outcome.result
        header, rows = _values_table(self.outcome.quantity, self.outcome.naming)
        for row, blind, fraction in zip(rows, result.unmeasured, result.data_fraction, strict=True):
            row.append("unmeasured" if blind else f"{fraction:.2f}")
        return [*header, "Data fraction"], rows

    def uncertainty_table(self) -> Table:
        quantity = self.outcome.quantity
        sizes = {n: s for n, s in quantity.impacts.items() if s.any() or n == source_names.TOTAL}
        rows = [
            _edges(quantity, row)
            + [f"{100 * s[row] / abs(value):.2f}" if value else "" for s in sizes.values()]
            for row, value in enumerate(quantity.values)
        ]
        return [*self.outcome.naming.axis_labels, *sizes], rows

    @staticmethod
    def score_table(rows: list[dict[str, Any]], keys: list[str]) -> Table:
        scores = [name for name in _SCORES if any(name in row for row in rows)]
        header = [*keys, "Status", *(_SCORES[name] for name in scores)]
        return header, [
            [_shown(row.get(name)) for name in (*keys, "status", *scores)] for row in rows
        ]


def render(chapters: Sequence[Chapter], derived: Sequence[DerivedChapter] = ()) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["shown"] = _shown
    environment.filters["pretty"] = lambda value: json.dumps(value, indent=1, ensure_ascii=False)
    template = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        chapters=chapters, derived=derived, version=__version__
    )
