"""Splitting the text of a table into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from gpunfold.errors import InputError
from gpunfold.formats.tables.columns import role_of
from gpunfold.formats.tables.numbers import detect_decimal, is_number, to_number

_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|//|%|!)")
_TRAILING_COMMENT = re.compile(r"\s+(#\s|!)[^\"]*$")
_SEPARATOR_HINT = re.compile(r"\"?sep=(.)\"?\s*", re.IGNORECASE)
_NO_CONTENT = re.compile(r"[\s,;|\"]*|[-=+|:\s]{3,}|```\w*\s*")
_SPOILT_NUMBER = re.compile(r"[-+.]?[0-9]\S*|#[A-Z/0]+[!?]|#?N/?A", re.IGNORECASE)
_DELIMITERS = (";", "\t", "|", ",", None)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @property
    def is_data(self) -> bool:
        """A title or header starts with a word, and is mostly words."""
        if self.cells and _SPOILT_NUMBER.fullmatch(self.cells[0]):
            return True
        numbers = [is_number(cell) for cell in self.cells if cell]
        return bool(numbers) and (numbers[0] or 2 * sum(numbers) > len(numbers))


def content_lines(lines: Iterable[str], first: int = 1) -> Iterator[tuple[int, str]]:
    """Numbered lines, without comments, empty rows and rules."""
    for number, line in enumerate(lines, first):
        if line[:1].isdecimal() and "#" not in line and "!" not in line:
            yield number, line.rstrip("\n")
        elif not any(
            (_COMMENT.match(line), _NO_CONTENT.fullmatch(line), _SEPARATOR_HINT.fullmatch(line))
        ):
            yield number, _TRAILING_COMMENT.sub("", line.rstrip("\n"))


def split(line: str, delimiter: str | None) -> list[str]:
    """None stands for any white space. Empty cells at the end are dropped."""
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
    """The one that leaves the largest share of the text in cells that are numbers."""

    def score(delimiter: str | None) -> float:
        rows = [split(line[:2000], delimiter) for line in lines[-30:]]
        if delimiter and all(delimiter not in line for line in lines[-30:]):
            return -1
        if delimiter == "," and decimal == "," and '"' not in "".join(lines[-30:]):
            return -1
        cells = [cell for row in rows for cell in row if cell]
        # A space within a cell groups thousands only where it cannot be the delimiter.
        good = [c for c in cells if is_number(c) and (" " not in c or delimiter in (";", "\t"))]
        digits = sum(character.isdecimal() for cell in good for character in cell)
        return digits + (0.5 if delimiter else 0)

    return max(_DELIMITERS, key=score)


@dataclass(frozen=True)
class Table:
    """`header` is the last line before the data if it is as wide as they are, even a comment."""

    header: list[str] | None
    rows: list[Row]
    delimiter: str | None
    decimal: str

    @classmethod
    def parse(cls, text: str, delimiter: str | None = None, decimal: str | None = None) -> Table:
        raw = text.split("\n")
        lines = list(content_lines(raw))
        if delimiter is None:
            delimiter = detect_delimiter([line for _, line in lines], decimal)
        delimiter = None if delimiter == " " else delimiter
        rows = [Row(number, split(line, delimiter)) for number, line in lines]
        start = _first_data_row(rows)
        body = rows[start:]
        width = max(len(row.cells) for row in body[:100])
        above = [row.cells for row in rows[:start] if len(row.cells) >= width]
        # Names that are fewer than the cells still are the header, and expose the stray cells.
        above = above or [row.cells for row in rows[:start] if all(map(role_of, row.cells))]
        commented = [
            split(_COMMENT.sub("", line, 1), delimiter) for line in raw[: body[0].line - 1]
        ]
        above = above or [c for c in commented if len(c) == width and not Row(0, c).is_data]
        cells = ((row.line, cell) for row in body for cell in row.cells)
        return cls(_header(above), body, delimiter, decimal or detect_decimal(cells, delimiter))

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

    def check_width(self, width: int, exact: bool) -> None:
        for row in self.rows:
            if len(row.cells) > width or (exact and len(row.cells) < width):
                raise InputError(
                    f"Line {row.line} has {len(row.cells)} cells, where {width} are expected. If "
                    'its commas are decimal marks, give `decimal: ","`; start remarks with #.'
                )


def are_units(cells: list[str]) -> bool:
    return all(not cell or cell[0] in "[(" or cell == "-" for cell in cells)


def _header(candidates: list[list[str]]) -> list[str] | None:
    """The nearest line that is not a row of units."""
    names = [cells for cells in candidates if not are_units(cells)]
    return names[-1] if names else None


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
    """Such as "2018 data", above a header."""
    words = any(cell and not is_number(cell) for cell in row.cells)
    return words and any(not r.is_data and len(r.cells) > len(row.cells) for r in following)
