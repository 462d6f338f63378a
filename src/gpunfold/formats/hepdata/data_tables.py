"""Histograms and matrices in the tables of HEPData."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.lookup_names import find_entry, matching
from gpunfold.errors import InputError, suggest
from gpunfold.formats.labelled_errors import variances_from
from gpunfold.formats.sources import BinnedSource, refuse_unused
from gpunfold.histograms.axes import label_of
from gpunfold.histograms.listings import ListedAxis, Listing

Variable = dict[str, Any]
_BLANK = ("", "-", "−", "None")
_OPEN_END = re.compile(r"\s*(?:([>≥])|[<≤])=?\s*([-+0-9.eE]+)\s*")


def listing_of(document: Any, source: BinnedSource, notes: list[str]) -> Listing:
    """One dependent variable of a data file's `document`, less what `select` and `axes` omit."""
    refuse_unused(source, ("row",), "a HEPData table")
    try:
        variable, select = _chosen_variable(document["dependent_variables"], source)
        entries = variable["values"]
        axes = [_axis(own) for own in document["independent_variables"]]
        if not entries or any(len(axis.low) != len(entries) for axis in axes):
            raise InputError("Its variables do not all have the same number of rows.")
        blank = np.array([str(entry["value"]).strip() in _BLANK for entry in entries])
        values = floats([0 if blank[i] else _number(e["value"], i) for i, e in enumerate(entries)])
        errors = _errors(entries, values)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"It is not a HEPData table with independent_variables and dependent_variables "
            f"({type(error).__name__}: {error})."
        ) from None
    variances = variances_from(errors, source.errors, values, notes)
    return Listing(axes, values, variances, blank).reduced(source.axes, select)


def _name(variable: Variable) -> str:
    header = {"name": ""} | variable.get("header", {})
    return f"{header['name']} [{header['units']}]" if header.get("units") else str(header["name"])


def _qualifiers(variable: Variable) -> dict[str, str]:
    return {str(own["name"]): str(own["value"]) for own in variable.get("qualifiers") or []}


def _is_same(stored: str, wanted: str) -> bool:
    """A qualifier may be a range, such as 0.0-0.5."""
    try:
        ends = re.split(r"(?<=[0-9.]) *(?:-|–|TO) *", stored), wanted.split(", ")
        return [*map(float, ends[0])] == [*map(float, ends[1])]
    except (TypeError, ValueError):
        return stored.strip() == str(wanted).strip()


def _chosen_variable(
    variables: list[Variable], source: BinnedSource
) -> tuple[Variable, dict[str, Any]]:
    """Also the part of `select` that is not about qualifiers."""
    if source.object is not None:
        refuse_unused(source, ("column",), "a variable that is already named after the file")
    wanted = source.object if source.column is None else source.column
    places, select = list(range(len(variables))), dict(source.select)
    if wanted is not None:
        names, whole = [str(v["header"]["name"]) for v in variables], [*map(_name, variables)]
        text = wanted if isinstance(wanted, str) else None
        places = (text and (matching(names, text) or matching(whole, text))) or [
            find_entry(names, wanted, "variable")
        ]
    known = list(dict.fromkeys(name for own in variables for name in _qualifiers(own)))
    for key in list(select):
        if found := [known[place] for place in matching(known, key)]:
            label = ", ".join(map(label_of, select[key]))
            values = {p: _qualifiers(variables[p]).get(found[0], "") for p in places}
            places = [place for place, own in values.items() if _is_same(own, label)]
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
    """With the qualifiers that tell them apart."""
    qualifiers = [_qualifiers(variables[place]).items() for place in places]
    texts = []
    for place, own in list(zip(places, qualifiers, strict=True))[:12]:
        apart = [f"{k}: {v}" for k, v in own if not all((k, v) in other for other in qualifiers)]
        name = variables[place]["header"]["name"]
        texts.append(f"{place}, {name}" + f" ({', '.join(apart)})" * bool(apart))
    return "; ".join(texts) or "none"


def _number(value: Any, row: int) -> float:
    try:
        return float(value.replace("−", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{value!r} in row {row + 1} is not a number.") from None


def _shift(side: Any, value: float, row: int) -> float:
    """It may be a percentage of the value, and is empty where an error has one side."""
    text = str(side).strip()
    if text in _BLANK:
        return 0.0
    return _number(text[:-1], row) * value / 100 if text.endswith("%") else _number(text, row)


def _errors(entries: list[dict[str, Any]], values: Array) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for row, entry in enumerate(entries):
        for error in entry.get("errors") or []:
            if error.get("hide"):  # a download's placeholder
                continue
            label = str(error.get("label") or "error")
            sides = [error["symerror"]] * 2 if "symerror" in error else None
            sides = sides or [error["asymerror"].get(side) for side in ("minus", "plus")]
            own = found.setdefault(label, np.zeros((len(entries), 2)))
            # A label may occur more than once.
            own[row] = np.hypot(own[row], [_shift(side, values[row], row) for side in sides])
    return found


def _axis(variable: Variable) -> ListedAxis:
    entries, title = variable["values"], _name(variable)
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
    """Among bins with edges, `> 500` is an open one."""
    if _has_edges(entry):
        return _number(entry["low"], row), _number(entry["high"], row)
    if (match := _OPEN_END.fullmatch(str(entry.get("value")))) is None:
        raise InputError(f"Row {row + 1} lacks the low and high edges that other rows have.")
    return (_number(match[2], row), np.inf) if match[1] else (-np.inf, _number(match[2], row))
