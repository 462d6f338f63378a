"""The figure that a paper shows: a result with both its uncertainties, and ratios to it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array, Indices, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.inference.results.intervals import ONE_SIGMA, interval
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.presentation.plots.drawing.abscissa import Abscissa
from gpunfold.presentation.plots.drawing.canvas import Canvas, over, ratio_frame
from gpunfold.presentation.plots.drawing.style import GREY, label_y, legend, styles

_MOST_SLICES = 36
_TOTAL = {"color": GREY, "alpha": 0.35}


class _Shown(NamedTuple):
    """`total` and `statistical` are the ends of intervals, as [end, bin]."""

    values: Array
    total: Array
    statistical: Array
    curves: dict[str, Array]
    level: str

    @classmethod
    def of(
        cls, spectrum: Spectrum, curves: Mapping[str, Array], divisor: Array | float
    ) -> "_Shown":
        values, level, skew = spectrum.values, spectrum.level, spectrum.internal.skew
        errors = spectrum.uncertainties.get(source_names.DATA, 0 * values)
        total = np.array([spectrum.lower, spectrum.upper])
        statistical = np.array(interval(values, errors, level, skew))
        if spectrum.samples is not None:
            statistical = values + (total - values) * ratio(errors, spectrum.errors)
        text = "" if np.isclose(level, ONE_SIGMA) else f" ({100 * level:g}%)"
        return cls(
            values / divisor,
            total / divisor,
            statistical / divisor,
            {n: c / divisor for n, c in curves.items()},
            text,
        )

    def taken(self, bins: Indices) -> "_Shown":
        curves = {name: curve[bins] for name, curve in self.curves.items()}
        return _Shown(
            self.values[bins], self.total[:, bins], self.statistical[:, bins], curves, self.level
        )


def _estimate(axes: Axes, x: Abscissa, shown: _Shown, name: str) -> None:
    label = f"{name}, stat. uncertainty{shown.level}"
    x.points(axes, shown.values, *shown.statistical, widths=True, label=label)
    x.band(axes, *shown.total, label=f"Total uncertainty{shown.level}", **_TOTAL)
    for (label, curve), style in zip(shown.curves.items(), styles(), strict=False):
        x.steps(axes, curve, label=label, **style)


def _panels(
    canvas: Canvas,
    top: Axes,
    bottom: Axes,
    x: Abscissa,
    shown: _Shown,
    name: str,
    like: Array | None = None,
) -> None:
    """One slice among others has the values of them all as `like`, and no legend."""
    _estimate(top, x, shown, name)
    headroom = 0.25 + 0.09 * len(shown.curves) if like is None else 0.1
    values = shown.values
    upper = np.minimum(shown.total[1], 3 * np.abs(values).max())
    series = [values, upper, *shown.curves.values(), shown.total[0][values < 0]]
    canvas.scale_contents(top, *series, headroom=headroom, like=like)
    total, statistical = over(shown.total, values), over(shown.statistical, values)
    x.band(bottom, *np.nan_to_num(total, nan=1), **_TOTAL)
    x.points(bottom, over(values, values), *statistical, widths=True)
    ratios = [over(curve, values) for curve in shown.curves.values()]
    for own, style in zip(ratios, styles(), strict=False):
        x.steps(bottom, own, **style)
    x.frame(top, labelled=False)
    x.frame(bottom)
    ratio_frame(bottom, "Ratio to\ndata", *total, *ratios)


def result(
    canvas: Canvas,
    spectrum: Spectrum,
    curves: Mapping[str, Array],
    label: str | None = None,
    name: str = "Unfolded data",
) -> Figure:
    """`curves` are in its units. Without a `label`, events in uneven bins are shown per width."""
    bins = spectrum.internal.bins
    if bins.n_axes > 1:
        shown = _Shown.of(spectrum, curves, bins.volumes if label is None else 1.0)
        return _in_slices(canvas, bins, shown, label or "Events / bin size", name)
    figure, (top, bottom) = canvas.figure(3, 1)
    x = canvas.abscissa(bins)
    shown = _Shown.of(spectrum, curves, 1.0 if label is not None or x.widths is None else x.widths)
    _panels(canvas, top, bottom, x, shown, name)
    label_y(top, label or x.contents_label)
    legend(top, loc="upper right")
    return figure


def about_neutral(canvas: Canvas, spectrum: Spectrum, label: str, neutral: float) -> Figure:
    """A ratio or a difference, which needs no ratio panel."""
    bins, shown = spectrum.internal.bins, _Shown.of(spectrum, {}, 1.0)
    figure, (axes,) = canvas.figure()
    x = canvas.abscissa(bins)
    _estimate(axes, x, shown, "Data")
    low, high = shown.total.min(), shown.total.max()
    margin = 0.15 * (high - low) or 1
    axes.set_ylim(low - margin, high + 2.5 * margin)
    axes.axhline(neutral, color=GREY, linewidth=1, linestyle="--")
    label_y(axes, label)
    x.frame(axes)
    legend(axes, loc="upper right")
    return figure


def _in_slices(canvas: Canvas, bins: Binning, shown: _Shown, label: str, name: str) -> Figure:
    """Along the axis that gives the fewest."""
    axis = min(reversed(range(bins.n_axes)), key=lambda a: len(bins.lines(a)))
    every = bins.lines(axis)
    lines = every[:: math.ceil(len(every) / _MOST_SLICES)]
    columns = math.ceil(math.sqrt(len(lines)))
    rows = math.ceil(len(lines) / columns)
    # Under the heading is a row for the legend.
    above = 0.75 + 0.22 * math.ceil((2 + len(shown.curves)) / max(columns, 2))
    size = (max(0.9 + 3.6 * columns, 7), above + 0.1 + 3.9 * rows)
    figure, panels = canvas.figure(
        *[3, 1, -1.05] * (rows - 1), 3, 1, columns=columns, size=size, above=above
    )
    for index in range(rows * columns):
        row, column = divmod(index, columns)
        top, bottom = (panels[(2 * row + part) * columns + column] for part in (0, 1))
        if index >= len(lines):
            top.remove()
            bottom.remove()
            continue
        line = lines[index]
        edges = Binning.from_boxes(bins.low[line][:, [axis]], bins.high[line][:, [axis]])
        _panels(
            canvas,
            top,
            bottom,
            canvas.abscissa(edges, axis=axis),
            shown.taken(line),
            name,
            shown.values,
        )
        others = [a for a in range(bins.n_axes) if a != axis]
        ranges = [
            canvas.slice_label(a, bins.low[line[0], a], bins.high[line[0], a]) for a in others
        ]
        top.set_title(", ".join(ranges), fontsize=11, loc="right")
        label_y(top, "" if column else label, 12, 22)
        bottom.set_ylabel("" if column else bottom.get_ylabel())
        bottom.xaxis.label.set_fontsize(12)
    note = f"{len(lines)} of {len(every)} slices" if len(lines) < len(every) else None
    legend(
        panels[0], loc="lower left", bbox_to_anchor=(-0.05, 1.09), ncols=max(columns, 2), title=note
    )
    return figure
