"""The CSV and JSON that HEPData's site offers, rearranged as the data files of a submission are."""

import csv
import re
from collections.abc import Iterator
from typing import Any

from gpunfold.basics.lookup_names import matching
from gpunfold.errors import InputError

# A download shows in its first remarks, or in a header with columns "… LOW" and "… HIGH".
_DOWNLOAD_SIGNS = re.compile(
    r"^#: (table_doi|name|data_file): |^[^#\n]* LOW[\"']?,[^\n]* HIGH[\"']?,", re.M
)
# The signs are sought in this many characters at the start, so that a large table is not scanned.
_HEAD_CHARACTERS = 100_000
# The lines starting with "#:" that describe the table, and so are no qualifiers.
_REMARK = re.compile(r"(table_doi|name|description|data_file|keyword [^:,]*): ")
# Such a cell would make its row pass for a comment.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]),")


def is_csv_download(text: str) -> bool:
    return _DOWNLOAD_SIGNS.search(text[:_HEAD_CHARACTERS]) is not None


def _cells(line: str) -> list[str]:
    """Split a line into cells. Older downloads quote with apostrophes."""
    quote = "'" if '"' not in line and re.search(r"(^|,)'[^']*'(,|$)", line) else '"'
    try:
        return [cell.strip() for cell in next(csv.reader([line], quotechar=quote))]
    except csv.Error as error:
        raise InputError(f"A line cannot be split into cells: {error}.") from None


def _blocks(text: str) -> Iterator[tuple[list[list[str]], list[list[str]]]]:
    """Yield each block of a download as its qualifiers and its table, header first.

    A block ends at a line that starts with "#:", or where a header has its bins' names again.
    """
    qualifiers: list[list[str]] = []
    lines: list[list[str]] = []
    for line in [*text.split("\n"), "#:"]:
        if line.startswith("#:") or (lines[1:] and _is_next_header(_cells(line or ","), lines[0])):
            if table := _table(lines):
                yield qualifiers, table
                qualifiers = []
            lines = []
        if line.startswith("#:"):
            if not _REMARK.match(rest := line[2:].strip()) and "," in rest:
                qualifiers.append(_cells(rest))
        elif _SPREADSHEET_ERROR.match(line):
            raise InputError(f"The row {line[:60]} starts with a spreadsheet's error. Correct it.")
        elif line.strip(", \t") and not line.startswith("#"):
            lines.append(_cells(line))


def _is_next_header(cells: list[str], header: list[str]) -> bool:
    has_edges = len(header) > 2 and header[1].endswith(" LOW")
    return cells == header or (has_edges and cells[:3] == header[:3])


def _table(lines: list[list[str]]) -> list[list[str]]:
    """Return the header and the rows, without the lines of description before them.

    The rows start at the first line that has several cells, with a number or a dash among them.
    """

    def is_data(cells: list[str]) -> bool:
        return len(cells) > 1 and any(re.fullmatch(r"-|[-+.]?[0-9][-+.0-9eE%]*", c) for c in cells)

    first = next((number for number, cells in enumerate(lines) if is_data(cells)), 0)
    return lines[first - 1 :] if first else []


def from_csv(text: str, wanted: str | None) -> dict[str, Any]:
    """Return a CSV download as a data file. `wanted` is the variable that the user named.

    A download has a block for each dependent variable, with the bins repeated.
    """
    bins, dependent = None, []
    for qualifiers, (header, *rows) in _blocks(text):
        columns = _columns(rows, len(header))
        qualifiers = [
            cells for cells in qualifiers if 1 < len(cells) <= len(header) and any(cells[1:])
        ]
        first = _first_dependent(header, wanted)
        _check_layout(header, first)
        if bins is not None and bins != (header[:first], columns[:first]):
            raise InputError("Its blocks have different bins. Keep one table in a file.")
        bins = header[:first], columns[:first]
        for place in range(first, len(header)):
            if not _is_error(header, place) and (header[place] or any(columns[place])):
                dependent.append(_dependent(header, columns, place, qualifiers))
    if bins is None:
        raise InputError(
            "The file holds no rows of numbers between commas, as HEPData writes them."
        )
    return {"independent_variables": list(_independent(*bins)), "dependent_variables": dependent}


def _columns(rows: list[list[str]], width: int) -> list[tuple[str, ...]]:
    """Return the `width` columns of these rows, with short rows padded by empty cells."""
    for row in rows:
        if len(row) > width or len(row) < 2:
            raise InputError(f"The row {','.join(row)[:60]} does not fit its header.")
    padded = (row + [""] * (width - len(row)) for row in rows)
    return list(zip(*padded, strict=True))


def _is_error(header: list[str], place: int) -> bool:
    """Whether the column is either of a pair such as `stat +` followed by `stat -`."""
    return any(
        start >= 0 and header[start + 1 : start + 2] == [header[start][:-1] + "-"]
        for start in (place, place - 1)
        if header[start].endswith("+") and header[start][-2:-1] in (" ", "")
    )


def _check_layout(header: list[str], first: int) -> None:
    """Refuse a download whose columns were moved: they are known by their place alone.

    `first` is the place of the first dependent variable.
    """
    for place, name in enumerate(header):
        named_as_error = re.search(r"(stat|sys|err|total).*[ _][-+]$", name, re.I)
        unpaired_error = named_as_error and not _is_error(header, place)
        late_edge = place >= first and name.endswith((" LOW", " HIGH"))
        if unpaired_error or late_edge:
            raise InputError(
                f"The column {name!r} is not where HEPData has it: the bins come first, and each "
                "value is followed by pairs such as `stat +` and `stat -`. Use the download as it "
                "is, or a plain table without the lines `#:`."
            )


def _first_dependent(header: list[str], wanted: str | None) -> int:
    """Return the place of the first dependent variable.

    That is the first column that has errors, or is `wanted` and follows the edges, or is the last.
    """
    with_errors = [place - 1 for place in range(1, len(header)) if _is_error(header, place)]
    edges = [place for place, name in enumerate(header) if name.upper().endswith(" HIGH")]
    named = [p for p in matching(header, wanted or "") if p > max(edges, default=0)]
    return min([len(header) - 1, *with_errors, *named])


def _independent(header: list[str], columns: list[tuple[str, ...]]) -> Iterator[dict[str, Any]]:
    """Yield the independent variables, each from its columns of values, LOW and HIGH."""
    variables: dict[str, dict[str, tuple[str, ...]]] = {}
    for name, column in zip(header, columns, strict=True):
        stem, _, side = name.rpartition(" ")
        stem, side = (stem, side.lower()) if side.upper() in ("LOW", "HIGH") else (name, "value")
        while side in variables.get(stem, ()):  # the two axes of a covariance have one name
            stem += " "
        variables.setdefault(stem, {})[side] = column
    for name, sides in variables.items():
        rows = [dict(zip(sides, row, strict=True)) for row in zip(*sides.values(), strict=True)]
        yield {"header": _header(name), "values": rows}


def _header(text: str) -> dict[str, str]:
    """Split "name [units]" into the header of a variable."""
    match = re.fullmatch(r"(.+) \[(.*)\]", text.strip())
    return {"name": match[1], "units": match[2]} if match else {"name": text.strip()}


def _dependent(
    header: list[str], columns: list[tuple[str, ...]], place: int, qualifiers: list[list[str]]
) -> dict[str, Any]:
    """Return the dependent variable in the column `place`, with the errors that follow it."""
    entries: list[dict[str, Any]] = [{"value": cell, "errors": []} for cell in columns[place]]
    following = place + 1
    while following + 1 < len(header) and _is_error(header, following):
        for entry, plus, minus in zip(entries, *columns[following : following + 2], strict=True):
            sides = {"plus": plus, "minus": minus}
            entry["errors"].append({"label": header[following][:-1].strip(), "asymerror": sides})
        following += 2
    # A qualifier's value is in the variable's column, or else the last one in its row.
    named_qualifiers = [
        _header(row[0]) | {"value": next(filter(None, [*row[place : place + 1], *row[:0:-1]]))}
        for row in qualifiers
    ]
    return {"header": _header(header[place]), "qualifiers": named_qualifiers, "values": entries}


def from_json(table: dict[str, Any]) -> dict[str, Any]:
    """Return a JSON download as a data file.

    The download lists rows. Each has its bins in `x`, and in `y` a value for every group, which is
    what it calls a dependent variable.
    """
    try:
        names = [
            header["name"] for header in table["headers"] for _ in range(header.get("colspan", 1))
        ]
        rows = table["values"]
        n_axes = len(rows[0]["x"])
        independent = [
            {"header": _header(name), "values": [row["x"][axis] for row in rows]}
            for axis, name in enumerate(names[:n_axes])
        ]
        cells = [{y.get("group", i): y for i, y in enumerate(row["y"])} for row in rows]
        dependent = [
            {
                "header": _header(name),
                "qualifiers": list(_json_qualifiers(table, group)),
                "values": [row.get(group, {"value": "-"}) for row in cells],
            }
            for group, name in enumerate(names[n_axes:])
        ]
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(f"It is no table of HEPData ({type(error).__name__}: {error}).") from None
    return {"independent_variables": independent, "dependent_variables": dependent}


def _json_qualifiers(table: dict[str, Any], group: int) -> Iterator[dict[str, Any]]:
    """Yield the qualifiers whose columns span the dependent variable number `group`."""
    for name, entries in (table.get("qualifiers") or {}).items():
        for entry in entries:
            if 0 <= group - entry.get("group", 0) < entry.get("colspan", 1):
                yield {"name": entry.get("type", name), "value": entry["value"]}
