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

# In points, at \footnotesize: the text's width, a digit's, and the space between columns.
_WIDTH, _DIGIT, _GAP = 343.0, 4.4, 8.0
_NAME_WIDTH, _NARROWEST = 96.0, 44.0
_LINES, _CAPTION_CHARACTERS = 50, 60
# LaTeX can hold only so many tables before it must place them.
_PENDING = 12


def _number(value: float) -> str:
    mantissa, _, power = f"{value:.6g}".partition("e")
    factor = "" if mantissa == "1" else "-" if mantissa == "-1" else rf"{mantissa}{{\times}}"
    return f"{factor}10^{{{int(power)}}}" if power else mantissa


def _range(low: float, high: float) -> str:
    return f"${_number(low)}$ {'to' if low < 0 else '--'} ${_number(high)}$"


def _width(cell: str) -> float:
    """Roughly, and rather too much."""
    return _DIGIT * len(re.sub(r"[${}^]", "", re.sub(r"\\[a-z]+", "xx", cell)))


def _lines(cell: str, width: float) -> int:
    return 1 if _width(cell) <= width else math.ceil(1.3 * _width(cell) / width)


def _percent(size: float, value: float) -> str:
    share = 100 * size / abs(value) if value else math.inf
    return f"{share:.2f}" if share < 10 else f"{share:.1f}" if share < 1000 else "--"


def _tables(
    caption: str,
    header: Sequence[Sequence[str]],
    rows: Sequence[Sequence[str]],
    widths: Sequence[float],
    names: bool,
) -> Iterator[list[str]]:
    """As many as the rows need. With `names`, the first column is text."""

    def line(cells: Sequence[str]) -> str:
        sides = [r"\raggedright" if names else r"\raggedleft", *[r"\raggedleft"] * len(cells)]
        parts = (rf"{side}{{}}{cell}" for side, cell in zip(sides, cells, strict=False))
        return " & ".join(parts) + r" \tabularnewline"

    def height(cells: Sequence[str]) -> int:
        return max(map(_lines, cells, widths))

    room = _LINES - sum(map(height, header)) - 1.3 * len(caption) // _CAPTION_CHARACTERS
    pages, used = [list[str]()], 0
    for row in rows:
        if used + height(row) > room and pages[-1]:
            pages, used = [*pages, []], 0
        pages[-1].append(line(row))
        used += height(row)
    columns = "".join(f"p{{{width:.0f}pt}}" for width in widths)
    for number, page in enumerate(pages):
        yield [
            r"\begin{table}[htbp]",
            rf"\caption{{{'Continued.' if number else caption}}}",
            rf"\centering\footnotesize\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}\smallskip",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\hline", *map(line, header), r"\hline", *page, r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]


def _estimate(value: float, error: float) -> str:
    centre, reach, power = rounded(value, error)
    estimate = rf"{centre} \pm {reach}"
    return rf"$({estimate}) \times 10^{{{power}}}$" if power else f"${estimate}$"


def _values(
    spectrum: Spectrum, header: list[str], bins: list[list[str]], caption: str
) -> Iterator[list[str]]:
    errors = spectrum.errors
    statistical = spectrum.uncertainties.get(source_names.DATA, 0 * errors)
    others = np.sqrt(np.maximum(errors**2 - statistical**2, 0))
    rows = [
        [*own, _estimate(value, error), _percent(first, value), _percent(second, value)]
        for own, value, error, first, second in zip(
            bins, spectrum.values, errors, statistical, others, strict=True
        )
    ]
    *edges, estimate = (max(map(_width, column)) for column in list(zip(*rows, strict=True))[:-2])
    fixed = [max(estimate, 2 * _NARROWEST), 26.0, 26.0]
    left = (_WIDTH - sum(fixed) - _GAP * (len(edges) + 3)) / len(edges)
    widths = [*(min(max(own, 1.5 * _NARROWEST), left) for own in edges), *fixed]
    return _tables(caption, [[*header, r"Stat. [\%]", r"Other [\%]"]], rows, widths, False)


def _breakdown(
    values: Array,
    sizes: Mapping[str, Array],
    header: list[str],
    bins: list[list[str]],
    relative: bool,
) -> Iterator[list[str]]:
    """Sources in rows, since they may be many, and as many bins as fit in columns."""
    cells = {
        name: [
            _percent(s, v) if relative else f"${_number(float(f'{s:.2g}'))}$"
            for s, v in zip(own, values, strict=True)
        ]
        for name, own in sizes.items()
    }
    # A range may break after its dash.
    halves = [half for own in bins for cell in own for half in re.split(" (?=\\$)", cell)]
    width = min(
        max(24.0, *map(_width, halves), *(_width(c) for own in cells.values() for c in own)), 70.0
    )
    most = int((_WIDTH - _NAME_WIDTH - _GAP) // (width + _GAP))
    kind = "Relative uncertainties in per cent" if relative else "Uncertainties"
    for number, block in enumerate(
        np.array_split(np.arange(len(values)), math.ceil(len(values) / most))
    ):
        top = [[name, *(bins[row][axis] for row in block)] for axis, name in enumerate(header)]
        rows = [[name, *(own[row] for row in block)] for name, own in cells.items()]
        caption = f"{kind}, continued." if number else f"{kind}. They add in quadrature."
        yield from _tables(caption, top, rows, [_NAME_WIDTH, *[width] * len(block)], True)


def write_latex(
    path: Path,
    spectrum: Spectrum,
    naming: Naming,
    settings: PlotSettings | None = None,
    parts: Mapping[str, Binning] | None = None,
) -> None:
    """A joint result has the bins of each of its `parts`."""
    own = settings or PlotSettings()

    def text(label: str) -> str:
        return as_latex(label, own.math)

    def ranges(bins: Binning) -> list[list[str]]:
        return [list(map(_range, *ends)) for ends in zip(bins.low, bins.high, strict=True)]

    header, bins = [*map(text, naming.axis_labels)], ranges(spectrum.internal.bins)
    if parts:
        header = ["Result", "Bin"]
        bins = [
            [text(name), ", ".join(row)] for name, part in parts.items() for row in ranges(part)
        ]
    impacts = {name: size for name, size in spectrum.impacts.items() if size.any()}
    labels = [text(readable(name, own)) for name in impacts]
    # Readable names may coincide.
    sizes = {
        label + "{}" * labels[:place].count(label): size
        for place, (label, size) in enumerate(zip(labels, impacts.values(), strict=True))
    }
    tables = [
        *_values(spectrum, [*header, text(naming.label)], bins, text(naming.description)),
        *_breakdown(spectrum.values, sizes, header, bins, bool((spectrum.values >= 0).all())),
    ]
    lines = [f"% {naming.alert}"] * bool(naming.alert)
    for number, table in enumerate(tables, 1):
        lines += [*table, *[r"\clearpage"] * (number % _PENDING == 0)]
    write_text(path, "\n".join(lines) + "\n")
