"""Figures of matrices, and of the tuning criterion."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpunfold.arrays import Array, correlation
from gpunfold.histograms.binning import Binning
from gpunfold.inference.spectrum import Spectrum
from gpunfold.methods.base import Scan
from gpunfold.presentation.outcome import Outcome
from gpunfold.presentation.plots.canvas import (
    BLUE,
    GREY,
    RED,
    Abscissa,
    Canvas,
    legend,
    plain_log_ticks,
    styles,
)

_DEPTHS = (0.5, 2, 4.5, 8, 16, 32, 64)


def _map(
    canvas: Canvas, x: Abscissa, y: Abscissa, matrix: Array, label: str, **colours: Any
) -> Figure:
    figure, (axes,) = canvas.figure()
    mesh = axes.pcolormesh(x.edges, y.edges, matrix, rasterized=True, **colours)
    figure.colorbar(mesh, ax=axes, pad=0.02, fraction=0.14, aspect=25).set_label(label)
    x.frame(axes)
    if y.log:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, y.edges[0], y.edges[-1])
    if y.names:
        y.name_ticks(axes.yaxis)
        if len(y.names) < 6:
            for name in axes.get_yticklabels():
                name.set(rotation=90, va="center")
        axes.hlines(y.dividers, x.edges[0], x.edges[-1], color=GREY, linewidth=0.8)
    axes.set_ylabel(y.label)
    return figure


def response(canvas: Canvas, outcome: Outcome) -> Figure:
    measurement = outcome.experiment.measurement
    truth, reco = measurement.truth, measurement.channel.bins
    matrix = measurement.response.matrix[np.ix_(~reco.outside, ~truth.outside)]
    x = canvas.abscissa(truth.inside, "True")
    y = canvas.abscissa(reco.inside, "Reconstructed")
    if measurement.channel.parts:
        blocks = {
            n: own for n, rows in measurement.channel.rows.items() if (own := matrix[rows]).any()
        }
        y = Abscissa.of_parts({name: len(own) for name, own in blocks.items()}, "Reconstructed bin")
        matrix = np.vstack(list(blocks.values()))
    return _map(canvas, x, y, np.where(matrix == 0, np.nan, matrix), "Probability", cmap="viridis")


def correlations(canvas: Canvas, outcome: Outcome) -> Figure:
    return correlation_map(canvas, outcome.result, {})


def correlation_map(canvas: Canvas, spectrum: Spectrum, parts: Mapping[str, Binning]) -> Figure:
    x, matrix = (
        canvas.joint_abscissa(spectrum.internal.bins, parts),
        correlation(spectrum.covariance),
    )
    return _map(canvas, x, x, matrix, "Correlation", cmap="RdBu_r", vmin=-1, vmax=1)


def resolution(canvas: Canvas, outcome: Outcome) -> Figure:
    """In relative changes, which stay comparable across a steep spectrum."""
    result = outcome.result
    matrix, label = result.resolution, "∂ unfolded / ∂ true"
    if (result.values > 0).all():
        matrix = matrix * result.values / result.values[:, None]
        label = "∂ ln unfolded / ∂ ln true"
    reach = min(np.abs(matrix).max(), 1.0) or 1.0
    x, y = (canvas.abscissa(result.internal.bins, side) for side in ("True", "Unfolded"))
    return _map(canvas, x, y, matrix, label, cmap="RdBu_r", vmin=-reach, vmax=reach)


def scan(canvas: Canvas, outcome: Outcome) -> Figure | None:
    found = outcome.result.internal.scan
    if found is None:
        return None
    figure, (axes,) = canvas.figure()
    if found.curves:
        _families(axes, found)
    elif len(found.axes) == 2:
        _contours(axes, found)
    else:
        ((name, x),) = found.axes.items()
        axes.semilogx(x, found.values[0, :, 0], color=BLUE)
        axes.axvline(found.chosen[0], color=RED, linestyle="--", label="Chosen")
        axes.set(xlabel=name, ylabel=found.criterion)
        legend(axes)
    return figure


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


def _families(axes: Axes, found: Scan) -> None:
    """Each family of priors at its best amplitude."""
    name, lengths = list(found.axes.items())[1]
    best = np.fmax.reduce(found.values, axis=1)
    for label, curve, style in zip(found.curves, best, styles(), strict=False):
        tried = np.isfinite(curve)
        axes.plot(lengths[tried], curve[tried], marker="o", markersize=4, label=label, **style)
    axes.axvline(found.chosen[1], color="black", linewidth=1, linestyle=":", label="Posterior mean")
    axes.set(
        xscale="log", xlabel=name.capitalize(), ylabel=f"{found.criterion.capitalize()} − maximum"
    )
    axes.set_ylim(-20, 9)
    plain_log_ticks(axes.xaxis, lengths[0], lengths[-1])
    legend(axes, loc="upper center", ncols=2, fontsize=9)
