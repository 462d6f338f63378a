"""Writing tables, with every digit, and with text that no spreadsheet takes for a formula."""

import csv
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpunfold.basics.arrays import Array
from gpunfold.formats.files.atomic import replacing


def _cell(value: Any) -> Any:
    """Return the value to write, with an apostrophe before text that starts as a formula does."""
    if isinstance(value, list | dict | bool):
        value = json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value


def _write(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a table with a column for every key that any row has."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    _write(path, [map(_cell, names), *([_cell(row.get(name)) for name in names] for row in rows)])


def write_columns(path: Path, columns: Mapping[str, Array]) -> None:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    _write(path, [map(_cell, columns), *rows])


def write_matrix(path: Path, matrix: Array) -> None:
    _write(path, (row.tolist() for row in matrix))
