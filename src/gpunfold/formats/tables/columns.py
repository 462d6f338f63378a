"""Making a histogram of named columns, or of a bare array."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.lookup_names import find_name, position
from gpunfold.errors import InputError
from gpunfold.formats.sources import BinnedSource, HistogramSource, refuse_unused
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.listings import checked_boxes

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
_ENDS = dict.fromkeys(("low", "lo", "min", "lower", "left", "from"), 0)
_ENDS |= dict.fromkeys(("high", "hi", "max", "upper", "right", "to"), 1)
_ERROR_WORD = re.compile(
    r"[xy]?err(or)?s?|unc(ert\w*)?|stat(s|istical)?|syst?(ematics?)?|std(dev)?|variances?|dy|ey",
    re.I,
)
_BRACKETS = re.compile(r"\[[^\]]*\]")
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+")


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


def _words(name: str) -> list[str]:
    return _WORDS.findall(_BRACKETS.sub("", name))


def edge_pairs(names: Sequence[str]) -> dict[str, tuple[int, int]]:
    """The columns of low and high by what else their names say, such as `pt` in `pt_min`."""
    found: dict[str, dict[int, int]] = {}
    for place, name in enumerate(names):
        words = [word for word in _words(name) if word.lower() != "edge"]
        if len(ends := [word for word in words if word.lower() in _ENDS]) == 1:
            stem = " ".join(word for word in words if word != ends[0])
        elif joined := re.fullmatch(r"(\w+?)(low|high|min|max)", "".join(words)):
            stem, ends = joined[1], [joined[2]]
        else:
            continue
        if not _is_error(stem) and role_of(stem) != "value":
            found.setdefault(stem, {})[_ENDS[ends[0].lower()]] = place
    return {stem: (own[0], own[1]) for stem, own in found.items() if len(own) == 2}


def _is_error(name: str) -> bool:
    return any(_ERROR_WORD.fullmatch(word) for word in _words(name))


def unused_notes(names: Sequence[str], used: Collection[Any], source: BinnedSource) -> list[str]:
    """About columns that look like edges or errors, unless the user has said what to take."""
    rest = [name for place, name in enumerate(names) if place not in used]
    edges = [rest[place] for pair in edge_pairs(rest).values() for place in pair]
    edges = [name for name in edges if _simplified(name) not in _HARMLESS]
    edges += [name for name in rest if "edge" in name.lower() and name not in edges]
    errors = [name for name in rest if _is_error(name) or role_of(name) in ("error", "variance")]
    notes = [ignored_note(errors)] * bool(errors and source.errors is None)
    return notes + [unused_edges_note(", ".join(edges))] * bool(edges and not source.ignore_edges)


def unused_edges_note(names: str) -> str:
    return (
        f"Its edges ({names}) are not used, so its bins are not checked. Name them low and high, "
        "or give `ignore_edges: true`."
    )


def _adjoin(low: Array, high: Array) -> bool:
    """As the ends of bins do, and those of error bars do not."""
    return bool((high > low).all() and 2 * np.isin(high, low).sum() >= len(low))


def histogram_from_columns(
    names: Sequence[str],
    read: Callable[[int], Array],
    wanted: int | str | None,
    source: HistogramSource,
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
    contents, errors = roles["value"] if wanted is None else find(wanted), _one_error(source)
    own_errors = contents == roles.get("value", contents)
    variances = spread = None
    if errors is not None or (own_errors and "error" in roles):
        variances = squared(read(spread := roles["error"] if errors is None else find(errors)))
    elif own_errors and "variance" in roles:
        variances = read(spread := roles["variance"])
    sides = sorted(role for role in roles if role.startswith(("low", "high")))
    places = [roles[side] for side in sides]
    bins = _bins([read(place) for place in places], sides) if sides else None
    if bins is None:
        pairs = [p for p in edge_pairs(names).values() if _adjoin(read(p[0]), read(p[1]))]
        if len(pairs) == 1 == len(edge_pairs(names)):
            bins, places = checked_boxes(*(read(p)[:, None] for p in pairs[0])), list(pairs[0])
    used = {contents, spread, *places}
    remarks = unused_notes(names, used, source)
    unknown = [name for place, name in enumerate(names) if place not in used and not role_of(name)]
    unknown = [name for name in unknown if _simplified(name) not in _HARMLESS]
    guessed = unknown and wanted is None and variances is None and not remarks
    notes += [ignored_note(unknown)] if guessed else remarks
    return Histogram(read(contents), variances, bins)


def _one_error(source: HistogramSource) -> int | str | None:
    if isinstance(source.errors, list):
        raise InputError("A plain table has one column of errors. Name it alone.")
    return source.errors


def squared(errors: Array) -> Array:
    if (errors < 0).any():
        raise InputError(f"The error of bin {int((errors < 0).argmax())}, from 0, is negative.")
    return errors**2


def _bins(columns: list[Array], sides: list[str]) -> Binning:
    axes = len(sides) // 2
    suffixes = [""] if sides == ["high", "low"] else [f"_{axis}" for axis in range(axes)]
    if sides != [side + suffix for side in ("high", "low") for suffix in suffixes]:
        raise InputError(f"Edges need both low and high for each axis, not {', '.join(sides)}.")
    return checked_boxes(np.column_stack(columns[axes:]), np.column_stack(columns[:axes]))


def histogram_from_array(array: Array, source: HistogramSource, notes: list[str]) -> Histogram:
    """One row or column of contents, or low, high, value and optionally error without names."""
    if isinstance(errors := _one_error(source), str):
        raise InputError(f"It has no header, so nothing is named {errors!r}.")
    for chosen, lines, kind in ((source.row, array, "row"), (source.column, array.T, "column")):
        if isinstance(chosen, int):
            values = lines[position(len(lines), chosen, kind)]
            chained = len(lines) > 2 and len(values) > 1 and _adjoin(lines[0], lines[1])
            if chained and np.array_equal(lines[0, 1:], lines[1, :-1]) and not source.ignore_edges:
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
