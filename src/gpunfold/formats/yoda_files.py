"""Histograms, scatters and estimates in the text of YODA 1 and 2, which Rivet writes."""

import json
import re
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError, suggest
from gpunfold.formats.files.open_files import opened
from gpunfold.formats.files.text import read_text
from gpunfold.formats.labelled_errors import variances_from
from gpunfold.formats.sources import BinnedSource, refuse_unused
from gpunfold.histograms.listings import ListedAxis, Listing

_BEGIN = re.compile(r"^#?[ \t]*BEGIN[ \t]+YODA_(\S+?)(?:_V(\d+))?[ \t]+(.*?)[ \t]*$", re.M)
_END = re.compile(r"^#?[ \t]*END[ \t]+YODA_", re.M)
# The groups are the kind, and either the dimension or the types of the axes: HISTO1D, HISTO<D,S>.
_KIND = re.compile(r"(?:BINNED)?(HISTO|ESTIMATE|SCATTER)(?:(\d)D|<([A-Z,]+)>)")
_LIST = re.compile(r"(Edges\(A\d\)|ErrorLabels|MaskedBins):\s*\[(.*)\]")
_ITEM = re.compile(r'"(?:[^"\\]|\\.)*"|[^,\s]+')
# Rivet's unscaled copies, its bookkeeping, and weight variations.
_AUXILIARY = re.compile(r"/(RAW|TMP)/.*|.*/_[^/]*|.*\]")
# The first version of an object's text, as in YODA_HISTO1D_V3, that has the layout of YODA 2.
_YODA_2 = 3


@dataclass(frozen=True)
class _Block:
    """The text of one object. `body` is None if its END line is missing."""

    kind: str
    version: int
    body: str | None


def _blocks(source: BinnedSource) -> dict[str, list[_Block]]:
    """Return the file's objects by their path. A path may occur more than once."""
    text = read_text(source.path, source.encoding)[0]
    blocks: dict[str, list[_Block]] = {}
    starts = list(_BEGIN.finditer(text))
    for start, stop in zip(starts, [*(s.start() for s in starts[1:]), len(text)], strict=False):
        end = _END.search(text, start.end(), stop)
        body = None if end is None else text[start.end() : end.start()]
        kind, version, path = start.groups()
        blocks.setdefault(path, []).append(_Block(kind.upper(), int(version or 1), body))
    if not blocks:
        raise InputError("It has no line BEGIN YODA_…, so it is no YODA file.")
    return blocks


def _chosen(blocks: dict[str, list[_Block]], wanted: str | None) -> _Block:
    """Return the object at the wanted path, or else the only one that is not auxiliary."""
    main = [path for path in blocks if not _AUXILIARY.fullmatch(path)] or list(blocks)
    if wanted is None and len(main) > 1:
        raise InputError(f"Name an object, as in FILE:/ANALYSIS/NAME. {suggest('', main)}")
    if wanted is None:
        path = main[0]
    elif wanted in blocks:
        path = wanted
    else:
        path = f"/{wanted}"
    if path not in blocks:
        raise InputError(f"There is no object {wanted!r}. {suggest(path, blocks)}")
    if len(blocks[path]) > 1:
        raise InputError(
            f"The object {path!r} appears {len(blocks[path])} times. Merge them first."
        )
    return blocks[path][0]


def read(source: BinnedSource, notes: list[Finding]) -> Listing:
    """Read one histogram, scatter or estimate, less what `select` and `axes` omit."""
    refuse_unused(source, ("delimiter", "decimal", "row", "column"), "a YODA file")
    with opened((source.path, source.encoding), lambda: nullcontext(_blocks(source))) as blocks:
        block = _chosen(blocks, source.object)
    if block.body is None:
        raise InputError("The object has no line END YODA_…. Is the file complete?")
    if (match := _KIND.fullmatch(block.kind)) is None or block.kind == "SCATTER1D":
        raise InputError(f"It is a {block.kind}, where a histogram, scatter or estimate is needed.")
    kind, dimension, listed_types = match.groups()
    types = listed_types.split(",") if listed_types else ["D"] * int(dimension)
    if kind != "ESTIMATE":
        refuse_unused(source, ("errors",), f"a {block.kind}")
    if kind != "HISTO" and source.density is None:
        notes.append(
            finding(
                "per_unit_width",
                f"A {kind.lower()} from Rivet is usually per unit width, but is taken as "
                "contents. Say which with `density: true` or `density: false`.",
            )
        )
    lists, rows = _contents(block.body)
    try:
        if kind == "SCATTER":
            listing = _scatter(_numbers(rows), len(types) - 1, notes)
        elif block.version < _YODA_2:
            listing = _old_histogram(rows, len(types))
        else:
            listing = _binned(kind, types, lists, _numbers(rows), source, notes)
    except InputError:
        raise
    except (ValueError, IndexError, KeyError) as error:
        raise InputError(f"Its rows are not those of a {block.kind}: {error}.") from None
    return listing.reduced(source.axes, source.select)


def _contents(body: str) -> tuple[dict[str, list[str]], list[list[str]]]:
    """Return an object's named lists, such as its edges, and its rows of cells.

    Annotations are skipped. They end at `---`, or in the oldest files have a `=` or a `:`.
    """
    parts = re.split(r"^---[ \t]*$", body, maxsplit=1, flags=re.M)
    lists, rows = {}, []
    for line in map(str.strip, parts[-1].split("\n")):
        if (match := _LIST.fullmatch(line)) is not None:
            items = _ITEM.findall(match[2])
            lists[match[1]] = [_unquoted(item) for item in items]
        elif line and line[0] != "#" and (len(parts) > 1 or not re.search("[=:]", line)):
            rows.append(line.split())
    return lists, rows


def _unquoted(item: str) -> str:
    try:
        return str(json.loads(item)) if item.startswith('"') else item
    except ValueError:
        return item.strip('"')


def _numbers(rows: list[list[str]]) -> Array:
    if len({len(row) for row in rows}) != 1:
        raise ValueError("they differ in length" if rows else "there are none")
    return floats([["nan" if cell == "---" else cell for cell in row] for row in rows])


def _scatter(table: Array, n_axes: int, notes: list[Finding]) -> Listing:
    """Return a scatter's points. Each axis, and then the value, has a centre and two errors."""
    axes = [ListedAxis.about("", *table[:, 3 * axis : 3 * axis + 3].T) for axis in range(n_axes)]
    blank = np.isnan(table[:, 3 * n_axes])
    contents = np.nan_to_num(table[:, 3 * n_axes :], posinf=np.inf)
    values, errors = contents[:, 0], contents[:, [1, 2]]
    return Listing(axes, values, variances_from({"error": errors}, None, values, notes), blank)


def _old_histogram(rows: list[list[str]], n_axes: int) -> Listing:
    """Return a histogram of YODA 1, whose rows start with the edges, Σw and Σw².

    Flow bins are read only if there is a single axis.
    """
    named = {row[0].lower(): row for row in rows if row[0][0].isalpha() and row[0] == row[1]}
    table = _numbers([row[: 2 * n_axes + 2] for row in rows if row[0].lower() not in named])
    if n_axes == 1 and {"underflow", "overflow"} <= named.keys():
        under = [-np.inf, table[:, 0].min(), *map(float, named["underflow"][2:4])]
        over = [table[:, 1].max(), np.inf, *map(float, named["overflow"][2:4])]
        table = np.vstack([under, table, over])
    axes = [ListedAxis("", table[:, 2 * axis], table[:, 2 * axis + 1]) for axis in range(n_axes)]
    return Listing.of(axes, table[:, 2 * n_axes], table[:, 2 * n_axes + 1])


def _axis(edges: list[str], kind: str) -> ListedAxis:
    """Return the bins of an axis of YODA 2: continuous (kind D or F), of strings (S) or integers.

    A continuous axis has both flow bins. A discrete one starts with a bin for all other values,
    which has no place and so gets NaN.
    """
    if kind in ("D", "F"):
        ends = floats([-np.inf, *edges, np.inf])
        return ListedAxis("", ends[:-1], ends[1:])
    if kind != "S":
        return ListedAxis("", floats([np.nan, *edges]), floats([np.nan, *edges]))
    labelled = ListedAxis.of_labels("", edges)
    ranks = np.append(np.nan, labelled.low)
    return ListedAxis("", ranks, ranks, labelled.labels)


def _binned(
    kind: str,
    types: list[str],
    lists: dict[str, list[str]],
    table: Array,
    source: BinnedSource,
    notes: list[Finding],
) -> Listing:
    """Return a histogram or an estimate of YODA 2.

    `table` has a row for every bin and flow bin, with the first axis fastest, but may omit masked
    bins. An estimate's flow bins are dropped.
    """
    axes = [
        _axis(lists[f"Edges(A{number})"], axis_type) for number, axis_type in enumerate(types, 1)
    ]
    shape = [len(axis.low) for axis in axes]
    masked = [int(index) for index in lists.get("MaskedBins", [])]
    if len(table) not in (count := int(np.prod(shape)), count - len(masked)):
        raise ValueError(f"there are {len(table)}, but its edges give {count} with the flow bins")
    cells = np.setdiff1d(np.arange(count), masked)
    table = table[cells] if len(table) == count else table
    bins_by_axis = np.unravel_index(cells, shape, "F")
    axes = [axis[bins] for axis, bins in zip(axes, bins_by_axis, strict=True)]
    # A size is infinite in a flow bin, and NaN in a discrete axis's bin for all other values.
    sizes = floats(sum(axis.high - axis.low for axis in axes))
    if kind == "HISTO":
        return Listing.of(axes, table[:, 0], table[:, 1])[~np.isnan(sizes)]
    return _estimate(axes, table, lists.get("ErrorLabels", []), source, notes)[np.isfinite(sizes)]


def _estimate(
    axes: list[ListedAxis],
    table: Array,
    labels: list[str],
    source: BinnedSource,
    notes: list[Finding],
) -> Listing:
    """Return an estimate, whose rows have a value and then each labelled error, down and up."""
    blank, table = np.isnan(table[:, 0]), np.nan_to_num(table, posinf=np.inf, neginf=-np.inf)
    if not labels and table.shape[1] == 3:
        labels = [""]
    if table.shape[1] != 1 + 2 * len(labels):
        raise ValueError(f"they have {table.shape[1]} columns for {len(labels)} errors")
    errors = {name or "total": table[:, 2 * i + 1 : 2 * i + 3] for i, name in enumerate(labels)}
    variances = variances_from(errors, source.errors, table[:, 0], notes)
    return Listing(axes, table[:, 0], variances, blank)
