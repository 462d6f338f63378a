"""Single elements of vector columns, written as `weights[3]`."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpunfold.errors import InputError

_ELEMENT = re.compile(r"(.+)\[(\d{1,6})\]")
_EVENTS, _MOST_CELLS = 250_000, 8_000_000


class Columns:
    """The `wanted` ones, from those that a file has. A real column's name wins."""

    def __init__(self, wanted: Sequence[str], exists: Callable[[str], bool]) -> None:
        matches = {name: None if exists(name) else _ELEMENT.fullmatch(name) for name in wanted}
        self._plain = [name for name, match in matches.items() if match is None]
        self._elements = {name: (m[1], int(m[2])) for name, m in matches.items() if m is not None}
        self._widths: dict[str, int] = {}
        for vector, index in self._elements.values():
            self._widths[vector] = max(self._widths.get(vector, 0), index + 1)
        self.stored = list(dict.fromkeys([*self._plain, *self._widths]))
        # As many as a chunk should have.
        self.events = min(_EVENTS, max(_MOST_CELLS // (1 + sum(self._widths.values())), 100))

    def taken(self, arrays: dict[str, Any]) -> dict[str, Any]:
        tables = {name: _by_element(name, arrays[name], n) for name, n in self._widths.items()}
        elements = {name: tables[vector][i] for name, (vector, i) in self._elements.items()}
        return {name: arrays[name] for name in self._plain} | elements


def _by_element(name: str, vectors: Any, width: int) -> Any:
    """[element, event], with NaN where a vector is too short."""
    import awkward as ak

    vectors = ak.Array(vectors)
    if vectors.ndim != 2 or ak.fields(vectors):
        raise InputError(f"The column {name!r} is no vector of numbers, so it has no elements.")
    lengths = ak.num(vectors)
    if not (ak.all(lengths == width) and ak.count(vectors) == width * len(vectors)):
        vectors = ak.fill_none(
            ak.pad_none(ak.fill_none(vectors, [], axis=0), width, clip=True), np.nan
        )
    return np.ascontiguousarray(ak.to_numpy(ak.flatten(vectors)).reshape(-1, width).T)
