"""The quantities that a config's `derived` section defines, with their names."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpunfold.config.sections.derived import Derived
from gpunfold.config.sections.outputs import Publish, Variable
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.inference.joint import terms as operations
from gpunfold.inference.joint.terms import Term
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.presentation.naming import Naming

_FORMULAS = {"ratio": "{} / {}", "difference": "{} − {}", "asymmetry": "Asymmetry of {} and {}"}
_FUNCTIONS: dict[str, Any] = {
    "ratio": operations.ratio_of,
    "sum": operations.sum_of,
    "difference": operations.difference_of,
    "asymmetry": operations.asymmetry_of,
    "joint": operations.row_of,
}


@dataclass(frozen=True, eq=False)
class Quantity:
    """A `joint` one has the bins of each of its `parts`."""

    term: Term
    publish: Publish
    parts: dict[str, Binning]


@dataclass(frozen=True, eq=False)
class DerivedOutcome:
    spectrum: Spectrum
    naming: Naming
    operation: str
    parts: dict[str, Binning]
    summary: dict[str, Any]


def quantities_of(
    definitions: Mapping[str, Derived], terms: Mapping[str, Term], publish: Mapping[str, Publish]
) -> dict[str, Quantity]:
    """Each definition comes after its operands. The analyses have `terms` and `publish`."""
    found = {name: Quantity(term, publish[name], {}) for name, term in terms.items()}
    for name, own in definitions.items():
        with located(f"derived.{name}, the {own.operation} of {' and '.join(own.operands)}"):
            found[name] = _quantity(own, [found[operand] for operand in own.operands])
    return found


def _quantity(own: Derived, operands: list[Quantity]) -> Quantity:
    first, operation, terms = operands[0], own.operation, [operand.term for operand in operands]
    units = [(operand.publish.quantity, operand.publish.unit) for operand in operands]
    if operation in ("sum", "difference", "asymmetry") and len(set(units)) > 1:
        raise InputError("They publish different quantities or units. Give them the same.")
    axes, unit, parts = Naming.of(first.publish, first.term.bins.n_axes).axes, "", {}
    if own.axis is not None:
        term = operations.projection_of(first.term, own.axis)
        axes, name = [axes[own.axis]], f"Projection of {own.projection}"
        unit = "" if term.per_width else first.publish.unit
    else:
        term = _FUNCTIONS[operation](*terms)
        separator = " + " if operation == "sum" else ", "
        name = _FORMULAS.get(operation, separator.join(["{}"] * len(terms))).format(*own.operands)
    description = own.description
    if operation in ("sum", "difference"):
        unit = first.publish.unit
    elif operation == "ratio" and units[0][1] != units[1][1]:
        unit = f"({units[0][1] or 1}) / ({units[1][1] or 1})"
    elif operation == "joint":
        axes = [Variable(name="Bin number")]
        parts = {key: operand.bins for key, operand in zip(own.operands, terms, strict=True)}
        legends = (Naming.of(o.publish, o.term.bins.n_axes) for o in operands)
        texts = (
            f"{key}: {n.label}, in bins of {', '.join(n.axis_labels)}."
            for key, n in zip(own.operands, legends, strict=True)
        )
        description = " ".join([description, *texts]).strip()
    publish = Publish.model_construct(
        quantity="events"
        if operation in ("ratio", "asymmetry", "joint")
        else first.publish.quantity,
        name=own.name or name,
        unit=unit if own.unit is None else own.unit,
        axes=axes,
        description=description,
        keywords={
            k: v
            for k, v in first.publish.keywords.items()
            if all(o.publish.keywords.get(k) == v for o in operands)
        }
        | own.keywords,
        qualifiers={
            k: v
            for k, v in first.publish.qualifiers.items()
            if all(o.publish.qualifiers.get(k) == v for o in operands)
        }
        | own.qualifiers,
    )
    return Quantity(term, publish, parts)
