"""Columns of event lists, in chunks: TTree, RNTuple, Parquet and text."""

import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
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
# The lines of text in a chunk. Their cells are held as strings, so more would cost much memory.
_CHUNK_LINES = 50_000
# How much of the start of a text file is read to find its encoding, delimiter and header.
_HEAD_BYTES = 200_000
# The size of the buffer through which Parquet is read, so that no whole row group is held.
_PARQUET_BUFFER_BYTES = 1 << 20
# A stretch between basket ends that is longer than this many chunks is cut, to bound the memory.
_LONGEST_STRETCH = 8
# It is cut into parts of this many chunks. Shorter ones would decompress it more often.
_CUT_STRETCH = 4
# The words that a text file may have for flags and for missing values.
_WORD_VALUES = {
    **dict.fromkeys(("true", "yes", "t", "y"), 1.0),
    **dict.fromkeys(("false", "no", "f", "n"), 0.0),
    **dict.fromkeys(("", "na", "n/a", "#n/a", "null", "none"), float("nan")),
}


def read_chunks(source: FileSource, column_sets: ColumnSets) -> Iterator[list[Chunk]]:
    """Yield the events of the source's files, a run of them at a time.

    Each item has a chunk for every set of columns or expressions, all from the same stored events.
    """
    for name in source.source:
        path = Path(name)
        reader = _READERS.get(path.suffix.lower(), _text_chunks)
        with located(name):
            yield from reader(path, source, column_sets)


def _root_chunks(path: Path, source: FileSource, sets: ColumnSets) -> Iterator[list[Chunk]]:
    refuse_unused(source, TEXT_OPTIONS, "a ROOT file")
    with open_object(path, source.object, TREES) as tree:
        if not hasattr(tree, "num_entries"):
            raise InputError(f"It is a {class_name(tree)}, where a TTree or an RNTuple is needed.")
        # Columns are looked up by name, never passed as expressions, which uproot would evaluate.
        chosen = Columns(sets, list(dict.fromkeys(tree.keys())))
        branches = {name: tree[name] for name in chosen.stored}
        boundaries = _boundaries(tree, list(branches.values()), chosen.events)
        for start, stop in itertools.pairwise(boundaries):
            span = {"entry_start": start, "entry_stop": stop}
            yield chosen.taken({name: _array(branch, span) for name, branch in branches.items()})


def _boundaries(tree: Any, branches: list[Any], events: int) -> list[int]:
    """Return the entry numbers between chunks, which should have about `events` events each.

    Chunks end where a TTree's baskets or an RNTuple's clusters do, so that none is decompressed
    twice unless it is very long.
    """
    total = int(tree.num_entries)
    if hasattr(tree, "cluster_summaries"):
        ends = [int(cluster.num_first_entry) for cluster in tree.cluster_summaries]
    else:
        ends = sorted(
            set.intersection(*(set(map(int, branch.entry_offsets)) for branch in branches))
        )
    boundaries = [0]
    for end in [*ends, total]:
        while end - boundaries[-1] > _LONGEST_STRETCH * events:
            boundaries.append(boundaries[-1] + _CUT_STRETCH * events)
        if end - boundaries[-1] >= events or end == total > boundaries[-1]:
            boundaries.append(end)
    return boundaries


def _array(branch: Any, span: dict[str, int]) -> Any:
    """Read a span of entries: with NumPy if each is one number, and otherwise with Awkward."""
    flat = type(getattr(branch, "interpretation", None)).__name__ == "AsDtype"
    return branch.array(library="np" if flat else "ak", **span)


def _parquet_chunks(path: Path, source: FileSource, sets: ColumnSets) -> Iterator[list[Chunk]]:
    """Yield the chunks of a Parquet file. Flags become floats, so that a missing one is NaN."""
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
            file = pq.ParquetFile(stream, buffer_size=_PARQUET_BUFFER_BYTES, pre_buffer=False)
            chosen = Columns(sets, file.schema_arrow.names)
            for batch in file.iter_batches(chosen.events, columns=chosen.stored):
                yield chosen.taken({name: convert(batch[name]) for name in chosen.stored})
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"It cannot be read as Parquet: {str(error).splitlines()[0]}") from None


def _text_chunks(path: Path, source: FileSource, sets: ColumnSets) -> Iterator[list[Chunk]]:
    """Yield the chunks of a text table, whose layout is found from its start."""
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
        while batch := list(itertools.islice(lines, _CHUNK_LINES)):
            line_numbers = [number for number, _ in batch]
            cells = _text_cells(batch, table.delimiter, len(header))
            used = {name: cells[header.index(name)] for name in chosen.stored}
            if decimal is None and (marked := _cells_with_marks(used.values(), line_numbers)):
                decimal = detect_decimal(marked, table.delimiter)
            yield chosen.taken(
                {
                    name: _text_numbers(column, line_numbers, decimal or ".")
                    for name, column in used.items()
                }
            )


def _cells_with_marks(columns: Iterable[Sequence[str]], lines: list[int]) -> list[tuple[int, str]]:
    """Return (line, cell) for each cell that has a point or a comma."""
    return [
        (line, cell)
        for column in columns
        for line, cell in zip(lines, column, strict=True)
        if "." in cell or "," in cell
    ]


def _event_header(text: str, table: Table, sets: ColumnSets) -> tuple[list[str], int]:
    """Return the header, and the number of the line at which the events start.

    The first events may lack numbers and so look like text, which misleads `table`. A line that
    names all the wanted columns is therefore also taken as the header.
    """

    def names_all(cells: list[str]) -> bool:
        try:
            return bool(Columns(sets, cells))
        except InputError:
            return False

    rows = [Row(n, split(line, table.delimiter)) for n, line in content_lines(io.StringIO(text))]
    for row, following in itertools.pairwise(rows):
        if row.cells == table.header or (row.line <= table.rows[0].line and names_all(row.cells)):
            last_before_events = following if are_units(following.cells) else row
            return row.cells, last_before_events.line + 1
    if table.header is None:
        raise InputError("An event list needs a header that names all its columns.")
    return table.header, table.rows[0].line


def _text_cells(
    batch: list[tuple[int, str]], delimiter: str | None, width: int
) -> list[Sequence[str]]:
    """Split numbered lines into `width` columns of cells."""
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
    """Return a column's cells as numbers. `lines` are their line numbers, for messages."""
    try:
        if decimal == "." and "_" not in "".join(cells):
            return np.array(cells, dtype=np.float64)
    except ValueError:
        pass  # flags, gaps or local spellings
    known = {}
    for cell in dict.fromkeys(cells):
        known[cell] = _WORD_VALUES.get(cell.strip().lower(), to_number(cell.strip(), decimal))
        if known[cell] is None:
            raise InputError(
                f"{cell!r} on line {lines[cells.index(cell)]} is not a number with the decimal "
                f"mark {decimal!r}. Correct it, or start the line with # to skip it."
            )
    return np.array([known[cell] for cell in cells], dtype=np.float64)


_READERS = {".root": _root_chunks, ".parquet": _parquet_chunks, ".pq": _parquet_chunks}
