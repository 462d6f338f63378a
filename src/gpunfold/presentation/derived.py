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
    """An analysis's published quantity, or one derived from such quantities.

    `term` holds its values and their derivatives by the analyses' results. A `joint` quantity puts
    several in a row, and `parts` then holds the bins of each by name. Otherwise `parts` is empty.
    """

    term: Term
    publish: Publish
    parts: dict[str, Binning]


@dataclass(frozen=True, eq=False)
class DerivedOutcome:
    """A derived quantity as it was stored, for the figures, the exports and the report."""

    spectrum: Spectrum
    naming: Naming
    operation: str
    parts: dict[str, Binning]
    summary: dict[str, Any]


def quantities_of(
    definitions: Mapping[str, Derived], terms: Mapping[str, Term], publish: Mapping[str, Publish]
) -> dict[str, Quantity]:
    """Return the quantities of the analyses, then the derived ones, by name.

    `terms` and `publish` have an entry for each analysis. Each of the `definitions` must come after
    its operands.
    """
    quantities = {name: Quantity(term, publish[name], {}) for name, term in terms.items()}
    for name, definition in definitions.items():
        operand_names = " and ".join(definition.operands)
        with located(f"derived.{name}, the {definition.operation} of {operand_names}"):
            operands = [quantities[operand] for operand in definition.operands]
            quantities[name] = _derive(definition, operands)
    return quantities


def _derive(definition: Derived, operands: list[Quantity]) -> Quantity:
    """Apply the definition's operation to the operands, and name the outcome."""
    first, operation = operands[0], definition.operation
    if operation in ("sum", "difference", "asymmetry"):
        _check_same_units(operands)
    axes = _naming(first).axes
    if definition.axis is not None:
        term = operations.projection_of(first.term, definition.axis)
        axes = [axes[definition.axis]]
    else:
        term = _FUNCTIONS[operation](*(operand.term for operand in operands))

    description = definition.description
    parts = {}
    if operation == "joint":
        axes = [Variable(name="Bin number")]
        for name, operand in zip(definition.operands, operands, strict=True):
            parts[name] = operand.term.bins
        legends = map(_part_legend, definition.operands, operands)
        description = " ".join([description, *legends]).strip()

    keywords = _shared_entries([operand.publish.keywords for operand in operands])
    qualifiers = _shared_entries([operand.publish.qualifiers for operand in operands])
    keeps_quantity = operation not in ("ratio", "asymmetry", "joint")
    publish = Publish.model_construct(
        quantity=first.publish.quantity if keeps_quantity else "events",
        name=definition.name or _default_name(definition),
        unit=_unit(definition, operands, term),
        axes=axes,
        description=description,
        keywords=keywords | definition.keywords,
        qualifiers=qualifiers | definition.qualifiers,
    )
    return Quantity(term, publish, parts)


def _check_same_units(operands: list[Quantity]) -> None:
    if len({(operand.publish.quantity, operand.publish.unit) for operand in operands}) > 1:
        raise InputError("They publish different quantities or units. Give them the same.")


def _naming(quantity: Quantity) -> Naming:
    return Naming.of(quantity.publish, quantity.term.bins.n_axes)


def _part_legend(name: str, part: Quantity) -> str:
    """Return the sentence that says what one part of a joint table holds."""
    naming = _naming(part)
    return f"{name}: {naming.label}, in bins of {', '.join(naming.axis_labels)}."


def _default_name(definition: Derived) -> str:
    if definition.axis is not None:
        return f"Projection of {definition.projection}"
    if definition.operation in _FORMULAS:
        return _FORMULAS[definition.operation].format(*definition.operands)
    separator = " + " if definition.operation == "sum" else ", "
    return separator.join(definition.operands)


def _unit(definition: Derived, operands: list[Quantity], term: Term) -> str:
    """Return the definition's unit, or else the one that follows from the operands', if any."""
    if definition.unit is not None:
        return definition.unit
    units = [operand.publish.unit for operand in operands]
    if definition.axis is not None:
        return "" if term.per_width else units[0]
    if definition.operation in ("sum", "difference"):
        return units[0]
    if definition.operation == "ratio" and units[0] != units[1]:
        return f"({units[0] or 1}) / ({units[1] or 1})"
    return ""


def _shared_entries(mappings: list[dict[Any, Any]]) -> dict[Any, Any]:
    """Return the entries that all the mappings have, with the same value."""
    return {
        key: value
        for key, value in mappings[0].items()
        if all(mapping.get(key) == value for mapping in mappings)
    }
