"""Making the wanted columns (fields, elements and expressions) of those that a file stores."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.lookup_names import find_name, matching
from gpunfold.errors import InputError, located, suggest
from gpunfold.formats.events.expressions.parsing import Node, parse

# The values of some events, by the text of the column or expression.
Chunk = dict[str, NDArray[Any]]
# An element of a vector, such as jets[0].pt. The groups are the vector, the index and the fields.
_ELEMENT = re.compile(r"(.+)\[(\d{1,6})\]((?:\.\w+)*)")
# The events in a chunk. More would save overhead, but take more memory.
_CHUNK_EVENTS = 250_000
# A chunk has fewer events if its elements and expressions would hold more numbers than this.
_MOST_CELLS = 8_000_000
# It never has fewer than this, or the overhead for each chunk would dominate.
_FEWEST_EVENTS = 100


@dataclass(frozen=True)
class _Leaf:
    """What a name refers to: a stored column, perhaps a field of it, and perhaps an element."""

    stored: str
    fields: tuple[str, ...] = ()
    element: int | None = None

    def without_element(self) -> "_Leaf":
        return _Leaf(self.stored, self.fields)


class Columns:
    """Makes sets of wanted columns or expressions from a file whose columns have these `names`.

    `stored` lists the columns to read, and `events` is how many a chunk should have. Each set is
    flattened alone, so that its vectors do not repeat the events of another set.
    """

    def __init__(self, column_sets: Sequence[Sequence[str]], names: Sequence[str]) -> None:
        self._sets, self._names, self._known = column_sets, list(names), set(names)
        self._leaves: dict[str, _Leaf] = {}
        wanted = dict.fromkeys(name for names in column_sets for name in names)
        self._nodes = {text: self._node(text) for text in wanted}
        self._vector_lengths = _needed_lengths(self._leaves.values())
        self.stored = list(dict.fromkeys(leaf.stored for leaf in self._leaves.values()))
        for texts in column_sets:
            if not any(name for text in texts for name in self._nodes[text].columns()):
                raise InputError("Its expressions name no column.")
        expressions = sum(1 for node in self._nodes.values() if node.operands)
        cells_per_event = 1 + sum(self._vector_lengths.values()) + expressions
        self.events = min(_CHUNK_EVENTS, max(_MOST_CELLS // cells_per_event, _FEWEST_EVENTS))

    def _node(self, text: str) -> Node:
        """Return the tree that computes `text`, and record the leaves that it needs.

        A column of exactly that name wins, then an expression, then a column of a similar spelling.
        """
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
        """Return the error for a text that is neither a column nor a valid expression."""
        if repr(text) in str(error):
            return error
        return InputError(
            f"There is no column {text!r}. {suggest(text, self._names)} As an expression: {error}"
        )

    def _leaf(self, name: str) -> _Leaf:
        """Return what a name such as `jets[0].pt` refers to.

        Exact spellings are tried before loose ones, and longer names of stored columns first.
        """
        spellings: list[tuple[str, int | None]] = [(name, None)]
        if element := _ELEMENT.fullmatch(name):
            spellings.append((element[1] + element[3], int(element[2])))
        for loosely in (False, True):
            for spelling, index in spellings:
                parts = spelling.split(".")
                for cut in range(len(parts), 0, -1):
                    if (stored := self._stored(".".join(parts[:cut]), loosely)) is not None:
                        return _Leaf(stored, tuple(parts[cut:]), index)
        raise InputError(f"There is no column {name!r}. {suggest(name, self._names)}")

    def _stored(self, name: str, loosely: bool) -> str | None:
        """Return the file's name for a column, or None. `loosely` allows a similar spelling."""
        if name in self._known:
            # `find_name` refuses a name that the file has twice.
            return self._names[find_name(self._names, name)] if self._has_duplicates else name
        # A TTree lists the member pt of a branch jet as jet/pt or as jet/jet.pt.
        path = name.replace(".", "/")
        members = [n for n in self._names if n == path or n.endswith((f"/{name}", f"/{path}"))]
        if len(members) > 1:
            raise InputError(f"The column {name!r} could be {' or '.join(members[:5])}. Say which.")
        if loosely and not members and matching(self._names, name):
            return self._names[find_name(self._names, name)]
        return next(iter(members), None)

    @property
    def _has_duplicates(self) -> bool:
        return len(self._known) < len(self._names)

    def taken(self, arrays: dict[str, Any]) -> list[Chunk]:
        """Return a chunk for each set, given the arrays of the `stored` columns."""
        needed = dict.fromkeys(leaf.without_element() for leaf in self._leaves.values())
        fields = {leaf: _field(leaf, arrays[leaf.stored]) for leaf in needed}
        elements = {
            vector: _by_element(vector, fields[vector], length)
            for vector, length in self._vector_lengths.items()
        }
        leaves = {}
        for name, leaf in self._leaves.items():
            if leaf.element is None:
                leaves[name] = fields[leaf]
            else:
                leaves[name] = elements[leaf.without_element()][leaf.element]
        computed: dict[Hashable, Any] = {}
        return [self._chunk(texts, leaves, computed) for texts in self._sets]

    def _chunk(
        self, texts: Sequence[str], leaves: dict[str, Any], computed: dict[Hashable, Any]
    ) -> Chunk:
        """Return the chunk of one set, given the array of every leaf by name.

        Sets share the arrays of equal expressions through `computed`, so that their events are
        located only once.
        """
        flat = _flattened({name: leaves[name] for t in texts for name in self._nodes[t].columns()})
        size, chunk = len(next(iter(flat.values()))), {}
        for text in texts:
            node = self._nodes[text]
            if node.operation is None:
                chunk[text] = flat[node.column]
                continue
            key = (text, size, *(id(flat[name]) for name in node.columns()))
            if key not in computed:
                with located(f"In {text!r}"):
                    # Keeping `flat` alive keeps the identities in the key unique.
                    computed[key] = np.broadcast_to(node.evaluate(flat), size), flat
            chunk[text] = computed[key][0]
        return chunk


def _needed_lengths(leaves: Iterable[_Leaf]) -> dict[_Leaf, int]:
    """Return how many elements of each vector are needed to reach all that the leaves name."""
    lengths: dict[_Leaf, int] = {}
    for leaf in leaves:
        if leaf.element is not None:
            vector = leaf.without_element()
            lengths[vector] = max(lengths.get(vector, 0), leaf.element + 1)
    return lengths


def _fields_of(array: Any) -> list[str]:
    return list((array.dtype.names or ()) if isinstance(array, np.ndarray) else array.fields)


def _field(leaf: _Leaf, array: Any) -> Any:
    """Return the leaf's field of a stored array, and refuse one that is still a record."""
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
    """Return the first `width` elements as [element, event], with NaN in short vectors."""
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


def _without_nulls(arrays: list[Any]) -> list[Any]:
    """Return Awkward arrays with NaN for each null, which broadcasting would spread to the others.

    A null vector gets as many NaN as the event has elements in the others, or else one.
    """
    import awkward as ak

    arrays = [ak.fill_none(array, np.nan, axis=-1) for array in arrays]
    lengths = {
        place: ak.to_numpy(ak.fill_none(ak.num(array), -1))
        for place, array in enumerate(arrays)
        if array.ndim > 1
    }
    for place, own in lengths.items():
        if (is_null := own < 0).any():
            if arrays[place].ndim > 2:
                raise InputError("A vector of vectors must not be null. Store it as empty.")
            counts = np.where(is_null, np.abs(np.max(list(lengths.values()), axis=0)), own)
            values = np.full(counts.sum(), np.nan)
            values[np.repeat(~is_null, counts)] = ak.to_numpy(ak.flatten(arrays[place]))
            arrays[place] = ak.unflatten(values, counts)
    return arrays


def _flattened(arrays: dict[str, Any]) -> Chunk:
    """Return flat arrays in which each element of a vector is an event, and scalars repeat."""
    if all(isinstance(a, np.ndarray) and a.ndim == 1 for a in arrays.values()):
        chunk = arrays
    else:
        import awkward as ak

        try:
            lists = [ak.from_regular(ak.Array(array), axis=None) for array in arrays.values()]
            flat = [ak.ravel(array) for array in ak.broadcast_arrays(*_without_nulls(lists))]
            chunk = {name: ak.to_numpy(array) for name, array in zip(arrays, flat, strict=True)}
        except InputError:
            raise
        except (ValueError, TypeError):
            raise InputError(
                f"The columns {', '.join(arrays)} must be numbers, or vectors of equal lengths."
            ) from None
    for name, array in chunk.items():
        if array.dtype.kind not in "biuf":
            raise InputError(f"The column {name!r} does not hold numbers.")
    return chunk
