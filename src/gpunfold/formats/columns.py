"""Making a histogram of named columns, or of a bare array."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from gpunfold.arrays import Array
from gpunfold.errors import InputError
from gpunfold.formats.sources import HistogramSource
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.lookup_names import find_name, position

_SPELLINGS = {
    "low": "low lo xlow xlo xmin binlow lowedge loweredge left",
    "high": "high hi xhigh xhi xmax binhigh highedge upperedge right",
    "value": "value values content contents count counts events sumw",
    "error": "error errors err uncertainty sigma",
    "variance": "variance variances sumw2",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
# Written beside the value in gpunfold's own tables.
_HARMLESS = {"", "lower", "upper"}


def _simplified(name: str) -> str:
    """Without case, spacing or a unit in brackets."""
    return re.sub(r"\s*[\[(].*[\])]\s*$|[\s_\-\ufeff]", "", name).lower()


def role_of(name: str) -> str | None:
    """What a column holds, such as "low", "high_1" or "value", if its name says so."""
    simple = _simplified(name)
    if (edge := re.fullmatch(r"(low|high)([0-2])", simple)) is not None:
        return f"{edge[1]}_{edge[2]}"
    return _ROLES.get(simple)


def ignored_note(names: Sequence[str]) -> str:
    return f"Ignored: {', '.join(names)}. If one holds errors, name it with `errors`."


def histogram_from_columns(
    names: Sequence[str],
    read: Callable[[int], Array],
    wanted: int | str | None,
    errors: int | str | None,
    notes: list[str],
) -> Histogram:
    roles: dict[str, int] = {}
    for index, name in enumerate(names):
        if (role := role_of(name)) in roles:
            raise InputError(f"Both {names[roles[role]]!r} and {name!r} would be the {role}.")
        if role:
            roles[role] = index

    def find(key: int | str) -> int:
        return (
            position(len(names), key, "column") if isinstance(key, int) else find_name(names, key)
        )

    if wanted is None and "value" not in roles:
        raise InputError(
            f"None of {', '.join(names)} is named value. Rename one, or choose it with `column`."
        )
    contents = roles["value"] if wanted is None else find(wanted)
    own_errors = contents == roles.get("value", contents)
    variances = None
    if errors is not None or (own_errors and "error" in roles):
        variances = _squared(read(roles["error"] if errors is None else find(errors)))
    elif own_errors and "variance" in roles:
        variances = read(roles["variance"])
    ignored = [n for n in names if role_of(n) is None and _simplified(n) not in _HARMLESS]
    if ignored and wanted is None and variances is None:
        notes.append(ignored_note(ignored))
    sides = sorted(role for role in roles if role.startswith(("low", "high")))
    bins = _bins([read(roles[side]) for side in sides], sides) if sides else None
    return Histogram(read(contents), variances, bins)


def _squared(errors: Array) -> Array:
    if (errors < 0).any():
        raise InputError(f"The error of bin {int((errors < 0).argmax())}, from 0, is negative.")
    return errors**2


def _bins(columns: list[Array], sides: list[str]) -> Binning:
    axes = len(sides) // 2
    suffixes = [""] if sides == ["high", "low"] else [f"_{axis}" for axis in range(axes)]
    if sides != [side + suffix for side in ("high", "low") for suffix in suffixes]:
        raise InputError(f"Edges need both low and high for each axis, not {', '.join(sides)}.")
    return checked_boxes(np.column_stack(columns[axes:]), np.column_stack(columns[:axes]))


def checked_boxes(low: Array, high: Array) -> Binning:
    if (wrong := ~(high > low).all(axis=1)).any():
        raise InputError(f"In bin {int(wrong.argmax())}, from 0, high is not above low.")
    bins = Binning.from_boxes(low, high)
    if bins.outside.all():
        raise InputError("No bin has finite edges.")
    return bins


def histogram_from_array(array: Array, source: HistogramSource) -> Histogram:
    """One row or column of contents, or low, high, value and optionally error without names."""
    if isinstance(source.errors, str):
        raise InputError(f"It has no header, so nothing is named {source.errors!r}.")
    for chosen, lines, kind in ((source.row, array, "row"), (source.column, array.T, "column")):
        if isinstance(chosen, int):
            values = lines[position(len(lines), chosen, kind)]
            if source.errors is None:
                return Histogram(values)
            return Histogram(values, _squared(lines[position(len(lines), source.errors, kind)]))
    if source.errors is not None:
        raise InputError("Without a header, `errors` needs `row` or `column` beside it.")
    if 1 in array.shape:
        return Histogram(array.ravel())
    for columns in (array.T, array):
        if len(columns) in (3, 4) and np.array_equal(columns[0, 1:], columns[1, :-1]):
            bins = checked_boxes(columns[0][:, None], columns[1][:, None])
            return Histogram(columns[2], _squared(columns[3]) if len(columns) == 4 else None, bins)
    raise InputError(
        f"It has {array.shape[0]} rows of {array.shape[1]} numbers and no header. Choose the "
        "contents with `row` or `column` (from 0), or name the columns low, high, value, error. "
        'If commas are decimal marks, give `decimal: ","`.'
    )
