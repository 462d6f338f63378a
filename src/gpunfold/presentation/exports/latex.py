"""LaTeX tables that need no package, and fit the page of a plain article."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.config.sections.outputs import PlotSettings
from gpunfold.formats.files.atomic import write_text
from gpunfold.histograms.binning import Binning
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.presentation.exports.latex_text import as_latex
from gpunfold.presentation.labels import readable, rounded
from gpunfold.presentation.naming import Naming

# Without a package no table breaks across pages, so sizes are estimated and tables are split here.
# All widths are in points, at \footnotesize.
_TEXT_WIDTH = 343.0
_DIGIT_WIDTH = 4.4
_COLUMN_GAP = 8.0
# The columns of the table of values: the least widths leave room for the headings.
_LEAST_RANGE_WIDTH = 66.0
_LEAST_ESTIMATE_WIDTH = 88.0
_PERCENT_WIDTH = 26.0
# The columns of the breakdown: the names of the sources, then the bins. Longer cells wrap.
_NAME_WIDTH = 96.0
_LEAST_BIN_WIDTH = 24.0
_MOST_BIN_WIDTH = 70.0
# The lines that fit on a page, and the characters that fit on a line of the caption.
_PAGE_LINES = 50
_CAPTION_CHARACTERS = 60
# Wrapped text does not fill its lines, so it needs about this many times more of them.
_WRAPPING = 1.3
# LaTeX can hold only so many tables before it must place them.
_MOST_PENDING = 12


def _number(value: float) -> str:
    """Return a number for math mode, with a power of ten in place of an exponent."""
    mantissa, _, power = f"{value:.6g}".partition("e")
    if not power:
        return mantissa
    factor = {"1": "", "-1": "-"}.get(mantissa, rf"{mantissa}{{\times}}")
    return f"{factor}10^{{{int(power)}}}"


def _range(low: float, high: float) -> str:
    return f"${_number(low)}$ {'to' if low < 0 else '--'} ${_number(high)}$"


def _width(cell: str) -> float:
    """Estimate the width of a cell in points, erring on the wide side."""
    return _DIGIT_WIDTH * len(re.sub(r"[${}^]", "", re.sub(r"\\[a-z]+", "xx", cell)))


def _lines(cell: str, width: float) -> int:
    """Estimate how many lines a cell takes in a column of this width."""
    return 1 if _width(cell) <= width else math.ceil(_WRAPPING * _width(cell) / width)


def _percent(size: float, value: float) -> str:
    share = 100 * size / abs(value) if value else math.inf
    if share < 10:
        return f"{share:.2f}"
    return f"{share:.1f}" if share < 1000 else "--"


def _tables(
    caption: str,
    header: Sequence[Sequence[str]],
    rows: Sequence[Sequence[str]],
    widths: Sequence[float],
    *,
    names: bool,
) -> Iterator[list[str]]:
    """Yield the lines of a table environment for each page that the rows need.

    With `names`, the first column is text, and is aligned to the left.
    """

    def line(cells: Sequence[str]) -> str:
        sides = [r"\raggedright" if names else r"\raggedleft", *[r"\raggedleft"] * len(cells)]
        parts = (rf"{side}{{}}{cell}" for side, cell in zip(sides, cells, strict=False))
        return " & ".join(parts) + r" \tabularnewline"

    def height(cells: Sequence[str]) -> int:
        return max(map(_lines, cells, widths))

    caption_lines = _WRAPPING * len(caption) // _CAPTION_CHARACTERS
    room = _PAGE_LINES - sum(map(height, header)) - caption_lines
    pages: list[list[str]] = [[]]
    used = 0
    for row in rows:
        if used + height(row) > room and pages[-1]:
            pages.append([])
            used = 0
        pages[-1].append(line(row))
        used += height(row)
    columns = "".join(f"p{{{width:.0f}pt}}" for width in widths)
    for number, page in enumerate(pages):
        yield [
            r"\begin{table}[htbp]",
            rf"\caption{{{'Continued.' if number else caption}}}",
            rf"\centering\footnotesize\setlength{{\tabcolsep}}{{{_COLUMN_GAP / 2:g}pt}}\smallskip",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\hline", *map(line, header), r"\hline", *page, r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]


def _estimate(value: float, error: float) -> str:
    value_text, error_text, power = rounded(value, error)
    estimate = rf"{value_text} \pm {error_text}"
    return rf"$({estimate}) \times 10^{{{power}}}$" if power else f"${estimate}$"


def _value_tables(
    spectrum: Spectrum, header: list[str], bins: list[list[str]], caption: str
) -> Iterator[list[str]]:
    """Return the tables with a row for each bin: its ranges, its estimate and two relative errors.

    `bins` holds the cells that name each bin, as [bin][axis].
    """
    errors = spectrum.errors
    statistical = spectrum.uncertainties.get(source_names.DATA, 0 * errors)
    others = np.sqrt(np.maximum(errors**2 - statistical**2, 0))
    rows = [
        [*ranges, _estimate(value, error), _percent(stat, value), _percent(other, value)]
        for ranges, value, error, stat, other in zip(
            bins, spectrum.values, errors, statistical, others, strict=True
        )
    ]
    needed = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    *range_widths, estimate_width = needed[:-2]
    fixed = [max(estimate_width, _LEAST_ESTIMATE_WIDTH), _PERCENT_WIDTH, _PERCENT_WIDTH]
    # The ranges share what the other columns leave of the page.
    room = (_TEXT_WIDTH - sum(fixed) - _COLUMN_GAP * len(needed)) / len(range_widths)
    widths = [min(max(width, _LEAST_RANGE_WIDTH), room) for width in range_widths] + fixed
    return _tables(caption, [[*header, r"Stat. [\%]", r"Other [\%]"]], rows, widths, names=False)


def _error_cells(errors: Array, values: Array, relative: bool) -> list[str]:
    if relative:
        return [_percent(error, value) for error, value in zip(errors, values, strict=True)]
    return [f"${_number(float(f'{error:.2g}'))}$" for error in errors]


def _bin_column_width(bins: list[list[str]], cells: Mapping[str, list[str]]) -> float:
    """Return the common width of the breakdown's columns, for the bins' ranges and the errors."""
    texts = [cell for row in cells.values() for cell in row]
    for ranges in bins:
        for cell in ranges:
            texts += re.split(" (?=\\$)", cell)  # a range may break after its dash
    return min(max(_LEAST_BIN_WIDTH, *map(_width, texts)), _MOST_BIN_WIDTH)


def _breakdown_tables(
    values: Array,
    errors: Mapping[str, Array],
    header: list[str],
    bins: list[list[str]],
    relative: bool,
) -> Iterator[list[str]]:
    """Yield the tables of the errors by source.

    The sources are the rows, since they may be many. Each table has as many bins as fit the page.
    """
    cells = {name: _error_cells(by_bin, values, relative) for name, by_bin in errors.items()}
    width = _bin_column_width(bins, cells)
    most_bins = int((_TEXT_WIDTH - _NAME_WIDTH - _COLUMN_GAP) // (width + _COLUMN_GAP))
    blocks = np.array_split(np.arange(len(values)), math.ceil(len(values) / most_bins))
    kind = "Relative uncertainties in per cent" if relative else "Uncertainties"
    for number, block in enumerate(blocks):
        top = [[name, *(bins[index][axis] for index in block)] for axis, name in enumerate(header)]
        rows = [[name, *(row[index] for index in block)] for name, row in cells.items()]
        caption = f"{kind}, continued." if number else f"{kind}. They add in quadrature."
        yield from _tables(caption, top, rows, [_NAME_WIDTH, *[width] * len(block)], names=True)


def _ranges(bins: Binning) -> list[list[str]]:
    """Return the range of each bin on each axis, as [bin][axis]."""
    return [list(map(_range, low, high)) for low, high in zip(bins.low, bins.high, strict=True)]


def _errors_by_label(spectrum: Spectrum, settings: PlotSettings) -> dict[str, Array]:
    """Return the errors of each group that has any, and their total, by their labels in LaTeX."""
    errors = {}
    labels: list[str] = []
    for name, by_bin in spectrum.impacts.items():
        if by_bin.any():
            label = as_latex(readable(name, settings), settings.math)
            # Readable names may coincide. Empty braces tell them apart, and print nothing.
            errors[label + "{}" * labels.count(label)] = by_bin
            labels.append(label)
    return errors


def write_latex(
    path: Path,
    spectrum: Spectrum,
    naming: Naming,
    settings: PlotSettings | None = None,
    parts: Mapping[str, Binning] | None = None,
) -> None:
    """Write the tables of the values and of their uncertainties.

    A joint quantity gives the bins of each of its results as `parts`.
    """
    settings = settings or PlotSettings()

    def text(label: str) -> str:
        return as_latex(label, settings.math)

    if parts:
        header = ["Result", "Bin"]
        bins = [
            [text(name), ", ".join(row)] for name, part in parts.items() for row in _ranges(part)
        ]
    else:
        header = [text(label) for label in naming.axis_labels]
        bins = _ranges(spectrum.internal.bins)
    errors = _errors_by_label(spectrum, settings)
    relative = bool((spectrum.values >= 0).all())
    tables = [
        *_value_tables(spectrum, [*header, text(naming.label)], bins, text(naming.description)),
        *_breakdown_tables(spectrum.values, errors, header, bins, relative),
    ]
    lines = [f"% {naming.alert}"] if naming.alert else []
    for number, table in enumerate(tables, 1):
        lines += table
        if number % _MOST_PENDING == 0:
            lines.append(r"\clearpage")
    write_text(path, "\n".join(lines) + "\n")
