"""Matrices in long tables: text tables that have a row for each cell."""

from gpunfold.basics.findings import Finding
from gpunfold.basics.lookup_names import find_entry
from gpunfold.errors import InputError
from gpunfold.formats.sources import BinnedSource
from gpunfold.formats.tables.cells import Table
from gpunfold.formats.tables.columns import edge_pairs, role_of, squared, unused_notes
from gpunfold.formats.tables.numbers import is_number
from gpunfold.histograms.listings import ListedAxis, Listing

# The columns of a table without a header, by how many there are.
_UNNAMED = {
    3: ["x", "y", "value"],
    4: ["x", "y", "value", "error"],
    5: ["x low", "x high", "y low", "y high", "value"],
    6: ["x low", "x high", "y low", "y high", "value", "error"],
}


def _names(table: Table) -> list[str]:
    return table.header or _UNNAMED.get(len(table.rows[0].cells), [])


def is_long(table: Table, likely: bool) -> bool:
    """Whether the table has a row for each cell of a matrix.

    It has if its header names two pairs of edges. It also has if it is `likely` to, and names a
    value column. With only one of those two signs, its first column must repeat while its leading
    columns together do not.
    """
    names, rows = _names(table), table.rows
    if table.header and len(edge_pairs(names)) > 1:
        return True
    names_value = "value" in map(role_of, table.header or ())
    if not (likely or names_value) or len(names) < 3:
        return False
    leading_columns = 4 if len(edge_pairs(names)) > 1 else 2
    distinct_cells = {tuple(row.cells[:leading_columns]) for row in rows}
    distinct_firsts = {row.cells[0] for row in rows}
    return len(distinct_cells) == len(rows) > len(distinct_firsts) or (likely and names_value)


def long_listing(table: Table, source: BinnedSource, notes: list[Finding]) -> Listing:
    """Return the cells that a long table lists.

    Each pair of edge columns is an axis. If there are fewer than two, the first columns that have
    no other use make up the number, with one value or label for each bin.
    """
    names = _names(table)
    table.check_width(len(names), exact=True)
    pairs = edge_pairs(names)
    edge_places = {place for pair in pairs.values() for place in pair}
    error_place = _error_place(names, source)
    free = [place for place in range(len(names)) if place not in {*edge_places, error_place}]
    missing_axes = max(2 - len(pairs), 0)
    value_place = _value_place(names, free, missing_axes, source)
    axes = {
        low: ListedAxis(stem, table.column(low), table.column(high))
        for stem, (low, high) in pairs.items()
    }
    for place in [place for place in free if place != value_place][:missing_axes]:
        axes[place] = _axis_without_edges(table, place, names[place])
    variances = None
    if error_place is not None:
        variances = table.column(error_place)
        if source.errors is not None or role_of(names[error_place]) != "variance":
            variances = squared(variances)
    notes += unused_notes(names, {*edge_places, *axes, value_place, error_place}, source)
    ordered = [axes[place] for place in sorted(axes)]
    listing = Listing.of(ordered, table.column(value_place), variances)
    return listing.reduced(source.axes, source.select)


def _error_place(names: list[str], source: BinnedSource) -> int | None:
    """Return the column of errors that the user chose, or else the first of errors or variances."""
    if isinstance(source.errors, list):
        raise InputError("A plain table has one column of errors. Name it alone.")
    if source.errors is not None:
        return find_entry(names, source.errors)
    places = (place for place, name in enumerate(names) if role_of(name) in ("error", "variance"))
    return next(places, None)


def _value_place(names: list[str], free: list[int], missing_axes: int, source: BinnedSource) -> int:
    """Return the column of contents: as chosen, named value, or the one that the axes leave."""
    if source.column is not None:
        return find_entry(names, source.column)
    roles = [role_of(name) for name in names]
    if "value" in roles:
        return roles.index("value")
    if len(free) == missing_axes + 1:
        return free[-1]
    raise InputError(f"Choose the contents among {', '.join(names)} with `column`.")


def _axis_without_edges(table: Table, place: int, title: str) -> ListedAxis:
    cells = [row.cells[place] for row in table.rows]
    if all(map(is_number, cells)):
        return ListedAxis(title, table.column(place), table.column(place))
    return ListedAxis.of_labels(title, cells)
