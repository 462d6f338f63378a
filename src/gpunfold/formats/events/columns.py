"""From the columns that a file stores to those that are wanted: fields, elements, expressions."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.lookup_names import find_name, matching
from gpunfold.errors import InputError, located, suggest
from gpunfold.formats.events.expressions.parsing import Node, parse

Chunk = dict[str, NDArray[Any]]
_ELEMENT = re.compile(r"(.+)\[(\d{1,6})\]((?:\.\w+)*)")
_EVENTS, _MOST_CELLS = 250_000, 8_000_000


@dataclass(frozen=True)
class _Leaf:
    """A stored column, a field of its records, and an element of that vector."""

    stored: str
    fields: tuple[str, ...] = ()
    element: int | None = None


class Columns:
    """Each set of wanted columns is flattened alone, so that its vectors repeat no other's."""

    def __init__(self, column_sets: Sequence[Sequence[str]], names: Sequence[str]) -> None:
        self._sets, self._names, self._known = column_sets, list(names), set(names)
        self._leaves: dict[str, _Leaf] = {}
        wanted = dict.fromkeys(name for names in column_sets for name in names)
        self._nodes = {text: self._node(text) for text in wanted}
        self._widths: dict[_Leaf, int] = {}
        for leaf in self._leaves.values():
            if leaf.element is not None:
                vector = _Leaf(leaf.stored, leaf.fields)
                self._widths[vector] = max(self._widths.get(vector, 0), leaf.element + 1)
        self.stored = list(dict.fromkeys(leaf.stored for leaf in self._leaves.values()))
        if not all(any(any(self._nodes[t].columns()) for t in own) for own in column_sets):
            raise InputError("Its expressions name no column.")
        cells = 1 + sum(self._widths.values()) + sum(bool(n.operands) for n in self._nodes.values())
        # As many as a chunk should have.
        self.events = min(_EVENTS, max(_MOST_CELLS // cells, 100))

    def _node(self, text: str) -> Node:
        """A real column wins, then an expression, then a column that is spelled a little apart."""
        if text not in self._known:
            try:
                node = parse(text, lambda name: bool(matching(self._names, name)))
                self._leaves |= {name: self._leaf(name) for name in node.columns()}
                return node
            except InputError as error:
                if not matching(self._names, text):
                    raise self._refusal(text, error) from None
        self._leaves[text] = self._leaf(text)
        return Node(column=text)

    def _refusal(self, text: str, error: InputError) -> InputError:
        if repr(text) in str(error):
            return error
        return InputError(
            f"There is no column {text!r}. {suggest(text, self._names)} As an expression: {error}"
        )

    def _leaf(self, name: str) -> _Leaf:
        element = _ELEMENT.fullmatch(name)
        spellings = [
            (name, None),
            *([(element[1] + element[3], int(element[2]))] if element else []),
        ]
        for loosely in (False, True):
            for spelling, index in spellings:
                parts = spelling.split(".")
                for cut in range(len(parts), 0, -1):
                    if (stored := self._stored(".".join(parts[:cut]), loosely)) is not None:
                        return _Leaf(stored, tuple(parts[cut:]), index)
        raise InputError(f"There is no column {name!r}. {suggest(name, self._names)}")

    def _stored(self, name: str, loosely: bool) -> str | None:
        if name in self._known:
            return self._names[find_name(self._names, name)] if self._doubled else name
        # A TTree lists the member pt of a branch jet as jet/pt or as jet/jet.pt.
        path = name.replace(".", "/")
        members = [n for n in self._names if n == path or n.endswith((f"/{name}", f"/{path}"))]
        if len(members) > 1:
            raise InputError(f"The column {name!r} could be {' or '.join(members[:5])}. Say which.")
        if loosely and not members and matching(self._names, name):
            return self._names[find_name(self._names, name)]
        return next(iter(members), None)

    @property
    def _doubled(self) -> bool:
        return len(self._known) < len(self._names)

    def taken(self, arrays: dict[str, Any]) -> list[Chunk]:
        """For each set, from the `stored` columns."""
        whole = {
            key: _field(key, arrays[key.stored])
            for key in dict.fromkeys(_Leaf(own.stored, own.fields) for own in self._leaves.values())
        }
        tables = {key: _by_element(key, whole[key], n) for key, n in self._widths.items()}
        leaves = {
            name: whole[leaf]
            if leaf.element is None
            else tables[_Leaf(leaf.stored, leaf.fields)][leaf.element]
            for name, leaf in self._leaves.items()
        }
        computed: dict[Hashable, Any] = {}
        return [self._chunk(texts, leaves, computed) for texts in self._sets]

    def _chunk(
        self, texts: Sequence[str], leaves: dict[str, Any], computed: dict[Hashable, Any]
    ) -> Chunk:
        """Sets share what they both compute, so that their events are located once."""
        flat = _flattened({name: leaves[name] for t in texts for name in self._nodes[t].columns()})
        size, chunk = len(next(iter(flat.values()))), {}
        for text in texts:
            node = self._nodes[text]
            if node.operation is None:
                chunk[text] = flat[node.column]
                continue
            if (key := (text, size, *(id(flat[name]) for name in node.columns()))) not in computed:
                with located(f"In {text!r}"):
                    # Keeping `flat` alive keeps the identities in the key unique.
                    computed[key] = np.broadcast_to(node.evaluate(flat), size), flat
            chunk[text] = computed[key][0]
        return chunk


def _fields_of(array: Any) -> list[str]:
    return list((array.dtype.names or ()) if isinstance(array, np.ndarray) else array.fields)


def _field(leaf: _Leaf, array: Any) -> Any:
    name = leaf.stored
    for field in leaf.fields:
        if field not in (known := _fields_of(array)):
            hint = suggest(field, known) if known else f"{name!r} has no fields."
            raise InputError(f"There is no column {f'{name}.{field}'!r}. {hint}")
        array, name = array[field], f"{name}.{field}"
    if known := _fields_of(array):
        choices = ", ".join(f"{name}.{field}" for field in known[:8])
        raise InputError(f"The column {name!r} is a record. Name one of its fields: {choices}.")
    return array


def _by_element(leaf: _Leaf, vectors: Any, width: int) -> Any:
    """[element, event], with NaN where a vector is too short."""
    import awkward as ak

    vectors = ak.Array(vectors)
    if vectors.ndim != 2:
        name = ".".join((leaf.stored, *leaf.fields))
        raise InputError(f"The column {name!r} is no vector of numbers, so it has no elements.")
    lengths = ak.num(vectors)
    if not (ak.all(lengths == width) and ak.count(vectors) == width * len(vectors)):
        vectors = ak.fill_none(
            ak.pad_none(ak.fill_none(vectors, [], axis=0), width, clip=True), np.nan
        )
    return np.ascontiguousarray(ak.to_numpy(ak.flatten(vectors)).reshape(-1, width).T)


def _flattened(arrays: dict[str, Any]) -> Chunk:
    """Each element of a vector column is an event; scalar columns repeat for each."""
    if all(isinstance(a, np.ndarray) and a.ndim == 1 for a in arrays.values()):
        chunk = arrays
    else:
        import awkward as ak

        try:
            lists = [ak.from_regular(ak.Array(array), axis=None) for array in arrays.values()]
            flat = [ak.ravel(ak.fill_none(a, np.nan, axis=-1)) for a in ak.broadcast_arrays(*lists)]
            chunk = {name: ak.to_numpy(array) for name, array in zip(arrays, flat, strict=True)}
        except (ValueError, TypeError):
            raise InputError(
                f"The columns {', '.join(arrays)} must be numbers, or vectors of equal lengths."
            ) from None
    for name, array in chunk.items():
        if array.dtype.kind not in "biuf":
            raise InputError(f"The column {name!r} does not hold numbers.")
    return chunk
