"""The published quantity, and the names and units that exports and figures give to it.

The published quantity is a result in the form that the config's `publish` section asks for: events,
a density, a cross section or a normalised density.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from gpunfold.basics import finding_codes
from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding, unaccepted
from gpunfold.config.sections.outputs import Publish, Variable
from gpunfold.errors import InputError
from gpunfold.inference.results.spectrum import Spectrum

NOT_CONVERGED = "THE FIT DID NOT CONVERGE. Do not use this result."
_QUANTITIES = {
    "events": "Events",
    "density": "Events per unit width",
    "cross_section": "Differential cross section",
    "normalised": "Normalised density",
}


def alert_for(findings: Iterable[Finding]) -> str:
    """Return the mark of a result with a failure that is not accepted, or else ""."""
    codes = dict.fromkeys(found.code for found in unaccepted(findings, finding_codes.FAILURE))
    if finding_codes.NOT_CONVERGED in codes:
        return NOT_CONVERGED
    return f"DO NOT PUBLISH: {', '.join(codes).replace('_', ' ')}." if codes else ""


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


@dataclass(frozen=True)
class Naming:
    """The names, units and HEPData metadata of a published quantity and its axes."""

    quantity: str
    unit: str
    axes: list[Variable]
    description: str
    # The warning that every export starts with if the result has a failure. Otherwise empty.
    alert: str = ""
    keywords: Mapping[Any, list[float | str]] = field(default_factory=dict)
    qualifiers: Mapping[str, float | str] = field(default_factory=dict)

    @classmethod
    def of(cls, publish: Publish, n_axes: int, findings: Iterable[Finding] = ()) -> Naming:
        """Return the naming that `publish` gives, with defaults for what it leaves out."""
        axes = publish.axes or [Variable(name=name) for name in "xyz"[:n_axes]]
        if len(axes) != n_axes:
            raise InputError(f"publish.axes names {len(axes)} axes, but the truth has {n_axes}.")
        quantity = publish.name or _QUANTITIES[publish.quantity]
        description = publish.description or f"{quantity}, unfolded with gpunfold."
        alert = alert_for(findings)
        text = f"{alert} {description}".strip()
        return cls(quantity, publish.unit, axes, text, alert, publish.keywords, publish.qualifiers)

    @property
    def label(self) -> str:
        return with_unit(self.quantity, self.unit)

    @property
    def axis_labels(self) -> list[str]:
        return [with_unit(axis.name, axis.unit) for axis in self.axes]


def published(spectrum: Spectrum, publish: Publish) -> Spectrum:
    """Return the spectrum in the form that `publish` asks for, with every source propagated."""
    Naming.of(publish, spectrum.low.shape[1])  # refuses the wrong number of axes
    if publish.luminosity is not None:
        return spectrum.cross_section(publish.luminosity)
    if publish.quantity == "normalised":
        return spectrum.normalised()
    return spectrum.density() if publish.quantity == "density" else spectrum


def compare_predictions(
    spectrum: Spectrum, predictions: dict[str, tuple[Array, Array]]
) -> dict[str, dict[str, Any]]:
    """Test each prediction, given as its values and their variances, for summary.json.

    An entry holds the χ² of the folded prediction against the data, the prediction's `values`, and
    under `unfolded` its χ² against the spectrum.
    """
    return {
        name: vars(spectrum.test(values, covariance=variances))
        | {"values": values, "unfolded": vars(spectrum.chi2(values))}
        for name, (values, variances) in predictions.items()
    }
