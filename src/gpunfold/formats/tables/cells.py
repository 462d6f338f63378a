"""Splitting the text of a table into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from gpunfold.basics.arrays import Array, floats
from gpunfold.errors import InputError
from gpunfold.formats.tables.columns import role_of
from gpunfold.formats.tables.numbers import detect_decimal, is_number, to_number

# The start of a comment line. A spreadsheet's errors, such as #N/A and #DIV/0!, are none.
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|//|%|!)")
_TRAILING_COMMENT = re.compile(r"\s+(#\s|!)[^\"]*$")
# Excel's line "sep=;".
_SEPARATOR_HINT = re.compile(r"\"?sep=(.)\"?\s*", re.IGNORECASE)
# An empty row, or a rule or code fence of Markdown.
_NO_CONTENT = re.compile(r"[\s,;|\"]*|[-=+|:\s]{3,}|```\w*\s*")
# A cell that was meant as a number: it starts like one, or is a spreadsheet's error.
_SPOILT_NUMBER = re.compile(r"[-+.]?[0-9]\S*|#[A-Z/0]+[!?]|#?N/?A", re.IGNORECASE)
# None stands for white space. Of those that fit equally well, the first wins.
_DELIMITERS = (";", "\t", "|", ",", None)
# The delimiter is judged on this many lines from the end, where there are data and no titles.
_SAMPLE_LINES = 30
# Only this much of each of those lines is split, which keeps a wide matrix quick.
_SAMPLE_CHARACTERS = 2000
# The table's width is that of the widest among this many rows, as some may end in empty cells.
_ROWS_FOR_WIDTH = 100


@dataclass(frozen=True)
class Row:
    """The cells of one line, and its number in the file, from 1."""

    line: int
    cells: list[str]

    @property
    def is_data(self) -> bool:
        """Whether the row holds data. A title or header starts with a word, and is mostly words."""
        if self.cells and _SPOILT_NUMBER.fullmatch(self.cells[0]):
            return True
        numbers = [is_number(cell) for cell in self.cells if cell]
        return bool(numbers) and (numbers[0] or 2 * sum(numbers) > len(numbers))


def content_lines(lines: Iterable[str], first: int = 1) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, leaving out comments, empty rows and rules."""
    for number, line in enumerate(lines, first):
        if line[:1].isdecimal() and "#" not in line and "!" not in line:
            yield number, line.rstrip("\n")
        elif not any(
            (_COMMENT.match(line), _NO_CONTENT.fullmatch(line), _SEPARATOR_HINT.fullmatch(line))
        ):
            yield number, _TRAILING_COMMENT.sub("", line.rstrip("\n"))


def split(line: str, delimiter: str | None) -> list[str]:
    """Return a line's cells, less empty ones at the end. The delimiter None is white space."""
    try:
        if '"' not in line:
            cells = (
                re.split(r"[ \t]+", line.strip()) if delimiter is None else line.split(delimiter)
            )
        else:
            line = line if delimiter else line.replace("\t", " ").strip()
            cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"A line cannot be split into cells: {error}.") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def detect_delimiter(lines: Sequence[str], decimal: str | None) -> str | None:
    """Return the delimiter that leaves the most digits in cells that are numbers."""
    sample = lines[-_SAMPLE_LINES:]
    return max(_DELIMITERS, key=lambda delimiter: _delimiter_score(sample, delimiter, decimal))


def _delimiter_score(lines: Sequence[str], delimiter: str | None, decimal: str | None) -> float:
    """Return how well the delimiter fits the lines, or −1 if it cannot be theirs."""
    rows = [split(line[:_SAMPLE_CHARACTERS], delimiter) for line in lines]
    if delimiter and all(delimiter not in line for line in lines):
        return -1
    if delimiter == "," and decimal == "," and '"' not in "".join(lines):
        return -1
    digits = _digits_in_numbers(rows, delimiter)
    # The half breaks a tie with white space.
    return digits + 0.5 if delimiter else digits


def _digits_in_numbers(rows: list[list[str]], delimiter: str | None) -> int:
    numbers = [cell for row in rows for cell in row if cell and is_number(cell)]
    # A space within a cell groups thousands only where it cannot be the delimiter.
    if delimiter not in (";", "\t"):
        numbers = [cell for cell in numbers if " " not in cell]
    return sum(character.isdecimal() for cell in numbers for character in cell)


@dataclass(frozen=True)
class Table:
    """The rows of data in a text, with their header if there is one (see `_find_header`)."""

    header: list[str] | None
    rows: list[Row]
    delimiter: str | None
    decimal: str

    @classmethod
    def parse(cls, text: str, delimiter: str | None = None, decimal: str | None = None) -> Table:
        """Split a text into a table, detecting the delimiter and decimal mark unless given."""
        raw_lines = text.split("\n")
        lines = list(content_lines(raw_lines))
        if delimiter is None:
            delimiter = detect_delimiter([line for _, line in lines], decimal)
        delimiter = None if delimiter == " " else delimiter
        rows = [Row(number, split(line, delimiter)) for number, line in lines]
        start = _first_data_row(rows)
        body = rows[start:]
        width = max(len(row.cells) for row in body[:_ROWS_FOR_WIDTH])
        header = _find_header(rows[:start], raw_lines[: body[0].line - 1], width, delimiter)
        cells = ((row.line, cell) for row in body for cell in row.cells)
        return cls(header, body, delimiter, decimal or detect_decimal(cells, delimiter))

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        if not cell:
            raise InputError(f"Line {row.line} has nothing in column {column + 1}. Fill it in.")
        value = to_number(cell, self.decimal)
        if value is None:
            raise InputError(
                f"{cell!r} on line {row.line} is not a number with the decimal mark "
                f"{self.decimal!r}. Correct it, or start the line with # to skip it."
            )
        return value

    def column(self, place: int) -> Array:
        """Return the numbers in one column."""
        return floats([self.number(row, place) for row in self.rows])

    def check_width(self, width: int, exact: bool) -> None:
        """Refuse a row with more than `width` cells, and if `exact` also one with fewer."""
        for row in self.rows:
            if len(row.cells) > width or (exact and len(row.cells) < width):
                raise InputError(
                    f"Line {row.line} has {len(row.cells)} cells, where {width} are expected. If "
                    'its commas are decimal marks, give `decimal: ","`; start remarks with #.'
                )


def are_units(cells: list[str]) -> bool:
    """Whether every cell is in brackets, a dash or empty, as in a row of units."""
    return all(not cell or cell[0] in "[(" or cell == "-" for cell in cells)


def _find_header(
    rows_above: list[Row], lines_above: list[str], width: int, delimiter: str | None
) -> list[str] | None:
    """Return the last line above the data that is as wide as they are and is no row of units.

    `lines_above` is the raw text before the data. Its comments serve if none of `rows_above` does.
    """
    candidates = [row.cells for row in rows_above if len(row.cells) >= width]
    if not candidates:
        # Known names that are fewer than the cells are still the header, and expose stray cells.
        candidates = [row.cells for row in rows_above if all(map(role_of, row.cells))]
    uncommented = [split(_COMMENT.sub("", line, 1), delimiter) for line in lines_above]
    if not candidates:
        candidates = [
            cells for cells in uncommented if len(cells) == width and not Row(0, cells).is_data
        ]
    headers = [cells for cells in candidates if not are_units(cells)]
    return headers[-1] if headers else None


def _first_data_row(rows: list[Row]) -> int:
    for index, row in enumerate(rows):
        if row.is_data and not _is_title(row, rows[index + 1 : index + 2]):
            return index
    # Few numbers beside labels or remarks: the last row still shows what data look like.
    if rows and any(map(is_number, rows[-1].cells)):
        return next(
            index
            for index, row in enumerate(rows)
            if (len(row.cells) > 1 and any(map(is_number, row.cells))) or row is rows[-1]
        )
    raise InputError("The file holds no rows of numbers.")


def _is_title(row: Row, following: list[Row]) -> bool:
    """Whether a row that looks like data is a title above a header, such as "2018 data"."""
    has_words = any(cell and not is_number(cell) for cell in row.cells)
    return has_words and any(
        not below.is_data and len(below.cells) > len(row.cells) for below in following
    )
