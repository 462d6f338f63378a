"""The style, and the axes that all figures share."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import mplhep
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from gpunfold.arrays import Array, floats
from gpunfold.config.outputs import PlotSettings
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning

# Petroff's colours, which stay apart with colour-blindness and in grey.
COLOURS = ("#3f90da", "#bd1f01", "#ffa90e", "#832db6", "#717581", "#a96b59", "#92dadd", "#b9ac70")
BLUE, RED, ORANGE, _, GREY = COLOURS[:5]
_SIZES = {
    "font.size": 13,
    "axes.labelsize": 14,
    "xtick.labelsize": 12,
    "ytick.labelsize": 12,
    "legend.fontsize": 11,
    "legend.handlelength": 1.6,
    "axes.linewidth": 1,
    "lines.linewidth": 1.6,
    "savefig.bbox": "standard",
    "savefig.dpi": 120,
    "axes.formatter.limits": (-3, 5),
    "pdf.fonttype": 42,
    **{f"{axis}tick.major.size": 7 for axis in "xy"},
    **{f"{axis}tick.minor.size": 3.5 for axis in "xy"},
}
STYLE = [mplhep.style.ROOT, _SIZES, {"font.family": ["TeX Gyre Heros", "DejaVu Sans"]}]


def literal(text: str, width: int = 60) -> str:
    """Text that matplotlib shows as it is, even with dollar signs."""
    return textwrap.fill(text, width, max_lines=2, placeholder="…").replace("$", r"\$")


def styles() -> itertools.cycle[dict[str, Any]]:
    return itertools.cycle(
        {"color": colour, "linestyle": dashes} for dashes in ("-", "--", ":") for colour in COLOURS
    )


def legend(axes: Axes, **options: Any) -> None:
    """Labels are passed on explicitly, since matplotlib would hide one that starts with _."""
    handles: list[Any] = [h for h in (*axes.containers, *axes.patches, *axes.lines) if _labelled(h)]
    axes.legend(handles, [h.get_label() for h in handles], **options)


def _labelled(handle: Any) -> bool:
    label = handle.get_label()
    return bool(label) and not label.startswith(("_child", "_container", "_nolegend"))


@dataclass(frozen=True, eq=False)
class Abscissa:
    """Bins along a horizontal axis: their own edges on one axis, or else their row numbers."""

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
        elif self.label.lower().endswith("bin number"):
            axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.set_xlim(self.edges[0], self.edges[-1])
        for divider in self.dividers:
            axes.axvline(divider, color=GREY, linewidth=0.5)
        if self.names:
            self.name_ticks(axes.xaxis)
        if labelled:
            axes.set_xlabel(self.label)
        else:
            axes.tick_params(which="both", labelbottom=False)

    def name_ticks(self, axis: Any) -> None:
        ends = floats([self.edges[0], *self.dividers, self.edges[-1]])
        size = 11 if len(self.names) < 8 else 7
        axis.set_ticks((ends[1:] + ends[:-1]) / 2, self.names, fontsize=size)
        axis.set_ticks([], minor=True)
        axis.set_tick_params(length=0)

    @classmethod
    def of_parts(cls, sizes: Mapping[str, int], label: str) -> Abscissa:
        """Numbered bins, in named stretches of these sizes."""
        *dividers, total = itertools.accumulate(sizes.values())
        names = tuple(literal(name, 14) for name in sizes)
        return cls(np.arange(total + 1.0), label, False, None, tuple(dividers), names)

    def steps(self, axes: Axes, values: Any, **style: Any) -> Any:
        style = {"linewidth": 1.6} | style
        return axes.stairs(values, self.edges, baseline=None, **style)

    def band(self, axes: Axes, lower: Any, upper: Any, **style: Any) -> Any:
        style = {"alpha": 0.3, "linewidth": 0} | style
        return axes.stairs(upper, self.edges, baseline=lower, fill=True, **style)

    def points(
        self, axes: Axes, values: Any, lower: Any, upper: Any, *, offset: float = 0, **style: Any
    ) -> Any:
        """`offset` moves the markers sideways, in bin widths."""
        values, size = floats(values), 4 if len(self.edges) < 80 else 1.5
        reach = np.maximum([values - floats(lower), floats(upper) - values], 0)
        x = self.centres + offset * np.diff(self.edges)
        style = {"color": "black", "fmt": "o", "markersize": size, "elinewidth": size / 3.5} | style
        return axes.errorbar(x, values, reach, **style)


def plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """Over few decades, 20, 50, 100 reads better than powers of ten."""
    if high / low < 3000:
        steps = (1, 1.5, 2, 3, 4, 6) if high / low < 10 else (1, 2, 5) if high / low < 300 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


class Canvas:
    def __init__(self, settings: PlotSettings, axis_labels: list[str], alert: str = "") -> None:
        self.settings, self._alert = settings, alert
        self._heads = self._text(settings.experiment), self._text(settings.title)
        self.labels = [literal(label) for label in axis_labels]
        if settings.labels is not None:
            if len(settings.labels) != len(axis_labels):
                raise InputError(
                    f"plot.labels needs {len(axis_labels)} label(s), one for each axis."
                )
            self.labels = [self._text(label) for label in settings.labels]

    def _text(self, text: str) -> str:
        if not self.settings.math:
            return literal(text)
        try:
            MathTextParser("path").parse(text or " ")
        except ValueError:
            raise InputError(
                f"plot: {text!r} cannot be typeset. Correct its $…$, or remove `math: true`."
            ) from None
        return text

    def abscissa(self, bins: Binning, side: str = "", axis: int = 0) -> Abscissa:
        """`side`, such as "True", goes before the label of the analysis's `axis`."""
        if bins.n_axes > 1 or not bins.is_grid:
            starts = np.flatnonzero(np.diff(bins.low[:, 0])) + 1
            dividers = tuple(starts.tolist()) if bins.n_axes > 1 and len(starts) <= 20 else ()
            label = f"{side} bin number".strip().capitalize()
            return Abscissa(np.arange(len(bins) + 1.0), label, False, None, dividers)
        edges, widths = bins.edges[0], bins.volumes
        wide = edges[-1] > 20 * edges[0] if self.settings.log_x is None else self.settings.log_x
        uneven = np.ptp(widths) > 1e-3 * widths.max()
        log = bool(wide and edges[0] > 0)
        return Abscissa(
            edges, f"{side} {self.labels[axis]}".strip(), log, widths if uneven else None
        )

    def joint_abscissa(self, bins: Binning, parts: Mapping[str, Binning]) -> Abscissa:
        """Of one result, or of the `parts` of a joint one."""
        sizes = {name: len(own) for name, own in parts.items()}
        return Abscissa.of_parts(sizes, "Bin") if parts else self.abscissa(bins)

    def reco_abscissa(self, bins: Binning, truth: Binning) -> Abscissa:
        """One channel's. It is the truth's variable only if their ranges overlap."""
        x, (own, theirs) = self.abscissa(bins, "Reconstructed"), (bins.edges[0], truth.edges[0])
        shared = min(own[-1], theirs[-1]) - max(own[0], theirs[0])
        alike = truth.n_axes == 1 and shared > 0.3 * max(np.ptp(own), np.ptp(theirs))
        return x if alike or bins.n_axes > 1 else replace(x, label="Reconstructed variable")

    def figure(self, *heights: float) -> tuple[Figure, list[Axes]]:
        """Panels above one another."""
        figure = Figure(figsize=(7, 5.4 if len(heights) < 2 else 6.4))
        margins: dict[str, Any] = {
            "left": 0.15,
            "right": 0.96,
            "bottom": 0.11,
            "top": 0.93,
            "hspace": 0.07,
        }
        grid = figure.add_gridspec(len(heights) or 1, height_ratios=heights or None, **margins)
        self.head(figure)
        return figure, list(grid.subplots(squeeze=False)[:, 0])

    def head(self, figure: Figure) -> None:
        place: dict[str, Any] = {"y": 1 - 0.06 / figure.get_figheight(), "va": "top"}
        figure.text(0.02, s=self._heads[0], weight="bold", **place)
        figure.text(0.96, s=self._heads[1], ha="right", **place)
        if self._alert:
            figure.text(0.55, 0.5, self._alert, color=RED, weight="bold", ha="center", rotation=20)

    def scale_contents(self, axes: Axes, *series: Any, headroom: float = 0.3) -> None:
        """Fit the vertical range to these values, with room for a legend."""
        values = np.concatenate([floats(s) for s in series])
        positive = values[values > 0]
        if not len(positive):
            return
        low, high = positive.min(), positive.max()
        steep = high > 1000 * low and len(positive) > 0.8 * len(values)
        if steep if self.settings.log_y is None else self.settings.log_y:
            low = max(low, high * 1e-16)
            axes.set_yscale("log")
            axes.set_ylim(low / 3, high * 2 * (high / low) ** (headroom / 2))
        else:
            axes.set_ylim(min(0, 1.1 * values.min()), high * (1.05 + headroom))


def ratio_frame(axes: Axes, label: str, *series: Any) -> None:
    """A panel about 1 that shows nearly all of the series."""
    distances = np.abs(np.concatenate([floats(s) for s in series]) - 1)
    distances = distances[np.isfinite(distances)]
    reach = float(np.clip(1.25 * np.quantile(distances, 0.97) if len(distances) else 1, 1e-4, 0.99))
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set_ylim(1 - reach, 1 + reach)
    axes.set_ylabel(label, loc="center", fontsize=12)
    axes.ticklabel_format(axis="y", useOffset=False)


def over(top: Any, bottom: Any) -> Array:
    """A ratio that leaves a gap where it is undefined."""
    bottom = floats(bottom)
    return floats(top) / np.where(bottom > 0, bottom, np.nan)
