"""The `derived` section."""

from collections.abc import Collection, Mapping
from typing import Self

from pydantic import model_validator

from gpunfold.config.sections.base import Section, SubkeyError, key
from gpunfold.config.sections.outputs import Keywords, PlotSettings
from gpunfold.errors import suggest

OPERATIONS = ("ratio", "sum", "difference", "asymmetry", "projection", "joint")


class Derived(Section):
    """A function of the published quantities of analyses, or of other derived ones."""

    ratio: list[str] | None = key(
        None, "Two names: the first quantity over the second.", min_length=2, max_length=2
    )
    sum: list[str] | None = key(
        None, "Two or more names: the sum of these quantities.", min_length=2
    )
    difference: list[str] | None = key(
        None, "Two names: the first quantity less the second.", min_length=2, max_length=2
    )
    asymmetry: list[str] | None = key(
        None,
        "Two names: the difference of these quantities over their sum.",
        min_length=2,
        max_length=2,
    )
    projection: str | None = key(None, "One name: that quantity, projected onto `axis`.")
    axis: int | None = key(None, "The axis that a projection keeps, from 0.", ge=0)
    joint: list[str] | None = key(
        None, "Two or more names: their values in a row, with one covariance.", min_length=2
    )
    shared_events: bool = key(
        True, "Analyses that read the same event list have correlated statistics."
    )
    name: str | None = key(None, "The quantity's name in tables.")
    unit: str | None = key(None, "The quantity's unit.")
    description: str = key("", "A sentence for the HEPData record and the LaTeX caption.")
    keywords: Keywords = key(
        {}, "Keywords for the HEPData record, beside those that all operands share."
    )
    qualifiers: dict[str, float | str] = key(
        {}, "Qualifiers for the HEPData record, beside those that all operands share."
    )
    plot: PlotSettings = key(PlotSettings.model_construct(), "The labels and scales of the plots.")

    @model_validator(mode="after")
    def _one_operation(self) -> Self:
        if sum(getattr(self, name) is not None for name in OPERATIONS) != 1:
            raise ValueError(f"Give exactly one of {', '.join(OPERATIONS)}.")
        if (self.projection is None) != (self.axis is None):
            raise SubkeyError("axis", "`projection` and `axis` go together. Give both.")
        return self

    @property
    def operation(self) -> str:
        return next(name for name in OPERATIONS if getattr(self, name) is not None)

    @property
    def operands(self) -> list[str]:
        return [self.projection] if self.projection else list(getattr(self, self.operation))


def needed_by(name: str, derived: Mapping[str, Derived], chain: tuple[str, ...] = ()) -> list[str]:
    """Return the analyses and derived quantities that `name` depends on, and last `name` itself.

    Each comes after its operands. `chain` holds the names that led here, to detect a cycle.
    """
    if name in chain:
        raise SubkeyError(("derived", name), f"It depends on itself: {' → '.join([*chain, name])}.")
    operands = derived[name].operands if name in derived else []
    needed: list[str] = []
    for operand in operands:
        needed += needed_by(operand, derived, (*chain, name))
    return list(dict.fromkeys([*needed, name]))


def check_operands(derived: Mapping[str, Derived], analyses: Collection[str]) -> None:
    """Refuse operands that are unknown or joint tables, and cycles among derived quantities."""
    for name, entry in derived.items():
        for operand in entry.operands:
            if operand not in derived and operand not in analyses:
                hint = suggest(operand, [*analyses, *derived])
                raise SubkeyError(
                    ("derived", name, entry.operation), f"There is no {operand!r}. {hint}"
                )
            if operand in derived and derived[operand].joint:
                raise SubkeyError(("derived", name), f"{operand} is a joint table, without bins.")
        needed_by(name, derived)
