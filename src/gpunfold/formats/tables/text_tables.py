"""Histograms and matrices in text tables."""

import io
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, floats
from gpunfold.errors import InputError
from gpunfold.formats.files.text import read_text
from gpunfold.formats.hepdata.data_tables import listing_of
from gpunfold.formats.hepdata.downloads import from_csv, is_csv_download
from gpunfold.formats.sources import BinnedSource, HistogramSource, refuse_unused
from gpunfold.formats.tables.cells import Row, Table
from gpunfold.formats.tables.columns import (
    edge_pairs,
    histogram_from_array,
    histogram_from_columns,
    role_of,
)
from gpunfold.formats.tables.long_tables import is_long, long_listing
from gpunfold.formats.tables.numbers import is_number
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.listings import Listing

_LARGE = 200_000
_PLAIN_NUMBERS = re.compile(r"[-+0-9.eE, \t\n]*")


def _check_length(text: str) -> None:
    limits.check_bins(text.count("\n") - 1000, 2 * limits.MAX_RECO_BINS, "rows of")


def _download(text: str, source: BinnedSource, notes: list[str]) -> Listing | None:
    """That of HEPData, unless the user has chosen from it as from any table."""
    options = (source.column, source.errors, getattr(source, "row", None))
    plain = any(isinstance(own, int) for own in options) or source.delimiter not in (None, ",")
    if plain or source.decimal == "," or not is_csv_download(text):
        return None
    wanted = source.column or source.object
    return listing_of(from_csv(text, wanted and str(wanted)), source, notes)


def read_histogram(source: HistogramSource, notes: list[str]) -> Histogram | Listing:
    text = read_text(source.path, source.encoding)[0]
    if (download := _download(text, source, notes)) is not None:
        return download
    _check_length(text)
    if source.object is not None:
        refuse_unused(source, ("row", "column"), "contents that are already named after the file")
    table = Table.parse(text, source.delimiter, source.decimal)
    labelled_rows = all(row.cells and not is_number(row.cells[0]) for row in table.rows)
    wanted = source.object if source.column is None else source.column
    labels = [row.cells[0] for row in table.rows]
    if labelled_rows and source.column is None and _names_rows(labels, source):
        width = len(table.rows[0].cells)
        table.check_width(width, exact=True)

        def by_row(index: int) -> Array:
            return floats([table.number(table.rows[index], c) for c in range(1, width)])

        wanted = source.object if source.row is None else source.row
        return histogram_from_columns(labels, by_row, wanted, source, notes)
    header = table.header
    if header and source.row is None and (isinstance(wanted, str) or _has_roles(header)):
        table.check_width(len(header), exact=False)
        return histogram_from_columns(header, _by_column(table), wanted, source, notes)
    if isinstance(wanted, str) or isinstance(source.row, str):
        raise InputError(f"It has no header, so nothing is named {wanted or source.row!r}.")
    if header and len(header) > 2 and source.row is None and source.column is None:
        raise InputError(
            f"The columns {', '.join(header)} are not low, high, value and error. Rename them, or "
            "choose one with `column`."
        )
    return histogram_from_array(_numbers(table), source, notes)


def _has_roles(header: list[str]) -> bool:
    return any(map(role_of, header)) or bool(edge_pairs(header))


def _names_rows(labels: list[str], source: HistogramSource) -> bool:
    return source.row is not None or source.object in labels or "value" in map(role_of, labels)


def _by_column(table: Table) -> Callable[[int], Array]:
    return lambda column: floats([table.number(row, column) for row in table.rows])


def read_matrix(source: BinnedSource, long: bool | None, notes: list[str]) -> Matrix | Listing:
    """`long` is whether the user expects a row for each cell, or None for a square matrix."""
    text = read_text(source.path, source.encoding)[0]
    if (download := _download(text, source, notes)) is not None:
        return download
    if source.object:
        raise InputError(f"A text table holds one matrix, so nothing is named {source.object!r}.")
    plain = source.delimiter is None and source.decimal != "," and not long
    plain &= text.count("\n") < len(text) / 200 and (source.column, source.errors) == (None, None)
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
    if long and table.header and not table.header[0]:  # a data frame's index
        rows = [Row(row.line, row.cells[1:]) for row in table.rows]
        table = replace(table, header=table.header[1:], rows=rows)
    if is_long(table, _lists_a_square(table) if long is None else long):
        return long_listing(table, source, notes)
    refuse_unused(source, ("column", "errors"), "a matrix of bare numbers")
    _check_length(text)
    return Matrix(_numbers(table))


def _lists_a_square(table: Table) -> bool:
    """Whether it is too long to be one, and two of its first columns name the same bins."""
    first, *others = (
        {tuple(row.cells[place : place + 1]) for row in table.rows} for place in range(3)
    )
    return len(table.rows) > len(table.rows[0].cells) and first in others


def _numbers(table: Table) -> Array:
    """All cells, without the labels of rows and columns that a data frame or a person adds."""
    rows = table.rows
    numbered, like_rows = map(str, range(len(rows[0].cells) - 1)), (r.cells[0] for r in rows[1:])
    if rows[0].cells in (["", *numbered], ["", *like_rows]) and len(rows) > 1:
        rows = [Row(row.line, row.cells[1:]) for row in rows[1:]]
    elif (table.header and not table.header[0]) or not any(is_number(r.cells[0]) for r in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    width = len(rows[0].cells)
    if not width:
        raise InputError(f"Line {rows[0].line} holds no numbers.")
    replace(table, rows=rows).check_width(width, exact=True)
    return floats([[table.number(row, column) for column in range(width)] for row in rows])
