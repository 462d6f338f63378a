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

# Six rows of six slices fill a figure. Of more, only every second, third and so on is drawn.
_MOST_SLICES = 36
# The style of the band of the total uncertainty.
_TOTAL_BAND = {"color": GREY, "alpha": 0.35}


class _Shown(NamedTuple):
    """A spectrum and the curves beside it, in the units in which they are drawn.

    `total` and `statistical` are the ends of intervals, as [end, bin]. `level_note` gives their
    probability for the legend, and is empty at 1 σ.
    """

    values: Array
    total: Array
    statistical: Array
    curves: dict[str, Array]
    level_note: str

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
        level_note = "" if np.isclose(level, ONE_SIGMA) else f" ({100 * level:g}%)"
        return cls(
            values / divisor,
            total / divisor,
            statistical / divisor,
            {name: curve / divisor for name, curve in curves.items()},
            level_note,
        )

    def taken(self, bins: Indices) -> "_Shown":
        curves = {name: curve[bins] for name, curve in self.curves.items()}
        return _Shown(
            self.values[bins],
            self.total[:, bins],
            self.statistical[:, bins],
            curves,
            self.level_note,
        )


def _draw_estimate(axes: Axes, x: Abscissa, shown: _Shown, name: str) -> None:
    label = f"{name}, stat. uncertainty{shown.level_note}"
    x.points(axes, shown.values, *shown.statistical, widths=True, label=label)
    x.band(axes, *shown.total, label=f"Total uncertainty{shown.level_note}", **_TOTAL_BAND)
    for (label, curve), style in zip(shown.curves.items(), styles(), strict=False):
        x.steps(axes, curve, label=label, **style)


def _draw_with_ratio(
    canvas: Canvas,
    top: Axes,
    bottom: Axes,
    x: Abscissa,
    shown: _Shown,
    name: str,
    like: Array | None = None,
) -> None:
    """Draw the spectrum and the curves on `top`, and their ratios to the spectrum on `bottom`.

    One slice among several gets the values of them all as `like`, and leaves no room for a legend.
    """
    _draw_estimate(top, x, shown, name)
    headroom = 0.25 + 0.09 * len(shown.curves) if like is None else 0.1
    values = shown.values
    upper = np.minimum(shown.total[1], 3 * np.abs(values).max())
    series = [values, upper, *shown.curves.values(), shown.total[0][values < 0]]
    canvas.scale_contents(top, *series, headroom=headroom, like=like)
    total, statistical = over(shown.total, values), over(shown.statistical, values)
    x.band(bottom, *np.nan_to_num(total, nan=1), **_TOTAL_BAND)
    x.points(bottom, over(values, values), *statistical, widths=True)
    ratios = [over(curve, values) for curve in shown.curves.values()]
    for curve_ratio, style in zip(ratios, styles(), strict=False):
        x.steps(bottom, curve_ratio, **style)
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
    """Draw a spectrum with `curves`, which are in its units, and their ratios to it.

    `label` is that of the vertical axis. Without one, events in uneven bins are shown per width.
    """
    bins = spectrum.internal.bins
    if bins.n_axes > 1:
        shown = _Shown.of(spectrum, curves, bins.volumes if label is None else 1.0)
        return _in_slices(canvas, bins, shown, label or "Events / bin size", name)
    figure, (top, bottom) = canvas.figure(3, 1)
    x = canvas.abscissa(bins)
    divisor = x.widths if label is None and x.widths is not None else 1.0
    shown = _Shown.of(spectrum, curves, divisor)
    _draw_with_ratio(canvas, top, bottom, x, shown, name)
    label_y(top, label or x.contents_label)
    legend(top, loc="upper right")
    return figure


def about_neutral(canvas: Canvas, spectrum: Spectrum, label: str, neutral: float) -> Figure:
    """Draw a ratio or a difference about a line at `neutral`, without a ratio panel."""
    bins, shown = spectrum.internal.bins, _Shown.of(spectrum, {}, 1.0)
    figure, (axes,) = canvas.figure()
    x = canvas.abscissa(bins)
    _draw_estimate(axes, x, shown, "Data")
    low, high = shown.total.min(), shown.total.max()
    margin = 0.15 * (high - low) or 1
    axes.set_ylim(low - margin, high + 2.5 * margin)
    axes.axhline(neutral, color=GREY, linewidth=1, linestyle="--")
    label_y(axes, label)
    x.frame(axes)
    legend(axes, loc="upper right")
    return figure


def _in_slices(canvas: Canvas, bins: Binning, shown: _Shown, label: str, name: str) -> Figure:
    """Draw a spectrum on several axes as a grid of slices, along the axis that gives the fewest."""
    axis = min(reversed(range(bins.n_axes)), key=lambda along: len(bins.lines(along)))
    all_slices = bins.lines(axis)
    slices = all_slices[:: math.ceil(len(all_slices) / _MOST_SLICES)]
    columns = math.ceil(math.sqrt(len(slices)))
    rows = math.ceil(len(slices) / columns)
    legend_columns = max(columns, 2)
    # The legend goes between the heading and the panels.
    above = 0.75 + 0.22 * math.ceil((2 + len(shown.curves)) / legend_columns)
    size = (max(0.9 + 3.6 * columns, 7), above + 0.1 + 3.9 * rows)
    # Each row of slices has spectra, ratios and a gap, which the last row does without.
    heights = ([3, 1, -1.05] * rows)[:-1]
    figure, panels = canvas.figure(*heights, columns=columns, size=size, above=above)
    for index in range(rows * columns):
        row, column = divmod(index, columns)
        top = panels[2 * row * columns + column]
        bottom = panels[(2 * row + 1) * columns + column]
        if index >= len(slices):
            top.remove()
            bottom.remove()
            continue
        in_slice = slices[index]
        low, high = bins.low[in_slice], bins.high[in_slice]
        x = canvas.abscissa(Binning.from_boxes(low[:, [axis]], high[:, [axis]]), axis=axis)
        _draw_with_ratio(canvas, top, bottom, x, shown.taken(in_slice), name, like=shown.values)
        other_axes = [other for other in range(bins.n_axes) if other != axis]
        ranges = [canvas.slice_label(other, low[0, other], high[0, other]) for other in other_axes]
        top.set_title(", ".join(ranges), fontsize=11, loc="right")
        label_y(top, "" if column else label, size=12, room=22)
        bottom.set_ylabel("" if column else bottom.get_ylabel())
        bottom.xaxis.label.set_fontsize(12)
    note = f"{len(slices)} of {len(all_slices)} slices" if len(slices) < len(all_slices) else None
    legend(
        panels[0], loc="lower left", bbox_to_anchor=(-0.05, 1.09), ncols=legend_columns, title=note
    )
    return figure
