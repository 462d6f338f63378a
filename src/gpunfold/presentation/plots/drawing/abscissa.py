"""Bins along the horizontal axis of a figure."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rcParams, ticker
from matplotlib.axes import Axes

from gpunfold.basics.arrays import Array, floats
from gpunfold.histograms.binning import Binning
from gpunfold.presentation.plots.drawing.style import GREY

# About as many characters as fit under a figure.
_CHARACTERS = 84
# From this number on, the lines between stretches would hide the contents, so none is drawn.
_MOST_DIVIDERS = 40
# Up to this many stretches have room for their ranges on two axes.
_MOST_DOUBLY_NAMED = 12


@dataclass(frozen=True, eq=False)
class Abscissa:
    """The horizontal axis of a figure, which draws one value for each of its bins.

    Bins on one axis lie at their own edges. Other bins lie in a row, each one unit wide, and form
    named stretches: the slices of a spectrum on several axes, the channels, or the parts of a joint
    quantity.
    """

    edges: Array
    label: str
    log: bool
    # What the contents are divided by for display, if the bins differ in width.
    widths: Array | None = None
    # The positions at which one stretch ends and the next begins.
    dividers: tuple[float, ...] = ()
    # The names of the stretches, which replace the ticks.
    names: tuple[str, ...] = ()

    @property
    def centres(self) -> Array:
        low, high = self.edges[:-1], self.edges[1:]
        return np.sqrt(low * high) if self.log else (low + high) / 2

    def shown(self, contents: Any) -> Array:
        """Return bin contents as they are drawn: per unit width if the bins differ in width."""
        return floats(contents) / (1 if self.widths is None else self.widths)

    @property
    def contents_label(self) -> str:
        return "Events" if self.widths is None else "Events / bin width"

    def frame(self, axes: Axes, labelled: bool = True) -> None:
        """Set a panel's horizontal scale, range and ticks. Only a `labelled` one gets any text."""
        if self.log:
            axes.set_xscale("log")
            plain_log_ticks(axes.xaxis, self.edges[0], self.edges[-1])
        axes.set_xlim(self.edges[0], self.edges[-1])
        if len(self.dividers) < _MOST_DIVIDERS:
            for divider in self.dividers:
                axes.axvline(divider, color=GREY, linewidth=0.5)
        if self.names:
            self.name_ticks(axes.xaxis)
        if labelled:
            axes.set_xlabel(self.label, fontsize=self._label_size())
        else:
            axes.tick_params(which="both", labelbottom=False)

    def _label_size(self) -> Any:
        if "\n" in self.label:
            return 10
        return 12 if self.names else rcParams["axes.labelsize"]

    def name_ticks(self, axis: Any) -> None:
        """Replace the ticks by the names of the stretches, or by as many as there is room for."""
        ends = floats([self.edges[0], *self.dividers, self.edges[-1]])
        longest = max(len(line) for name in self.names for line in name.split("\n")) + 1
        crowding = len(self.names) * longest / _CHARACTERS
        step = math.ceil(crowding / 1.15)
        size = 11 if crowding < 0.7 else 8
        axis.set_ticks(((ends[1:] + ends[:-1]) / 2)[::step], self.names[::step], fontsize=size)
        axis.set_ticks([], minor=True)
        axis.set_tick_params(length=0)

    @classmethod
    def of_parts(cls, names: Sequence[str], sizes: Sequence[int], label: str) -> Abscissa:
        """Return an axis of bins in a row, in named stretches of these numbers of bins."""
        *dividers, total = itertools.accumulate(sizes)
        return cls(np.arange(total + 1.0), label, False, None, tuple(dividers), tuple(names))

    @classmethod
    def of_slices(cls, bins: Binning, labels: Sequence[str], side: str) -> Abscissa:
        """Return an axis of bins in a row, with a stretch for each range on the outer axes.

        The first axis is outer, and so is the second of three if the names then fit. `side`, such
        as "True", goes before the label.
        """
        outer = 2 if bins.n_axes == 3 and len(bins.lines(2)) <= _MOST_DOUBLY_NAMED else 1
        starts = [0, *np.flatnonzero(np.diff(bins.low[:, :outer], axis=0).any(axis=1)) + 1]
        names = [
            "\n".join(map(_span, bins.low[at, :outer], bins.high[at, :outer])) for at in starts
        ]
        inner_labels = []
        for axis in range(outer, bins.n_axes):
            extent = f" {_span(*bins.edges[axis][[0, -1]])}" if bins.is_grid else ""
            inner_labels.append(labels[axis] + extent)
        label = f"{side} {' and '.join(labels[:outer])}".strip()
        if inner := ", then ".join(inner_labels):
            label += f" (in each: {inner})"
        return cls.of_parts(names, np.diff([*starts, len(bins)]).tolist(), label)

    def steps(self, axes: Axes, values: Any, **style: Any) -> Any:
        style = {"linewidth": 1.6} | style
        return axes.stairs(values, self.edges, baseline=None, **style)

    def band(self, axes: Axes, lower: Any, upper: Any, **style: Any) -> Any:
        style = {"alpha": 0.3, "linewidth": 0} | style
        return axes.stairs(upper, self.edges, baseline=lower, fill=True, **style)

    def points(
        self,
        axes: Axes,
        values: Any,
        lower: Any,
        upper: Any,
        *,
        offset: float = 0,
        widths: bool = False,
        **style: Any,
    ) -> Any:
        """Draw markers with vertical bars from `lower` to `upper`.

        `offset` moves the markers sideways, in bin widths. With `widths`, bars also span the bins.
        """
        values = floats(values)
        size = 4 if len(self.edges) < 80 else 1.5
        reach = np.maximum([values - floats(lower), floats(upper) - values], 0)
        x = self.centres + offset * np.diff(self.edges)
        style = {"color": "black", "fmt": "o", "markersize": size, "elinewidth": size / 3.5} | style
        spans = [x - self.edges[:-1], self.edges[1:] - x] if widths else None
        return axes.errorbar(x, values, reach, spans, **style)


def _span(low: float, high: float) -> str:
    return f"{low:.4g}{' to ' if low < 0 else '–'}{high:.4g}"


def plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """Label a logarithmic axis of few decades with plain numbers, such as 20, 50 and 100."""
    if (span := high / low) < 3000:
        axis.set_major_locator(ticker.LogLocator(subs=_ticks_in_decade(span)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def _ticks_in_decade(span: float) -> tuple[float, ...]:
    """Return where each decade has its ticks, on an axis whose ends differ by the factor `span`."""
    if span < 10:
        return (1, 1.5, 2, 3, 4, 6)
    if span < 300:
        return (1, 2, 5)
    return (1,)
