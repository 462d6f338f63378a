"""Columns of event lists, in chunks: TTree, RNTuple, Parquet and text."""

import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold.errors import InputError, located
from gpunfold.formats.events.columns import Chunk, Columns
from gpunfold.formats.files.text import detect_encoding, read_bytes
from gpunfold.formats.root.objects import TREES, class_name, open_object
from gpunfold.formats.sources import TEXT_OPTIONS, FileSource, refuse_unused
from gpunfold.formats.tables.cells import Row, Table, are_units, content_lines, split
from gpunfold.formats.tables.numbers import detect_decimal, to_number

ColumnSets = Sequence[Sequence[str]]
_LINES = 50_000
_HEAD_BYTES = 200_000
_WORDS = {
    **dict.fromkeys(("true", "yes", "t", "y"), 1.0),
    **dict.fromkeys(("false", "no", "f", "n"), 0.0),
    **dict.fromkeys(("", "na", "n/a", "#n/a", "null", "none"), float("nan")),
}


def read_chunks(source: FileSource, column_sets: ColumnSets) -> Iterator[list[Chunk]]:
    """For each set of columns or expressions, a chunk of the same stored events."""
    for name in source.source:
        path = Path(name)
        with located(name):
            yield from _READERS.get(path.suffix.lower(), _text_chunks)(path, source, column_sets)


def _root_chunks(path: Path, source: FileSource, sets: ColumnSets) -> Iterator[list[Chunk]]:
    refuse_unused(source, TEXT_OPTIONS, "a ROOT file")
    with open_object(path, source.object, TREES) as tree:
        if not hasattr(tree, "num_entries"):
            raise InputError(f"It is a {class_name(tree)}, where a TTree or an RNTuple is needed.")
        # Columns are looked up by name, never passed as expressions, which uproot would evaluate.
        chosen = Columns(sets, list(dict.fromkeys(tree.keys())))
        branches = {name: tree[name] for name in chosen.stored}
        for start, stop in itertools.pairwise(
            _boundaries(tree, list(branches.values()), chosen.events)
        ):
            span = {"entry_start": start, "entry_stop": stop}
            yield chosen.taken({name: _array(branch, span) for name, branch in branches.items()})


def _boundaries(tree: Any, branches: list[Any], events: int) -> list[int]:
    """Chunks end where baskets or clusters do, so that none is decompressed twice."""
    total = int(tree.num_entries)
    if hasattr(tree, "cluster_summaries"):
        ends = [int(cluster.num_first_entry) for cluster in tree.cluster_summaries]
    else:
        ends = sorted(set.intersection(*(set(map(int, b.entry_offsets)) for b in branches)))
    chosen = [0]
    for end in [*ends, total]:
        while end - chosen[-1] > 8 * events:
            chosen.append(chosen[-1] + 4 * events)
        if end - chosen[-1] >= events or end == total > chosen[-1]:
            chosen.append(end)
    return chosen


def _array(branch: Any, span: dict[str, int]) -> Any:
    flat = type(getattr(branch, "interpretation", None)).__name__ == "AsDtype"
    return branch.array(library="np" if flat else "ak", **span)


def _parquet_chunks(path: Path, source: FileSource, sets: ColumnSets) -> Iterator[list[Chunk]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def convert(column: Any) -> Any:
        if pa.types.is_nested(column.type):
            import awkward as ak

            return ak.from_arrow(column)
        if pa.types.is_boolean(column.type):
            column = column.cast(pa.float32())
        return column.to_numpy(zero_copy_only=False)

    refuse_unused(source, (*TEXT_OPTIONS, "object"), "a Parquet file")
    try:
        with path.open("rb") as stream:
            file = pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
            chosen = Columns(sets, file.schema_arrow.names)
            for batch in file.iter_batches(chosen.events, columns=chosen.stored):
                yield chosen.taken({name: convert(batch[name]) for name in chosen.stored})
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"It cannot be read as Parquet: {str(error).splitlines()[0]}") from None


def _text_chunks(path: Path, source: FileSource, sets: ColumnSets) -> Iterator[list[Chunk]]:
    if source.object:
        raise InputError(f"A text file holds one table, so nothing is named {source.object!r}.")
    head = read_bytes(path, _HEAD_BYTES)
    with path.open(encoding=source.encoding or detect_encoding(head), errors="replace") as file:
        start = "".join(file.readlines(_HEAD_BYTES)).lstrip("\ufeff")
        # The decimal mark is decided later, by the first chunk that has any.
        table = Table.parse(start, source.delimiter, source.decimal or ".")
        header, first = _event_header(start, table, sets)
        chosen = Columns(sets, header)
        file.seek(0)
        lines = content_lines(itertools.islice(file, first - 1, None), first)
        decimal: str | None = source.decimal
        while batch := list(itertools.islice(lines, _LINES)):
            numbers = [number for number, _ in batch]
            cells = _text_cells(batch, table.delimiter, len(header))
            used = {name: cells[header.index(name)] for name in chosen.stored}
            marked = [
                pair
                for column in used.values()
                for pair in (zip(numbers, column, strict=True) if decimal is None else ())
                if "." in pair[1] or "," in pair[1]
            ]
            if marked:
                decimal = detect_decimal(marked, table.delimiter)
            yield chosen.taken(
                {name: _text_numbers(own, numbers, decimal or ".") for name, own in used.items()}
            )


def _event_header(text: str, table: Table, sets: ColumnSets) -> tuple[list[str], int]:
    """The header and the line of the first event, which may lack numbers and so look like text."""

    def names_all(cells: list[str]) -> bool:
        try:
            return bool(Columns(sets, cells))
        except InputError:
            return False

    rows = [Row(n, split(line, table.delimiter)) for n, line in content_lines(io.StringIO(text))]
    for row, following in itertools.pairwise(rows):
        if row.cells == table.header or (row.line <= table.rows[0].line and names_all(row.cells)):
            return row.cells, (following if are_units(following.cells) else row).line + 1
    if table.header is None:
        raise InputError("An event list needs a header that names all its columns.")
    return table.header, table.rows[0].line


def _text_cells(
    batch: list[tuple[int, str]], delimiter: str | None, width: int
) -> list[Sequence[str]]:
    rows = []
    for number, line in batch:
        cells = line.split(delimiter) if '"' not in line else []
        if len(cells) != width:
            cells = split(line, delimiter)
            complete = delimiter is not None and line.count(delimiter) >= width - 1
            if len(cells) > width or (len(cells) < width and not complete):
                raise InputError(f"Line {number} has {len(cells)} cells, but the header {width}.")
            cells += [""] * (width - len(cells))
        rows.append(cells)
    return list(zip(*rows, strict=True))


def _text_numbers(cells: Sequence[str], lines: list[int], decimal: str) -> NDArray[Any]:
    try:
        if decimal == "." and "_" not in "".join(cells):
            return np.array(cells, dtype=np.float64)
    except ValueError:
        pass  # flags, gaps or local spellings
    known = {}
    for cell in dict.fromkeys(cells):
        known[cell] = _WORDS.get(cell.strip().lower(), to_number(cell.strip(), decimal))
        if known[cell] is None:
            raise InputError(
                f"{cell!r} on line {lines[cells.index(cell)]} is not a number with the decimal "
                f"mark {decimal!r}. Correct it, or start the line with # to skip it."
            )
    return np.array([known[cell] for cell in cells], dtype=np.float64)


_READERS = {".root": _root_chunks, ".parquet": _parquet_chunks, ".pq": _parquet_chunks}
