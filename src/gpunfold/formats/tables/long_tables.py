"""Matrices in text tables that have a row for each cell."""

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.lookup_names import find_entry
from gpunfold.errors import InputError
from gpunfold.formats.sources import BinnedSource
from gpunfold.formats.tables.cells import Table
from gpunfold.formats.tables.columns import edge_pairs, role_of, squared, unused_notes
from gpunfold.formats.tables.numbers import is_number
from gpunfold.histograms.listings import ListedAxis, Listing

# The columns of a table without a header, by their number.
_UNNAMED = {
    3: ["x", "y", "value"],
    4: ["x", "y", "value", "error"],
    5: ["x low", "x high", "y low", "y high", "value"],
    6: ["x low", "x high", "y low", "y high", "value", "error"],
}


def _names(table: Table) -> list[str]:
    return table.header or _UNNAMED.get(len(table.rows[0].cells), [])


def is_long(table: Table, likely: bool) -> bool:
    """By its header, or if that is `likely`, by first columns that repeat but together do not."""
    names, rows = _names(table), table.rows
    if table.header and len(edge_pairs(names)) > 1:
        return True
    named = "value" in map(role_of, table.header or ())
    if not (likely or named) or len(names) < 3:
        return False
    count = 4 if len(edge_pairs(names)) > 1 else 2
    cells, firsts = {tuple(row.cells[:count]) for row in rows}, {row.cells[0] for row in rows}
    return len(cells) == len(rows) > len(firsts) or (likely and named)


def long_listing(table: Table, source: BinnedSource, notes: list[str]) -> Listing:
    names = _names(table)
    table.check_width(len(names), exact=True)
    pairs, roles = edge_pairs(names), [role_of(name) for name in names]
    taken = {place for pair in pairs.values() for place in pair}

    def column(place: int) -> Array:
        return floats([table.number(row, place) for row in table.rows])

    if isinstance(source.errors, list):
        raise InputError("A plain table has one column of errors. Name it alone.")
    spread = next((i for i, role in enumerate(roles) if role in ("error", "variance")), None)
    spread = spread if source.errors is None else find_entry(names, source.errors)
    free = [place for place in range(len(names)) if place not in taken and place != spread]
    if source.column is not None:
        value = find_entry(names, source.column)
    elif "value" in roles or len(free) == max(2 - len(pairs), 0) + 1:
        value = roles.index("value") if "value" in roles else free[-1]
    else:
        raise InputError(f"Choose the contents among {', '.join(names)} with `column`.")
    axes = {low: ListedAxis(stem, column(low), column(high)) for stem, (low, high) in pairs.items()}
    for place in [place for place in free if place != value][: max(2 - len(pairs), 0)]:
        cells = [row.cells[place] for row in table.rows]
        axes[place] = (
            ListedAxis(names[place], column(place), column(place))
            if all(map(is_number, cells))
            else ListedAxis.of_labels(names[place], cells)
        )
    variances = None
    if spread is not None:
        as_given = roles[spread] == "variance" and source.errors is None
        variances = column(spread) if as_given else squared(column(spread))
    notes += unused_notes(names, {*taken, *axes, value, spread}, source)
    ordered = [axes[place] for place in np.sort(list(axes))]
    return Listing.of(ordered, column(value), variances).reduced(source.axes, source.select)
