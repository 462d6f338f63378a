"""The labels, layout and scales that all figures of a result share."""

from __future__ import annotations

import itertools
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

# Contents that span more than this factor get a logarithmic scale, if over this share of them is
# positive. The scale would hide the others.
_STEEP = 100
_LEAST_POSITIVE_SHARE = 0.8
# Edges that span more than this factor get a logarithmic scale.
_WIDE = 20
# Bins whose widths differ by less than this share count as equally wide.
WIDTH_TOLERANCE = 1e-3
# A reco axis gets the truth's label if their ranges share more than this part of the longer one.
_LEAST_OVERLAP = 0.3
# A ratio panel shows this share of its points, so that a few outliers do not set its scale.
_SHARE_IN_FRAME = 0.97


class Canvas:
    """The maker of a result's figures, which applies the user's settings to their text and scales.

    A figure is drawn on the `given` axes, or else on one that `new` creates. An `alert` is written
    across each figure.
    """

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
        """Return a user's text for matplotlib: with math if wanted and valid, or else wrapped."""
        typeset = self.settings.math and text.count("$") > 1 and not math_fault(text)
        return text if typeset else literal(text, width)

    def name(self, name: str, width: int) -> str:
        """Return the readable label of a source, group, background or prediction."""
        return self.text(readable(name, self.settings), width)

    def part_name(self, name: str, width: int) -> str:
        """Return the label of a channel or a result. A name such as mumu keeps its spelling."""
        return self.text(self.settings.names.get(name, name), width)

    def slice_label(self, axis: int, low: float, high: float) -> str:
        """Return a text such as "0 ≤ m < 0.5 TeV", with the axis's unit after the range."""
        label = self.labels[axis]
        name, _, unit = label.removesuffix("]").rpartition(" [")
        has_unit = name and label.endswith("]") and name.count("$") % 2 == 0
        if not has_unit:
            name, unit = label, ""
        return f"{low:g} ≤ {name} < {high:g} {unit}".strip()

    def parts_abscissa(self, sizes: Mapping[str, int], label: str) -> Abscissa:
        """Return an axis of channels or results in a row. `sizes` holds their numbers of bins."""
        return Abscissa.of_parts(
            [self.part_name(name, 14) for name in sizes], [*sizes.values()], label
        )

    def abscissa(self, bins: Binning, side: str = "", axis: int = 0) -> Abscissa:
        """Return the horizontal axis for these bins. `side`, such as "True", goes before its label.

        Bins on one axis get the label of the analysis's `axis`.
        """
        if bins.n_axes > 1 or not bins.is_grid:
            return Abscissa.of_slices(bins, self._labels_for(bins, axis), side)
        edges, widths = bins.edges[0], bins.volumes
        wide = edges[-1] > _WIDE * edges[0] if self.settings.log_x is None else self.settings.log_x
        log = bool(wide and edges[0] > 0)
        uneven = np.ptp(widths) > WIDTH_TOLERANCE * widths.max()
        label = f"{side} {self.labels[axis]}".strip()
        return Abscissa(edges, label, log, widths if uneven else None)

    def _labels_for(self, bins: Binning, axis: int) -> list[str]:
        """Return a label for each axis of these bins, which need not have the analysis's axes."""
        if bins.n_axes == len(self.labels):
            return self.labels
        if bins.n_axes == 1:
            return [self.labels[axis]]
        return [f"axis {number}" for number in range(bins.n_axes)]

    def joint_abscissa(self, bins: Binning, parts: Mapping[str, Binning]) -> Abscissa:
        """Return the axis for the `parts` of a joint quantity, or without any for the `bins`."""
        if not parts:
            return self.abscissa(bins)
        sizes = {name: len(part) for name, part in parts.items()}
        return self.parts_abscissa(sizes, "Bins of each result")

    def reco_abscissa(self, bins: Binning, truth: Binning) -> Abscissa:
        """Return the axis for one channel, with the truth's label only if their ranges overlap."""
        x = self.abscissa(bins, "Reconstructed")
        reco_edges, truth_edges = bins.edges[0], truth.edges[0]
        overlap = min(reco_edges[-1], truth_edges[-1]) - max(reco_edges[0], truth_edges[0])
        longer = max(np.ptp(reco_edges), np.ptp(truth_edges))
        alike = truth.n_axes == 1 and overlap > _LEAST_OVERLAP * longer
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
        """Return a figure and its panels, row by row.

        `heights` are the relative heights of the rows, and a negative one is a gap. The `size` and
        the margins `above` and `left` are in inches. `spacing` is the gap between columns, in
        widths of a panel.
        """
        heights = heights or (1,)
        rows = [row for row, height in enumerate(heights) if height > 0]
        cells = list(itertools.product(rows, range(columns)))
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
            self._write_heading(figure, width, height, min(left, 1.05) / width, margins["right"])
        if self._alert:
            figure.text(0.55, 0.5, self._alert, color=RED, weight="bold", ha="center", rotation=20)
        return figure, panels

    def _write_heading(
        self, figure: Figure, width: float, height: float, left: float, right: float
    ) -> None:
        """Write the experiment and the title above the panels, small enough for both to fit.

        `width` and `height` are the figure's, in inches. `left` and `right` are shares of `width`.
        """
        experiment, title = self.text(self.settings.experiment), self.text(self.settings.title)
        # About ten characters fit in an inch, and the experiment's bold ones are wider.
        crowding = (1.15 * length(experiment) + length(title) + 3) / (10 * (width - 1.3))
        least_shrink = 1.45 if "\n" in experiment or "\n" in title else 1
        size = 13 / max(crowding, least_shrink)
        place: dict[str, Any] = {"y": 1 - 0.1 / height, "va": "top", "size": size}
        figure.text(left, s=experiment, weight="bold", **place)
        figure.text(right, s=title, ha="right", **place)

    def _on_given(
        self, cells: list[tuple[int, int]], shape: tuple[int, int], layout: dict[str, Any]
    ) -> list[Axes]:
        """Return the given axes as panels. A single one becomes the first, and shares its room."""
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
        """Fit the vertical range to these values, with `headroom` for a legend.

        Panels that must agree on a linear or logarithmic scale give all their values as `like`.
        """
        values = np.concatenate([floats(part) for part in series])
        positive = values[values > 0]
        if not len(positive):
            return
        low, high = positive.min(), positive.max()
        log = self.settings.log_y
        if log is None:
            log = _is_steep(values if like is None else floats(like))
        if log:
            low = max(low, high * 1e-16)
            axes.set_yscale("log")
            axes.set_ylim(low / 3, high * 2 * (high / low) ** (headroom / 2))
        else:
            axes.set_ylim(min(0, 1.1 * values.min()), high * (1.05 + headroom))


def _is_steep(values: Array) -> bool:
    """Return whether these contents call for a logarithmic scale."""
    positive = values[values > 0]
    mostly_positive = len(positive) > _LEAST_POSITIVE_SHARE * len(values)
    return bool(mostly_positive and positive.max() > _STEEP * positive.min())


def ratio_frame(axes: Axes, label: str, *series: Any) -> None:
    """Set up a ratio panel, with a range about 1 that shows nearly all values of the series."""
    distances = np.abs(np.concatenate([floats(part) for part in series]) - 1)
    distances = distances[np.isfinite(distances)]
    reach = 1.0
    if len(distances):
        reach = 1.25 * float(np.quantile(distances, _SHARE_IN_FRAME, method="higher"))
    reach = float(np.clip(reach, 1e-4, 0.99))
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set_ylim(1 - reach, 1 + reach)
    axes.set_ylabel(label, loc="center", fontsize=12)
    axes.yaxis.set_major_locator(MaxNLocator(4, prune="both", steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="y", useOffset=False)


def over(top: Any, bottom: Any) -> Array:
    """Return top / bottom, with NaN, which is drawn as a gap, where the bottom is not positive."""
    bottom = floats(bottom)
    return floats(top) / np.where(bottom > 0, bottom, np.nan)
