"""Histograms and matrices in the tables of HEPData.

A table's independent variables are its axes. Each dependent variable is one set of values with
errors, and has qualifiers, such as the energy, that say what it was measured for.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.findings import Finding
from gpunfold.basics.lookup_names import find_entry, matching
from gpunfold.errors import InputError, suggest
from gpunfold.formats.labelled_errors import variances_from
from gpunfold.formats.sources import BinnedSource, refuse_unused
from gpunfold.histograms.axes import label_of
from gpunfold.histograms.listings import ListedAxis, Listing

Variable = dict[str, Any]
_BLANK = ("", "-", "−", "None")
# A bin such as "> 500" or "<= 10". The first group matches if it is open above.
_OPEN_END = re.compile(r"\s*(?:([>≥])|[<≤])=?\s*([-+0-9.eE]+)\s*")
# The most variables that a message lists, to keep it readable.
_MOST_DESCRIBED = 12


def listing_of(document: Any, source: BinnedSource, notes: list[Finding]) -> Listing:
    """Return one dependent variable of a data file, less what `select` and `axes` omit."""
    refuse_unused(source, ("row",), "a HEPData table")
    try:
        variable, select = _chosen_variable(document["dependent_variables"], source)
        entries = variable["values"]
        axes = [_axis(independent) for independent in document["independent_variables"]]
        if not entries or any(len(axis.low) != len(entries) for axis in axes):
            raise InputError("Its variables do not all have the same number of rows.")
        blank = np.array([str(entry["value"]).strip() in _BLANK for entry in entries])
        values = floats(
            [0 if blank[row] else _number(entry["value"], row) for row, entry in enumerate(entries)]
        )
        errors = _errors(entries, values)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"It is not a HEPData table with independent_variables and dependent_variables "
            f"({type(error).__name__}: {error})."
        ) from None
    variances = variances_from(errors, source.errors, values, notes)
    return Listing(axes, values, variances, blank).reduced(source.axes, select)


def _title(variable: Variable) -> str:
    """Return the variable's name, with its units in brackets."""
    header = {"name": ""} | variable.get("header", {})
    return f"{header['name']} [{header['units']}]" if header.get("units") else str(header["name"])


def _qualifiers(variable: Variable) -> dict[str, str]:
    return {
        str(qualifier["name"]): str(qualifier["value"])
        for qualifier in variable.get("qualifiers") or []
    }


def _is_same(stored: str, wanted: str) -> bool:
    """Whether a qualifier has the wanted value: as a number, a range such as 0.0-0.5, or text."""
    try:
        stored_ends = re.split(r"(?<=[0-9.]) *(?:-|–|TO) *", stored)
        wanted_ends = wanted.split(", ")
        return [*map(float, stored_ends)] == [*map(float, wanted_ends)]
    except (TypeError, ValueError):
        return stored.strip() == str(wanted).strip()


def _named_places(variables: list[Variable], wanted: int | str) -> list[int]:
    """Return the places of the variables with this name or title, or else with this number."""
    names = [str(variable["header"]["name"]) for variable in variables]
    titles = [_title(variable) for variable in variables]
    places = []
    if wanted and isinstance(wanted, str):
        places = matching(names, wanted) or matching(titles, wanted)
    return places or [find_entry(names, wanted, "variable")]


def _chosen_variable(
    variables: list[Variable], source: BinnedSource
) -> tuple[Variable, dict[str, Any]]:
    """Return the variable that the source chooses, and the part of `select` that is about axes.

    The rest of `select` is about qualifiers, and takes part in the choice.
    """
    if source.object is not None:
        refuse_unused(source, ("column",), "a variable that is already named after the file")
    wanted = source.object if source.column is None else source.column
    places, select = list(range(len(variables))), dict(source.select)
    if wanted is not None:
        places = _named_places(variables, wanted)
    known = list(dict.fromkeys(name for variable in variables for name in _qualifiers(variable)))
    for key in list(select):
        if matches := matching(known, key):
            qualifier = known[matches[0]]
            label = ", ".join(map(label_of, select[key]))
            values = {place: _qualifiers(variables[place]).get(qualifier, "") for place in places}
            places = [place for place, value in values.items() if _is_same(value, label)]
            if not places:
                hint = suggest(label, values.values())
                raise InputError(f"No variable has the qualifier {key} = {label}. {hint}")
            del select[key]
    if len(places) != 1:
        raise InputError(
            "Choose one of its variables: as FILE:NAME, as FILE:NUMBER, or by its qualifiers with "
            f"`select`. It has {_described(variables, places)}."
        )
    return variables[places[0]], select


def _described(variables: list[Variable], places: list[int]) -> str:
    """List the variables at `places` for a message, with the qualifiers that tell them apart."""
    qualifiers = [_qualifiers(variables[place]).items() for place in places]
    texts = []
    for place, pairs in list(zip(places, qualifiers, strict=True))[:_MOST_DESCRIBED]:
        distinctive = [
            f"{key}: {value}"
            for key, value in pairs
            if not all((key, value) in other_pairs for other_pairs in qualifiers)
        ]
        text = f"{place}, {variables[place]['header']['name']}"
        if distinctive:
            text += f" ({', '.join(distinctive)})"
        texts.append(text)
    return "; ".join(texts) or "none"


def _number(value: Any, row: int) -> float:
    try:
        return float(value.replace("−", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{value!r} in row {row + 1} is not a number.") from None


def _shift(side: Any, value: float, row: int) -> float:
    """Return one side of an error, which may be a percentage of `value`, or blank for zero."""
    text = str(side).strip()
    if text in _BLANK:
        return 0.0
    return _number(text[:-1], row) * value / 100 if text.endswith("%") else _number(text, row)


def _errors(entries: list[dict[str, Any]], values: Array) -> dict[str, Array]:
    """Return the sizes of the errors by label, each as [row, down and up]."""
    by_label: dict[str, Array] = {}
    for row, entry in enumerate(entries):
        for error in entry.get("errors") or []:
            if error.get("hide"):  # a download's placeholder
                continue
            label = str(error.get("label") or "error")
            if "symerror" in error:
                sides = [error["symerror"], error["symerror"]]
            else:
                sides = [error["asymerror"].get(side) for side in ("minus", "plus")]
            sizes = by_label.setdefault(label, np.zeros((len(entries), 2)))
            # Errors that repeat a label add in quadrature.
            sizes[row] = np.hypot(sizes[row], [_shift(side, values[row], row) for side in sides])
    return by_label


def _axis(variable: Variable) -> ListedAxis:
    """Return an independent variable as an axis of edges, of values, or else of labels."""
    entries, title = variable["values"], _title(variable)
    if any(_has_edges(entry) for entry in entries):
        low, high = floats([_ends(entry, row) for row, entry in enumerate(entries)]).T
        axis = ListedAxis(title, low, high)
    else:
        labels = [str(entry["value"]).strip() for entry in entries]
        try:
            axis = ListedAxis(title, floats(labels), floats(labels))
        except ValueError:
            axis = ListedAxis.of_labels(title, labels)
    return replace(axis, name=str(variable.get("header", {}).get("name", "")))


def _has_edges(entry: dict[str, Any]) -> bool:
    return all(str(entry.get(side)).strip() not in _BLANK for side in ("low", "high"))


def _ends(entry: dict[str, Any], row: int) -> tuple[float, float]:
    """Return a bin's low and high edge. Among bins with edges, `> 500` is an open one."""
    if _has_edges(entry):
        return _number(entry["low"], row), _number(entry["high"], row)
    if (match := _OPEN_END.fullmatch(str(entry.get("value")))) is None:
        raise InputError(f"Row {row + 1} lacks the low and high edges that other rows have.")
    return (_number(match[2], row), np.inf) if match[1] else (-np.inf, _number(match[2], row))
