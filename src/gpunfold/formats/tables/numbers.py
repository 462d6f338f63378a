"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

from gpunfold.errors import InputError

_SPACES = "\xa0\u202f\u2009'’"
_TIDY = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e", **dict.fromkeys(_SPACES, " ")})
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_SPECIAL = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} ][0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_OTHER = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    cell = cell.translate(_TIDY)
    return any(pattern.fullmatch(cell) for pattern in (*_PATTERNS.values(), _SPECIAL))


def to_number(cell: str, decimal: str) -> float | None:
    """None if the cell is no number with this decimal mark.

    >>> to_number("1.234,5", ","), to_number("1,234.5", "."), to_number("1,5", ".")
    (1234.5, 1234.5, None)
    """
    cell = cell.translate(_TIDY)
    if _PATTERNS[decimal].fullmatch(cell):
        return float(cell.replace(_OTHER[decimal], "").replace(" ", "").replace(",", "."))
    return float(cell) if _SPECIAL.fullmatch(cell) else None


def detect_decimal(cells: Iterable[tuple[int, str]], delimiter: str | None) -> str:
    """The decimal mark that the (line, cell) pairs prove. Where none does, nothing is guessed."""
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
        raise InputError(
            f"{doubtful[1]!r} on line {doubtful[0]} is ambiguous: the mark could separate decimals "
            'or thousands. Give `decimal: "."` or `decimal: ","` beside the source.'
        )
    return "."
