"""Histograms and matrices in text tables."""

import io
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpunfold import limits
from gpunfold.arrays import Array, floats
from gpunfold.errors import InputError
from gpunfold.formats.cells import Row, Table
from gpunfold.formats.columns import histogram_from_array, histogram_from_columns, role_of
from gpunfold.formats.numbers import is_number
from gpunfold.formats.sources import FileSource, HistogramSource
from gpunfold.formats.text import read_text
from gpunfold.histograms.contents import Histogram, Matrix

_LARGE = 200_000
_PLAIN_NUMBERS = re.compile(r"[-+0-9.eE, \t\n]*")


def _text(source: FileSource) -> str:
    text = read_text(source.path, source.encoding)[0]
    limits.check_bins(text.count("\n") - 1000, 2 * limits.MAX_RECO_BINS, "rows of")
    return text


def read_histogram(source: HistogramSource, notes: list[str]) -> Histogram:
    table = Table.parse(_text(source), source.delimiter, source.decimal)
    labelled_rows = all(row.cells and not is_number(row.cells[0]) for row in table.rows)
    wanted = source.object if source.column is None else source.column
    labels = [row.cells[0] for row in table.rows]
    if labelled_rows and source.column is None and _names_rows(labels, source):
        width = len(table.rows[0].cells)
        table.check_width(width, exact=True)

        def by_row(index: int) -> Array:
            return floats([table.number(table.rows[index], c) for c in range(1, width)])

        wanted = source.object if source.row is None else source.row
        return histogram_from_columns(labels, by_row, wanted, source.errors, notes)
    header = table.header
    if header and source.row is None and (isinstance(wanted, str) or any(map(role_of, header))):
        table.check_width(len(header), exact=False)
        return histogram_from_columns(header, _by_column(table), wanted, source.errors, notes)
    if isinstance(wanted, str) or isinstance(source.row, str):
        raise InputError(f"It has no header, so nothing is named {wanted or source.row!r}.")
    if header and len(header) > 2 and source.row is None and source.column is None:
        raise InputError(
            f"The columns {', '.join(header)} are not low, high, value and error. Rename them, or "
            "choose one with `column`."
        )
    return histogram_from_array(_numbers(table), source)


def _names_rows(labels: list[str], source: HistogramSource) -> bool:
    return source.row is not None or source.object in labels or "value" in map(role_of, labels)


def _by_column(table: Table) -> Callable[[int], Array]:
    return lambda column: floats([table.number(row, column) for row in table.rows])


def read_matrix(source: FileSource) -> Matrix:
    if source.object:
        raise InputError(f"A text table holds one matrix, so nothing is named {source.object!r}.")
    text = _text(source)
    plain = source.delimiter is None and source.decimal != ","
    if plain and len(text) > _LARGE and _PLAIN_NUMBERS.fullmatch(text):
        try:
            delimiter = "," if "," in text else None
            return Matrix(floats(np.loadtxt(io.StringIO(text), delimiter=delimiter, ndmin=2)))
        except ValueError:
            pass  # the careful way names the line
    table = Table.parse(text, source.delimiter, source.decimal)
    if table.header and set(map(role_of, table.header)) >= {"low", "high", "value"}:
        raise InputError(
            "This is a histogram with edges, where a matrix of bare numbers is needed."
        )
    return Matrix(_numbers(table))


def _numbers(table: Table) -> Array:
    """All cells, without the labels of rows and columns that a data frame or a person adds."""
    rows = table.rows
    if rows[0].cells == ["", *map(str, range(len(rows[0].cells) - 1))] and len(rows) > 1:
        rows = [Row(row.line, row.cells[1:]) for row in rows[1:]]
    elif (table.header and not table.header[0]) or not any(is_number(r.cells[0]) for r in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    width = len(rows[0].cells)
    if not width:
        raise InputError(f"Line {rows[0].line} holds no numbers.")
    replace(table, rows=rows).check_width(width, exact=True)
    return floats([[table.number(row, column) for column in range(width)] for row in rows])
