"""Histograms, scatters and estimates in the text of YODA 1 and 2, which Rivet writes."""

import json
import re
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.errors import InputError, suggest
from gpunfold.formats.files.open_files import opened
from gpunfold.formats.files.text import read_text
from gpunfold.formats.labelled_errors import variances_from
from gpunfold.formats.sources import BinnedSource, refuse_unused
from gpunfold.histograms.listings import ListedAxis, Listing

_BEGIN = re.compile(r"^#?[ \t]*BEGIN[ \t]+YODA_(\S+?)(?:_V(\d+))?[ \t]+(.*?)[ \t]*$", re.M)
_END = re.compile(r"^#?[ \t]*END[ \t]+YODA_", re.M)
_KIND = re.compile(r"(?:BINNED)?(HISTO|ESTIMATE|SCATTER)(?:(\d)D|<([A-Z,]+)>)")
_LIST = re.compile(r"(Edges\(A\d\)|ErrorLabels|MaskedBins):\s*\[(.*)\]")
_ITEM = re.compile(r'"(?:[^"\\]|\\.)*"|[^,\s]+')
# Rivet's unscaled copies, its bookkeeping, and weight variations.
_AUXILIARY = re.compile(r"/(RAW|TMP)/.*|.*/_[^/]*|.*\]")
_YODA_2 = 3


@dataclass(frozen=True)
class _Block:
    kind: str
    version: int
    body: str | None


def _blocks(source: BinnedSource) -> dict[str, list[_Block]]:
    text, found = read_text(source.path, source.encoding)[0], dict[str, list[_Block]]()
    starts = list(_BEGIN.finditer(text))
    for start, stop in zip(starts, [*(s.start() for s in starts[1:]), len(text)], strict=False):
        end = _END.search(text, start.end(), stop)
        body = None if end is None else text[start.end() : end.start()]
        found.setdefault(start[3], []).append(_Block(start[1].upper(), int(start[2] or 1), body))
    if not found:
        raise InputError("It has no line BEGIN YODA_…, so it is no YODA file.")
    return found


def _chosen(blocks: dict[str, list[_Block]], wanted: str | None) -> _Block:
    main = [path for path in blocks if not _AUXILIARY.fullmatch(path)] or list(blocks)
    if wanted is None and len(main) > 1:
        raise InputError(f"Name an object, as in FILE:/ANALYSIS/NAME. {suggest('', main)}")
    path = main[0] if wanted is None else wanted if wanted in blocks else f"/{wanted}"
    if path not in blocks:
        raise InputError(f"There is no object {wanted!r}. {suggest(path, blocks)}")
    if len(blocks[path]) > 1:
        raise InputError(
            f"The object {path!r} appears {len(blocks[path])} times. Merge them first."
        )
    return blocks[path][0]


def read(source: BinnedSource, notes: list[str]) -> Listing:
    refuse_unused(source, ("delimiter", "decimal", "row", "column"), "a YODA file")
    with opened((source.path, source.encoding), lambda: nullcontext(_blocks(source))) as blocks:
        block = _chosen(blocks, source.object)
    if block.body is None:
        raise InputError("The object has no line END YODA_…. Is the file complete?")
    if (match := _KIND.fullmatch(block.kind)) is None or block.kind == "SCATTER1D":
        raise InputError(f"It is a {block.kind}, where a histogram, scatter or estimate is needed.")
    kind, types = match[1], match[3].split(",") if match[3] else ["D"] * int(match[2])
    if kind != "ESTIMATE":
        refuse_unused(source, ("errors",), f"a {block.kind}")
    if kind != "HISTO" and source.density is None:
        notes.append(
            f"A {kind.lower()} from Rivet is usually per unit width, but is taken as contents. Say "
            "which with `density: true` or `density: false`."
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
    """The lists and the rows. Annotations end at `---`, or in the oldest files have a `=`."""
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


def _scatter(table: Array, count: int, notes: list[str]) -> Listing:
    """Each dimension has a value, and its distances down and up."""
    axes = [ListedAxis.about("", *table[:, 3 * a : 3 * a + 3].T) for a in range(count)]
    blank, own = np.isnan(table[:, 3 * count]), np.nan_to_num(table[:, 3 * count :], posinf=np.inf)
    variances = variances_from({"error": own[:, [1, 2]]}, None, own[:, 0], notes)
    return Listing(axes, own[:, 0], variances, blank)


def _old_histogram(rows: list[list[str]], count: int) -> Listing:
    """Edges, Σw and Σw² lead each row. Only one axis has flow bins."""
    named = {row[0].lower(): row for row in rows if row[0][0].isalpha() and row[0] == row[1]}
    table = _numbers([row[: 2 * count + 2] for row in rows if row[0].lower() not in named])
    if count == 1 and {"underflow", "overflow"} <= named.keys():
        under = [-np.inf, table[:, 0].min(), *map(float, named["underflow"][2:4])]
        over = [table[:, 1].max(), np.inf, *map(float, named["overflow"][2:4])]
        table = np.vstack([under, table, over])
    axes = [ListedAxis("", table[:, 2 * axis], table[:, 2 * axis + 1]) for axis in range(count)]
    return Listing.of(axes, table[:, 2 * count], table[:, 2 * count + 1])


def _axis(edges: list[str], kind: str) -> ListedAxis:
    """A discrete one starts with a bin for all other values, which has no place."""
    if kind in ("D", "F"):
        ends = floats([-np.inf, *edges, np.inf])
        return ListedAxis("", ends[:-1], ends[1:])
    if kind != "S":
        return ListedAxis("", floats([np.nan, *edges]), floats([np.nan, *edges]))
    own = ListedAxis.of_labels("", edges)
    return ListedAxis("", np.append(np.nan, own.low), np.append(np.nan, own.low), own.labels)


def _binned(
    kind: str,
    types: list[str],
    lists: dict[str, list[str]],
    table: Array,
    source: BinnedSource,
    notes: list[str],
) -> Listing:
    """A row for every bin and flow bin, with the first axis fastest."""
    axes = [_axis(lists[f"Edges(A{number})"], own) for number, own in enumerate(types, 1)]
    shape = [len(axis.low) for axis in axes]
    masked = [int(index) for index in lists.get("MaskedBins", [])]
    if len(table) not in (count := int(np.prod(shape)), count - len(masked)):
        raise ValueError(f"there are {len(table)}, but its edges give {count} with the flow bins")
    cells = np.setdiff1d(np.arange(count), masked)
    table = table[cells] if len(table) == count else table
    axes = [a[own] for a, own in zip(axes, np.unravel_index(cells, shape, "F"), strict=True)]
    sizes = floats(sum(axis.high - axis.low for axis in axes))
    if kind == "HISTO":
        return Listing.of(axes, table[:, 0], table[:, 1])[~np.isnan(sizes)]
    blank, table = np.isnan(table[:, 0]), np.nan_to_num(table, posinf=np.inf, neginf=-np.inf)
    labels = lists.get("ErrorLabels") or [""] * (table.shape[1] == 3)
    if table.shape[1] != 1 + 2 * len(labels):
        raise ValueError(f"they have {table.shape[1]} columns for {len(labels)} errors")
    errors = {name or "total": table[:, 2 * i + 1 : 2 * i + 3] for i, name in enumerate(labels)}
    variances = variances_from(errors, source.errors, table[:, 0], notes)
    return Listing(axes, table[:, 0], variances, blank)[np.isfinite(sizes)]
