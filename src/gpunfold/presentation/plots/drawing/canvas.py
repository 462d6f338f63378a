"""What all figures of a result share: labels, layout and scales."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpunfold.basics.arrays import Array, floats
from gpunfold.config.sections.outputs import PlotSettings
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.presentation.labels import math_fault, readable
from gpunfold.presentation.plots.drawing.abscissa import Abscissa
from gpunfold.presentation.plots.drawing.style import GREY, RED, length, literal

# Contents that span more than this factor get a logarithmic scale.
_STEEP = 100


class Canvas:
    """Figures go on the `given` axes, or else on a `new` figure."""

    def __init__(
        self,
        settings: PlotSettings,
        axis_labels: list[str],
        alert: str = "",
        given: Sequence[Axes] = (),
        new: Callable[..., Figure] = Figure,
    ) -> None:
        self.settings, self._alert, self._given, self._new = settings, alert, given, new
        self.labels = [self.text(label) for label in settings.labels or axis_labels]

    def text(self, text: str, width: int = 60) -> str:
        typeset = self.settings.math and text.count("$") > 1 and not math_fault(text)
        return text if typeset else literal(text, width)

    def name(self, name: str, width: int) -> str:
        return self.text(readable(name, self.settings), width)

    def part_name(self, name: str, width: int) -> str:
        """Those of channels, such as mumu, are no words."""
        return self.text(self.settings.names.get(name, name), width)

    def slice_label(self, axis: int, low: float, high: float) -> str:
        """With the unit after the range."""
        name, _, unit = self.labels[axis].removesuffix("]").rpartition(" [")
        if not (name and self.labels[axis].endswith("]") and name.count("$") % 2 == 0):
            name, unit = self.labels[axis], ""
        return f"{low:g} ≤ {name} < {high:g} {unit}".strip()

    def parts_abscissa(self, sizes: Mapping[str, int], label: str) -> Abscissa:
        return Abscissa.of_parts(
            [self.part_name(name, 14) for name in sizes], [*sizes.values()], label
        )

    def abscissa(self, bins: Binning, side: str = "", axis: int = 0) -> Abscissa:
        """`side`, such as "True", goes before the label of the analysis's `axis`."""
        if bins.n_axes > 1 or not bins.is_grid:
            known = bins.n_axes == len(self.labels)
            labels = self.labels if known else [f"axis {a}" for a in range(bins.n_axes)]
            return Abscissa.of_slices(
                bins, labels if known or bins.n_axes > 1 else [self.labels[axis]], side
            )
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
        return self.parts_abscissa(sizes, "Bins of each result") if parts else self.abscissa(bins)

    def reco_abscissa(self, bins: Binning, truth: Binning) -> Abscissa:
        """One channel's. It is the truth's variable only if their ranges overlap."""
        x, (own, theirs) = self.abscissa(bins, "Reconstructed"), (bins.edges[0], truth.edges[0])
        shared = min(own[-1], theirs[-1]) - max(own[0], theirs[0])
        alike = truth.n_axes == 1 and shared > 0.3 * max(np.ptp(own), np.ptp(theirs))
        return x if alike or bins.n_axes > 1 else replace(x, label="Reconstructed variable")

    def figure(
        self,
        *heights: float,
        columns: int = 1,
        size: tuple[float, float] | None = None,
        above: float = 0.42,
        left: float = 1.05,
        spacing: float = 0.25,
    ) -> tuple[Figure, list[Axes]]:
        """Its panels, row by row. A negative height is a gap. Size and margins are in inches."""
        heights = heights or (1,)
        cells = [(row, c) for row, own in enumerate(heights) if own > 0 for c in range(columns)]
        layout = {"height_ratios": np.abs(heights), "hspace": 0.07, "wspace": spacing}
        if self._given:
            panels = self._on_given(cells, (len(heights), columns), layout)
            figure = panels[0].get_figure(root=True)
            assert figure is not None
        else:
            width, height = size or (7, 5.4 if len(heights) < 2 else 6.4)
            figure = self._new(figsize=(width, height))
            margins = {"left": left / width, "right": 1 - 0.28 / width}
            margins |= {"bottom": 0.7 / height, "top": 1 - above / height}
            grid = figure.add_gridspec(len(heights), columns, **margins, **layout)
            panels = [figure.add_subplot(grid[cell]) for cell in cells]
            place: dict[str, Any] = {"y": 1 - 0.1 / height, "va": "top"}
            heads = self.text(self.settings.experiment), self.text(self.settings.title)
            crowding = (1.15 * length(heads[0]) + length(heads[1]) + 3) / (10 * (width - 1.3))
            place["size"] = 13 / max(crowding, 1, 1.45 * any("\n" in head for head in heads))
            figure.text(min(left, 1.05) / width, s=heads[0], weight="bold", **place)
            figure.text(margins["right"], s=heads[1], ha="right", **place)
        if self._alert:
            figure.text(0.55, 0.5, self._alert, color=RED, weight="bold", ha="center", rotation=20)
        return figure, panels

    def _on_given(
        self, cells: list[tuple[int, int]], shape: tuple[int, int], layout: dict[str, Any]
    ) -> list[Axes]:
        """A single one keeps the first panel, and gives up some of its room for the others."""
        first = self._given[0]
        if len(self._given) == len(cells):
            return list(self._given)
        if len(self._given) > 1 or (room := first.get_subplotspec()) is None:
            raise InputError(
                f"This figure has {len(cells)} panels. Give as many axes, or one subplot."
            )
        grid = room.subgridspec(*shape, **layout)
        first.set_subplotspec(grid[cells[0]])
        return [first, *(first.figure.add_subplot(grid[cell]) for cell in cells[1:])]

    def scale_contents(
        self, axes: Axes, *series: Any, headroom: float = 0.3, like: Any = None
    ) -> None:
        """Fit the vertical range to these values, with room for a legend.

        Panels that are to have one kind of scale give the values of them all as `like`.
        """
        values = np.concatenate([floats(s) for s in series])
        positive = values[values > 0]
        if not len(positive):
            return
        low, high = positive.min(), positive.max()
        whole = values if like is None else floats(like)
        filled = whole[whole > 0]
        steep = len(filled) > 0.8 * len(whole) and filled.max() > _STEEP * filled.min()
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
    reach = float(
        np.clip(
            1.25 * np.quantile(distances, 0.97, method="higher") if len(distances) else 1,
            1e-4,
            0.99,
        )
    )
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set_ylim(1 - reach, 1 + reach)
    axes.set_ylabel(label, loc="center", fontsize=12)
    axes.yaxis.set_major_locator(MaxNLocator(4, prune="both", steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="y", useOffset=False)


def over(top: Any, bottom: Any) -> Array:
    """A ratio that leaves a gap where it is undefined."""
    bottom = floats(bottom)
    return floats(top) / np.where(bottom > 0, bottom, np.nan)
