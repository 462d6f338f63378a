"""The figure of how a method tuned its regularisation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array
from gpunfold.presentation.plots.drawing.abscissa import plain_log_ticks
from gpunfold.presentation.plots.drawing.canvas import Canvas
from gpunfold.presentation.plots.drawing.style import BLUE, COLOURS, RED, legend
from gpunfold.system.fit import Scan

# Contours below the maximum. The first four are n²/2, or n = 1 to 4 σ of a log likelihood.
_DEPTHS = (0.5, 2, 4.5, 8, 16, 32, 64)
# A family of priors with less of the weight would read "0%", so the legend leaves it out.
_LEAST_SHOWN = 0.005
# The axis spans the amplitudes with more than this share of the weight, and a decade either side.
_LEAST_LIKELY = 1e-4


def scan(canvas: Canvas, tuning: Scan | None) -> Figure | None:
    """Draw the weights of the priors, or else the tuning criterion against its one or two axes."""
    if tuning is None:
        return None
    if tuning.curves:
        return _prior_weights(canvas, tuning)
    figure, (axes,) = canvas.figure()
    if len(tuning.axes) == 2:
        _contours(axes, tuning)
    else:
        ((name, x),) = tuning.axes.items()
        axes.semilogx(x, tuning.values[0, :, 0], color=BLUE)
        axes.axvline(tuning.chosen[0], color=RED, linestyle="--", label="Chosen")
        axes.set(xlabel=name, ylabel=tuning.criterion)
        legend(axes)
    return figure


def _prior_weights(canvas: Canvas, tuning: Scan) -> Figure:
    """Draw the weights that the data give to the priors, which `log_gp` averages."""
    weights = np.nan_to_num(np.exp(tuning.values))
    weights /= weights.sum()
    figure, panels = canvas.figure(3, -1.1, 2)
    amplitudes, lengths = tuning.axes.values()
    _stacked_weights(panels[0], lengths, weights.sum(axis=1), tuning.curves, tuning.chosen[1])
    _stacked_weights(panels[1], amplitudes, weights.sum(axis=2), tuning.curves, tuning.chosen[0])
    likely = amplitudes[weights.sum(axis=(0, 2)) > _LEAST_LIKELY]
    panels[1].set_xlim(likely[0] / 10, likely[-1] * 10)
    panels[0].set_ylim(top=1.75 * panels[0].get_ylim()[1])
    panels[0].set_xlabel("Length scale / span of the axis")
    panels[1].set_xlabel("Amplitude of ln(truth / simulation)")
    title = "The result averages these priors, as the data weight them"
    legend(panels[0], loc="upper center", ncols=2, fontsize=9, title=title, title_fontsize=11)
    return figure


def _stacked_weights(
    axes: Axes, grid: Array, weights: Array, labels: list[str], mean: float
) -> None:
    """Stack `weights[family, grid point]`, with the heaviest family of priors at the bottom."""
    logs = np.log(grid)
    middles = (logs[1:] + logs[:-1]) / 2
    edges = np.exp([2 * logs[0] - middles[0], *middles, 2 * logs[-1] - middles[-1]])
    bottom = np.zeros(len(grid))
    for place, family in enumerate(np.argsort(-weights.sum(axis=1))):
        top = bottom + 100 * weights[family]
        share = weights[family].sum()
        label = f"{labels[family].replace('_', ' ')}: {share:.0%}" if share > _LEAST_SHOWN else ""
        colour = COLOURS[place % len(COLOURS)]
        axes.stairs(top, edges, baseline=bottom, fill=True, color=colour, label=label)
        bottom = top
    axes.plot([mean, mean], [0, 1.05 * bottom.max()], "k:", label="Mean")
    axes.set(xscale="log", xlim=edges[[0, -1]], ylim=(0, 1.1 * bottom.max()))
    axes.set_ylabel("Weight [%]")
    plain_log_ticks(axes.xaxis, edges[0], edges[-1])


def _contours(axes: Axes, tuning: Scan) -> None:
    """Draw a criterion on two axes as contours, labelled with their depths below the maximum."""
    (x_name, x), (y_name, y) = tuning.axes.items()
    depth = (tuning.values[0].max() - tuning.values[0]).T
    if levels := [level for level in _DEPTHS if level < depth.max()]:
        lines = axes.contour(np.log10(x), y, depth, levels, colors=BLUE, linewidths=1.2)
        axes.clabel(lines, fmt="%g", fontsize=10)
    axes.plot(np.log10(tuning.chosen[0]), tuning.chosen[1], "x", color=RED, markersize=10)
    axes.set(xlabel=rf"$\log_{{10}}$ {x_name}", ylabel=y_name.replace("_", " "), yscale="log")
    axes.set(xlim=np.log10(x[[0, -1]]), ylim=y[[0, -1]])
    plain_log_ticks(axes.yaxis, y[0], y[-1])
    key = f"Contours: depth of the {tuning.criterion}\nCross: chosen point"
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.9}
    axes.text(0.04, 0.95, key, transform=axes.transAxes, va="top", fontsize=11, bbox=box)
