"""Figures of the tuning."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array
from gpunfold.presentation.plots.drawing.abscissa import plain_log_ticks
from gpunfold.presentation.plots.drawing.canvas import Canvas
from gpunfold.presentation.plots.drawing.style import BLUE, COLOURS, RED, legend
from gpunfold.system.fit import Scan

_DEPTHS = (0.5, 2, 4.5, 8, 16, 32, 64)
_LEAST_SHOWN = 0.005


def scan(canvas: Canvas, found: Scan | None) -> Figure | None:
    if found is None:
        return None
    if found.curves:
        return _weights(canvas, found)
    figure, (axes,) = canvas.figure()
    if len(found.axes) == 2:
        _contours(axes, found)
    else:
        ((name, x),) = found.axes.items()
        axes.semilogx(x, found.values[0, :, 0], color=BLUE)
        axes.axvline(found.chosen[0], color=RED, linestyle="--", label="Chosen")
        axes.set(xlabel=name, ylabel=found.criterion)
        legend(axes)
    return figure


def _weights(canvas: Canvas, found: Scan) -> Figure:
    """`log_gp` picks no optimum. It averages its priors, with the weights that the data give."""
    weights = np.nan_to_num(np.exp(found.values))
    weights /= weights.sum()
    figure, panels = canvas.figure(3, -1.1, 2)
    amplitudes, lengths = found.axes.values()
    _stacked(panels[0], lengths, weights.sum(axis=1), found.curves, found.chosen[1])
    _stacked(panels[1], amplitudes, weights.sum(axis=2), found.curves, found.chosen[0])
    likely = amplitudes[weights.sum(axis=(0, 2)) > 1e-4]
    panels[1].set_xlim(likely[0] / 10, likely[-1] * 10)
    panels[0].set_ylim(top=1.75 * panels[0].get_ylim()[1])
    panels[0].set_xlabel("Length scale / span of the axis")
    panels[1].set_xlabel("Amplitude of ln(truth / simulation)")
    title = "The result averages these priors, as the data weight them"
    legend(panels[0], loc="upper center", ncols=2, fontsize=9, title=title, title_fontsize=11)
    return figure


def _stacked(axes: Axes, grid: Array, weights: Array, labels: list[str], mean: float) -> None:
    logs = np.log(grid)
    middles = (logs[1:] + logs[:-1]) / 2
    edges = np.exp([2 * logs[0] - middles[0], *middles, 2 * logs[-1] - middles[-1]])
    bottom = np.zeros(len(grid))
    for place, family in enumerate(np.argsort(-weights.sum(axis=1))):
        top, share = bottom + 100 * weights[family], weights[family].sum()
        label = f"{labels[family].replace('_', ' ')}: {share:.0%}" * bool(share > _LEAST_SHOWN)
        colour = COLOURS[place % len(COLOURS)]
        axes.stairs(top, edges, baseline=bottom, fill=True, color=colour, label=label)
        bottom = top
    axes.plot([mean, mean], [0, 1.05 * bottom.max()], "k:", label="Mean")
    axes.set(xscale="log", xlim=edges[[0, -1]], ylim=(0, 1.1 * bottom.max()))
    axes.set_ylabel("Weight [%]")
    plain_log_ticks(axes.xaxis, edges[0], edges[-1])


def _contours(axes: Axes, found: Scan) -> None:
    """The labels are depths below the maximum."""
    (x_name, x), (y_name, y) = found.axes.items()
    depth = (found.values[0].max() - found.values[0]).T
    if levels := [level for level in _DEPTHS if level < depth.max()]:
        lines = axes.contour(np.log10(x), y, depth, levels, colors=BLUE, linewidths=1.2)
        axes.clabel(lines, fmt="%g", fontsize=10)
    axes.plot(np.log10(found.chosen[0]), found.chosen[1], "x", color=RED, markersize=10)
    axes.set(xlabel=rf"$\log_{{10}}$ {x_name}", ylabel=y_name.replace("_", " "), yscale="log")
    axes.set(xlim=np.log10(x[[0, -1]]), ylim=y[[0, -1]])
    plain_log_ticks(axes.yaxis, y[0], y[-1])
    key = f"Contours: depth of the {found.criterion}\nCross: chosen point"
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.9}
    axes.text(0.04, 0.95, key, transform=axes.transAxes, va="top", fontsize=11, bbox=box)
