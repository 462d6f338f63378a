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
_MOST_DIVIDERS = 40


@dataclass(frozen=True, eq=False)
class Abscissa:
    """Bins along a horizontal axis: their own edges on one axis, or else a row of slices."""

    edges: Array
    label: str
    log: bool
    # What the contents are divided by for display, if the bins differ in width.
    widths: Array | None = None
    dividers: tuple[float, ...] = ()
    # Of the stretches between the dividers, in place of ticks.
    names: tuple[str, ...] = ()

    @property
    def centres(self) -> Array:
        low, high = self.edges[:-1], self.edges[1:]
        return np.sqrt(low * high) if self.log else (low + high) / 2

    def shown(self, contents: Any) -> Array:
        return floats(contents) / (1 if self.widths is None else self.widths)

    @property
    def contents_label(self) -> str:
        return "Events" if self.widths is None else "Events / bin width"

    def frame(self, axes: Axes, labelled: bool = True) -> None:
        if self.log:
            axes.set_xscale("log")
            plain_log_ticks(axes.xaxis, self.edges[0], self.edges[-1])
        axes.set_xlim(self.edges[0], self.edges[-1])
        for divider in self.dividers if len(self.dividers) < _MOST_DIVIDERS else ():
            axes.axvline(divider, color=GREY, linewidth=0.5)
        if self.names:
            self.name_ticks(axes.xaxis)
        if labelled:
            size = 10 if "\n" in self.label else 12 if self.names else rcParams["axes.labelsize"]
            axes.set_xlabel(self.label, fontsize=size)
        else:
            axes.tick_params(which="both", labelbottom=False)

    def name_ticks(self, axis: Any) -> None:
        """As many of the names as there is room for."""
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
        """Bins in a row, in named stretches of these sizes."""
        *dividers, total = itertools.accumulate(sizes)
        return cls(np.arange(total + 1.0), label, False, None, tuple(dividers), tuple(names))

    @classmethod
    def of_slices(cls, bins: Binning, labels: Sequence[str], side: str) -> Abscissa:
        """Each stretch is named by its range on the first axis, or on the first two if it fits."""
        outer = 2 if bins.n_axes == 3 and len(bins.lines(2)) <= 12 else 1
        starts = [0, *np.flatnonzero(np.diff(bins.low[:, :outer], axis=0).any(axis=1)) + 1]
        names = [
            "\n".join(map(_span, bins.low[at, :outer], bins.high[at, :outer])) for at in starts
        ]
        inner = ", then ".join(
            labels[a] + f" {_span(*bins.edges[a][[0, -1]])}" * bins.is_grid
            for a in range(outer, bins.n_axes)
        )
        label = f"{side} {' and '.join(labels[:outer])}".strip() + f" (in each: {inner})" * bool(
            inner
        )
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
        """`offset` moves the markers sideways, in bin widths. With `widths`, bars span the bins."""
        values, size = floats(values), 4 if len(self.edges) < 80 else 1.5
        reach = np.maximum([values - floats(lower), floats(upper) - values], 0)
        x = self.centres + offset * np.diff(self.edges)
        style = {"color": "black", "fmt": "o", "markersize": size, "elinewidth": size / 3.5} | style
        spans = [x - self.edges[:-1], self.edges[1:] - x] if widths else None
        return axes.errorbar(x, values, reach, spans, **style)


def _span(low: float, high: float) -> str:
    return f"{low:.4g}{' to ' if low < 0 else '–'}{high:.4g}"


def plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """Over few decades, 20, 50, 100 reads better than powers of ten."""
    if high / low < 3000:
        steps = (1, 1.5, 2, 3, 4, 6) if high / low < 10 else (1, 2, 5) if high / low < 300 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
