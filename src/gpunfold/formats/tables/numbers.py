"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

from gpunfold.errors import InputError

# Marks that group thousands as a space does.
_SPACES = "\xa0\u202f\u2009'’"
# Typeset minus signs, Fortran's exponent D, and those marks, in their plain spelling.
_TIDY = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e", **dict.fromkeys(_SPACES, " ")})
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_SPECIAL = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and this mark between thousands."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} ][0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}")


# Both are keyed by the decimal mark.
_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_THOUSANDS_MARK = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    cell = cell.translate(_TIDY)
    return any(pattern.fullmatch(cell) for pattern in (*_PATTERNS.values(), _SPECIAL))


def to_number(cell: str, decimal: str) -> float | None:
    """Return the cell's value, or None if it is no number with this decimal mark.

    >>> to_number("1.234,5", ","), to_number("1,234.5", "."), to_number("1,5", ".")
    (1234.5, 1234.5, None)
    """
    cell = cell.translate(_TIDY)
    if _PATTERNS[decimal].fullmatch(cell):
        return float(cell.replace(_THOUSANDS_MARK[decimal], "").replace(" ", "").replace(",", "."))
    return float(cell) if _SPECIAL.fullmatch(cell) else None


def detect_decimal(cells: Iterable[tuple[int, str]], delimiter: str | None) -> str:
    """Return the decimal mark of the first of the (line, cell) pairs that fits only one.

    If there is none, refuse a cell such as 1,234 rather than guess. Without one, return a point.
    """
    doubtful = None
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        readings = [mark for mark in _PATTERNS if to_number(cell, mark) is not None]
        if len(readings) == 1:
            return readings[0]
        # Only files with semicolons are likely to group thousands with points.
        if readings and doubtful is None and ("," in cell or delimiter == ";"):
            doubtful = line, cell
    if doubtful:
        line, cell = doubtful
        raise InputError(
            f"{cell!r} on line {line} is ambiguous: the mark could separate decimals "
            'or thousands. Give `decimal: "."` or `decimal: ","` beside the source.'
        )
    return "."
