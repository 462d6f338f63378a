"""Making a histogram of named columns, or of a bare array."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding, finding
from gpunfold.basics.lookup_names import find_name, position
from gpunfold.errors import InputError
from gpunfold.formats.sources import BinnedSource, HistogramSource, refuse_unused
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.listings import checked_boxes

# A column's role is what it holds. These names give it one, once they are `_simplified`.
_ROLE_SPELLINGS = {
    "low": "low lo xlow xlo xmin binlow lowedge loweredge left",
    "high": "high hi xhigh xhi xmax binhigh highedge upperedge right",
    "value": "value values content contents count counts events sumw",
    "error": "error errors err uncertainty sigma",
    "variance": "variance variances sumw2",
}
_ROLES = {word: role for role, words in _ROLE_SPELLINGS.items() for word in words.split()}
# Columns that gpunfold's own tables have beside the value. Ignoring them needs no note.
_HARMLESS = {"", "lower", "upper"}
# Words that make a column the low end (0) or the high end (1) of a bin.
_END_OF_WORD = dict.fromkeys(("low", "lo", "min", "lower", "left", "from"), 0)
_END_OF_WORD |= dict.fromkeys(("high", "hi", "max", "upper", "right", "to"), 1)
_ERROR_WORD = re.compile(
    r"[xy]?err(or)?s?|unc(ert\w*)?|stat(s|istical)?|syst?(ematics?)?|std(dev)?|variances?|dy|ey",
    re.I,
)
_BRACKETS = re.compile(r"\[[^\]]*\]")
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+")


def _simplified(name: str) -> str:
    """Return a name in lower case, without spacing or a unit in brackets."""
    return re.sub(r"\s*[\[(].*[\])]\s*$|[\s_\-\ufeff]", "", name).lower()


def role_of(name: str) -> str | None:
    """Return what a column holds, such as "low", "high_1" or "value", if its name says so."""
    simple = _simplified(name)
    if (edge := re.fullmatch(r"(low|high)([0-2])", simple)) is not None:
        return f"{edge[1]}_{edge[2]}"
    return _ROLES.get(simple)


def ignored_note(names: Sequence[str]) -> Finding:
    return finding(
        "ignored_columns",
        f"Ignored: {', '.join(names)}. If one holds errors, name it with `errors`.",
    )


def _words(name: str) -> list[str]:
    return _WORDS.findall(_BRACKETS.sub("", name))


def edge_pairs(names: Sequence[str]) -> dict[str, tuple[int, int]]:
    """Return the places of each pair of low and high columns, by their stem: `pt` for `pt_min`."""
    ends_by_stem: dict[str, dict[int, int]] = {}
    for place, name in enumerate(names):
        words = [word for word in _words(name) if word.lower() != "edge"]
        if len(ends := [word for word in words if word.lower() in _END_OF_WORD]) == 1:
            stem = " ".join(word for word in words if word != ends[0])
        elif joined := re.fullmatch(r"(\w+?)(low|high|min|max)", "".join(words)):
            stem, ends = joined[1], [joined[2]]
        else:
            continue
        if not _is_error(stem) and role_of(stem) != "value":
            ends_by_stem.setdefault(stem, {})[_END_OF_WORD[ends[0].lower()]] = place
    return {
        stem: (places[0], places[1]) for stem, places in ends_by_stem.items() if len(places) == 2
    }


def _is_error(name: str) -> bool:
    return any(_ERROR_WORD.fullmatch(word) for word in _words(name))


def _edge_names(names: Sequence[str]) -> list[str]:
    """Return the names that look like those of bin edges."""
    paired = [names[place] for pair in edge_pairs(names).values() for place in pair]
    paired = [name for name in paired if _simplified(name) not in _HARMLESS]
    return paired + [name for name in names if "edge" in name.lower() and name not in paired]


def unused_notes(
    names: Sequence[str], used: Collection[Any], source: BinnedSource
) -> list[Finding]:
    """Return notes on columns, other than the `used` places, that look like errors or edges.

    There is none on errors if the user has chosen some, and none on edges with `ignore_edges`.
    """
    unused = [name for place, name in enumerate(names) if place not in used]
    edges = _edge_names(unused)
    errors = [name for name in unused if _is_error(name) or role_of(name) in ("error", "variance")]
    notes = []
    if errors and source.errors is None:
        notes.append(ignored_note(errors))
    if edges and not source.ignore_edges:
        notes.append(unused_edges_note(", ".join(edges)))
    return notes


def unused_edges_note(names: str) -> Finding:
    return finding(
        "ignored_columns",
        f"Its edges ({names}) are not used, so its bins are not checked. Name them low and high, "
        "or give `ignore_edges: true`.",
    )


def _adjoin(low: Array, high: Array) -> bool:
    """Whether most intervals end where another starts, as bins do and error bars do not."""
    return bool((high > low).all() and 2 * np.isin(high, low).sum() >= len(low))


def histogram_from_columns(
    names: Sequence[str],
    read: Callable[[int], Array],
    wanted: int | str | None,
    source: HistogramSource,
    notes: list[Finding],
) -> Histogram:
    """Return the histogram in named columns, whose numbers `read` gives by their place.

    The contents are the column `wanted`, or else the one whose role is "value".
    """
    roles = _places_by_role(names)
    if wanted is None and "value" not in roles:
        raise InputError(
            f"None of {', '.join(names)} is named value. Rename one, or choose it with `column`."
        )
    value_place = roles["value"] if wanted is None else _find_column(names, wanted)
    variances, error_place = _read_variances(names, read, roles, value_place, source)
    bins, edge_places = _read_bins(names, read, roles)
    used = {value_place, error_place, *edge_places}
    remarks = unused_notes(names, used, source)
    # If nothing was chosen and no errors were found, a column of unknown meaning may hold them.
    if wanted is None and variances is None and not remarks:
        remarks = _unknown_column_notes(names, used)
    notes += remarks
    return Histogram(read(value_place), variances, bins)


def _places_by_role(names: Sequence[str]) -> dict[str, int]:
    roles: dict[str, int] = {}
    for place, name in enumerate(names):
        if (role := role_of(name)) in roles:
            raise InputError(f"Both {names[roles[role]]!r} and {name!r} would be the {role}.")
        if role:
            roles[role] = place
    return roles


def _find_column(names: Sequence[str], wanted: int | str) -> int:
    if isinstance(wanted, int):
        return position(len(names), wanted, "column")
    return find_name(names, wanted)


def _read_variances(
    names: Sequence[str],
    read: Callable[[int], Array],
    roles: dict[str, int],
    value_place: int,
    source: HistogramSource,
) -> tuple[Array | None, int | None]:
    """Return the variances and the place of the column that gave them, or None for both."""
    if (chosen := _one_error(source)) is not None:
        place = _find_column(names, chosen)
        return squared(read(place)), place
    # Columns named error or variance belong to the column named value, if there is one.
    if "value" in roles and roles["value"] != value_place:
        return None, None
    if "error" in roles:
        return squared(read(roles["error"])), roles["error"]
    if "variance" in roles:
        return read(roles["variance"]), roles["variance"]
    return None, None


def _read_bins(
    names: Sequence[str], read: Callable[[int], Array], roles: dict[str, int]
) -> tuple[Binning | None, list[int]]:
    """Return the bins, if the columns give any, and the places of their edges.

    Without columns named low and high, a single pair such as `pt_min` and `pt_max` serves.
    """
    sides = sorted(role for role in roles if role.startswith(("low", "high")))
    if sides:
        places = [roles[side] for side in sides]
        return _bins([read(place) for place in places], sides), places
    pairs = edge_pairs(names).values()
    adjoining = [(low, high) for low, high in pairs if _adjoin(read(low), read(high))]
    if len(pairs) != 1 or not adjoining:
        return None, []
    low, high = adjoining[0]
    return checked_boxes(read(low)[:, None], read(high)[:, None]), [low, high]


def _unknown_column_notes(names: Sequence[str], used: Collection[int | None]) -> list[Finding]:
    unknown = [name for place, name in enumerate(names) if place not in used and not role_of(name)]
    unknown = [name for name in unknown if _simplified(name) not in _HARMLESS]
    return [ignored_note(unknown)] if unknown else []


def _one_error(source: HistogramSource) -> int | str | None:
    """Return the column of errors that the user chose, if any, and refuse a list of them."""
    if isinstance(source.errors, list):
        raise InputError("A plain table has one column of errors. Name it alone.")
    return source.errors


def squared(errors: Array) -> Array:
    """Return the variances of these errors, and refuse a negative error."""
    if (errors < 0).any():
        raise InputError(f"The error of bin {int((errors < 0).argmax())}, from 0, is negative.")
    return errors**2


def _bins(columns: list[Array], sides: list[str]) -> Binning:
    """Return the bins of `columns` of edges, whose roles are the sorted `sides`: highs first."""
    axes = len(sides) // 2
    suffixes = [""] if sides == ["high", "low"] else [f"_{axis}" for axis in range(axes)]
    if sides != [side + suffix for side in ("high", "low") for suffix in suffixes]:
        raise InputError(f"Edges need both low and high for each axis, not {', '.join(sides)}.")
    return checked_boxes(np.column_stack(columns[axes:]), np.column_stack(columns[:axes]))


def _starts_with_edges(lines: Array) -> bool:
    """Whether the first two of several rows are the low and high edges of consecutive bins."""
    if len(lines) <= 2 or lines.shape[1] <= 1:
        return False
    return _adjoin(lines[0], lines[1]) and np.array_equal(lines[0, 1:], lines[1, :-1])


def histogram_from_array(array: Array, source: HistogramSource, notes: list[Finding]) -> Histogram:
    """Return the histogram in a table of numbers without names.

    The contents are the chosen row or column, or the only one. Otherwise the columns, or the rows,
    must be low, high, value and optionally error.
    """
    if isinstance(errors := _one_error(source), str):
        raise InputError(f"It has no header, so nothing is named {errors!r}.")
    for chosen, lines, kind in ((source.row, array, "row"), (source.column, array.T, "column")):
        if isinstance(chosen, int):
            values = lines[position(len(lines), chosen, kind)]
            if _starts_with_edges(lines) and not source.ignore_edges:
                notes.append(unused_edges_note(f"{kind}s 0 and 1"))
            if errors is None:
                return Histogram(values)
            return Histogram(values, squared(lines[position(len(lines), errors, kind)]))
    if source.errors is not None:
        raise InputError("Without a header, `errors` needs `row` or `column` beside it.")
    if 1 in array.shape:
        refuse_unused(source, ("ignore_edges",), "a file without edges")
        return Histogram(array.ravel())
    for columns in (array.T, array):
        if len(columns) in (3, 4) and np.array_equal(columns[0, 1:], columns[1, :-1]):
            bins = checked_boxes(columns[0][:, None], columns[1][:, None])
            return Histogram(columns[2], squared(columns[3]) if len(columns) == 4 else None, bins)
    raise InputError(
        f"It has {array.shape[0]} rows of {array.shape[1]} numbers and no header. Choose the "
        "contents with `row` or `column` (from 0), or name the columns low, high, value, error. "
        'If commas are decimal marks, give `decimal: ","`.'
    )
