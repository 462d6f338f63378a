"""The names and units that exports and figures give to a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gpunfold.config.outputs import Publish, Variable
from gpunfold.errors import InputError

NOT_CONVERGED = "THE FIT DID NOT CONVERGE. Do not use this result."
_QUANTITIES = {
    "events": "Events",
    "density": "Events per unit width",
    "cross_section": "Differential cross section",
    "normalised": "Normalised density",
}


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


@dataclass(frozen=True)
class Naming:
    quantity: str
    unit: str
    axes: list[Variable]
    description: str
    # What every export says first, if anything.
    alert: str = ""
    keywords: Mapping[Any, list[float | str]] = field(default_factory=dict)
    qualifiers: Mapping[str, float | str] = field(default_factory=dict)

    @classmethod
    def of(cls, publish: Publish, n_axes: int, converged: bool = True) -> Naming:
        axes = publish.axes or [Variable(name=name) for name in "xyz"[:n_axes]]
        if len(axes) != n_axes:
            raise InputError(f"publish.axes names {len(axes)} axes, but the truth has {n_axes}.")
        quantity = publish.name or _QUANTITIES[publish.quantity]
        description = publish.description or f"{quantity}, unfolded with gpunfold."
        alert = "" if converged else NOT_CONVERGED
        text = f"{alert} {description}".strip()
        return cls(quantity, publish.unit, axes, text, alert, publish.keywords, publish.qualifiers)

    @property
    def label(self) -> str:
        return with_unit(self.quantity, self.unit)

    @property
    def axis_labels(self) -> list[str]:
        return [with_unit(axis.name, axis.unit) for axis in self.axes]
