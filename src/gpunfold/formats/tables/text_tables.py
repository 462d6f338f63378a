"""Histograms and matrices in text tables."""

import io
import re
from dataclasses import replace

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.findings import Finding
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

# A matrix of more characters is first offered to NumPy's reader, which is faster but less lenient.
_LARGE_TEXT = 200_000
# Its lines must average more characters than this, or it may be a table with a row for each cell.
_WIDE_LINE = 200
# The lines that a file may have beyond the limit on its rows, for titles and comments.
_SPARE_LINES = 1000
_PLAIN_NUMBERS = re.compile(r"[-+0-9.eE, \t\n]*")


def _check_length(text: str) -> None:
    limits.check_bins(text.count("\n") - _SPARE_LINES, 2 * limits.MAX_RECO_BINS, "rows of")


def _hepdata_download(text: str, source: BinnedSource, notes: list[Finding]) -> Listing | None:
    """Return the listing in a CSV download from HEPData, or None for any other table.

    A download counts as a plain table if the user chooses from it by number, or gives a delimiter
    or decimal mark that HEPData does not use.
    """
    choices = (source.column, source.errors, getattr(source, "row", None))
    by_number = any(isinstance(choice, int) for choice in choices)
    other_spelling = source.delimiter not in (None, ",") or source.decimal == ","
    if by_number or other_spelling or not is_csv_download(text):
        return None
    wanted = source.column or source.object
    return listing_of(from_csv(text, wanted and str(wanted)), source, notes)


def read_histogram(source: HistogramSource, notes: list[Finding]) -> Histogram | Listing:
    """Read a HEPData download, or a table with named rows, named columns or bare numbers."""
    text = read_text(source.path, source.encoding)[0]
    if (download := _hepdata_download(text, source, notes)) is not None:
        return download
    _check_length(text)
    if source.object is not None:
        refuse_unused(source, ("row", "column"), "contents that are already named after the file")
    table = Table.parse(text, source.delimiter, source.decimal)
    labelled_rows = all(row.cells and not is_number(row.cells[0]) for row in table.rows)
    labels = [row.cells[0] for row in table.rows]
    if labelled_rows and source.column is None and _names_rows(labels, source):
        return _histogram_in_rows(table, labels, source, notes)
    return _histogram_in_columns(table, source, notes)


def _histogram_in_rows(
    table: Table, labels: list[str], source: HistogramSource, notes: list[Finding]
) -> Histogram:
    """Return the histogram in a table whose rows each start with a name."""
    width = len(table.rows[0].cells)
    table.check_width(width, exact=True)

    def read_row(index: int) -> Array:
        return floats([table.number(table.rows[index], place) for place in range(1, width)])

    wanted = source.object if source.row is None else source.row
    return histogram_from_columns(labels, read_row, wanted, source, notes)


def _histogram_in_columns(table: Table, source: HistogramSource, notes: list[Finding]) -> Histogram:
    """Return the histogram by the header's names if they help, or else from the bare numbers."""
    wanted = source.object if source.column is None else source.column
    header = table.header
    if header and source.row is None and (isinstance(wanted, str) or _has_roles(header)):
        table.check_width(len(header), exact=False)
        return histogram_from_columns(header, table.column, wanted, source, notes)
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
    """Whether the rows' `labels` name quantities, as a header does, rather than bins."""
    return source.row is not None or source.object in labels or "value" in map(role_of, labels)


def _large_plain_matrix(text: str, source: BinnedSource) -> Matrix | None:
    """Return a large matrix of plain numbers, read quickly, or None if the text is not one."""
    if source.delimiter is not None or source.decimal == ",":
        return None
    if source.column is not None or source.errors is not None:
        return None
    is_wide = text.count("\n") < len(text) / _WIDE_LINE
    if not (is_wide and len(text) > _LARGE_TEXT and _PLAIN_NUMBERS.fullmatch(text)):
        return None
    try:
        delimiter = "," if "," in text else None
        return Matrix(floats(np.loadtxt(io.StringIO(text), delimiter=delimiter, ndmin=2)))
    except ValueError:
        return None  # the careful reader names the line at fault


def read_matrix(source: BinnedSource, long: bool | None, notes: list[Finding]) -> Matrix | Listing:
    """Read a HEPData download, a long table with a row for each cell, or a matrix of numbers.

    `long` is whether the user expects a long table. None means that a square matrix is expected, in
    either form.
    """
    text = read_text(source.path, source.encoding)[0]
    if (download := _hepdata_download(text, source, notes)) is not None:
        return download
    if source.object:
        raise InputError(f"A text table holds one matrix, so nothing is named {source.object!r}.")
    if not long and (matrix := _large_plain_matrix(text, source)) is not None:
        return matrix
    table = Table.parse(text, source.delimiter, source.decimal)
    if table.header and set(map(role_of, table.header)) >= {"low", "high", "value"}:
        raise InputError(
            "This is a histogram with edges, where a matrix of bare numbers is needed."
        )
    if long and table.header and not table.header[0]:  # a data frame's index
        table = replace(table, header=table.header[1:], rows=_without_first_cells(table.rows))
    if is_long(table, _lists_a_square(table) if long is None else long):
        return long_listing(table, source, notes)
    refuse_unused(source, ("column", "errors"), "a matrix of bare numbers")
    _check_length(text)
    return Matrix(_numbers(table))


def _lists_a_square(table: Table) -> bool:
    """Whether the table looks like a square matrix that is listed cell by cell.

    It then has more rows than columns, and its second or third column has the bins of its first.
    """
    first, *others = (
        {tuple(row.cells[place : place + 1]) for row in table.rows} for place in range(3)
    )
    return len(table.rows) > len(table.rows[0].cells) and first in others


def _without_first_cells(rows: list[Row]) -> list[Row]:
    return [Row(row.line, row.cells[1:]) for row in rows]


def _numbers(table: Table) -> Array:
    """Return all cells as numbers, without the labels that a data frame or a person adds."""
    rows = table.rows
    column_numbers = map(str, range(len(rows[0].cells) - 1))
    row_labels = (row.cells[0] for row in rows[1:])
    has_index = table.header and not table.header[0]
    # A header of numbers looks like data, but for its empty corner.
    if rows[0].cells in (["", *column_numbers], ["", *row_labels]) and len(rows) > 1:
        rows = _without_first_cells(rows[1:])
    elif has_index or not any(is_number(row.cells[0]) for row in rows):
        rows = _without_first_cells(rows)
    width = len(rows[0].cells)
    if not width:
        raise InputError(f"Line {rows[0].line} holds no numbers.")
    replace(table, rows=rows).check_width(width, exact=True)
    return floats([[table.number(row, column) for column in range(width)] for row in rows])
