"""Figures of matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array, correlation
from gpunfold.histograms.binning import Binning
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY
from gpunfold.presentation.plots.drawing.abscissa import Abscissa, plain_log_ticks
from gpunfold.presentation.plots.drawing.canvas import Canvas
from gpunfold.presentation.plots.drawing.style import GREY


def _map(
    canvas: Canvas, x: Abscissa, y: Abscissa, matrix: Array, label: str, **colours: Any
) -> Figure:
    """Draw `matrix[y, x]` in colours, with `label` on the colour bar."""
    figure, (axes,) = canvas.figure()
    mesh = axes.pcolormesh(x.edges, y.edges, matrix, rasterized=True, **colours)
    figure.colorbar(mesh, ax=axes, pad=0.02, fraction=0.14, aspect=25).set_label(label)
    x.frame(axes)
    if y.log:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, y.edges[0], y.edges[-1])
    if y.names:
        y.name_ticks(axes.yaxis)
        for name in axes.get_yticklabels():
            name.set(rotation=90, va="center", fontsize=10 if len(y.names) < 6 else 6.5)
        axes.hlines(y.dividers, x.edges[0], x.edges[-1], color=GREY, linewidth=0.8)
    axes.set_ylabel(y.label, fontsize=12 if y.names else rcParams["axes.labelsize"])
    return figure


def response(canvas: Canvas, measurement: Measurement) -> Figure:
    """Draw the response between the in-range bins. Control regions are left out."""
    truth, reco = measurement.truth, measurement.reco_bins
    matrix = measurement.response_matrix[np.ix_(~reco.outside, ~truth.outside)]
    x = canvas.abscissa(truth.inside, "True")
    y = canvas.abscissa(reco.inside, "Reconstructed")
    if measurement.has_named_channels:
        blocks = {
            name: matrix[rows] for name, rows in measurement.rows.items() if matrix[rows].any()
        }
        sizes = {name: len(block) for name, block in blocks.items()}
        y = canvas.parts_abscissa(sizes, "Reconstructed bins")
        matrix = np.vstack(list(blocks.values()))
    label = "Probability" if matrix.max() < IMPOSSIBLE_EFFICIENCY else "Response"
    return _map(canvas, x, y, np.where(matrix == 0, np.nan, matrix), label, cmap="viridis")


def correlation_map(canvas: Canvas, spectrum: Spectrum, parts: Mapping[str, Binning]) -> Figure:
    x = canvas.joint_abscissa(spectrum.internal.bins, parts)
    matrix = correlation(spectrum.covariance)
    return _map(canvas, x, x, matrix, "Correlation", cmap="RdBu_r", vmin=-1, vmax=1)


def resolution(canvas: Canvas, result: Result) -> Figure:
    """Draw how the result follows a change of the truth.

    If all values are positive, the changes are relative, which keeps them comparable across a steep
    spectrum.
    """
    matrix, label = result.resolution, "∂ unfolded / ∂ true"
    if (result.values > 0).all():
        matrix = matrix * result.values / result.values[:, None]
        label = "∂ ln unfolded / ∂ ln true"
    reach = min(np.abs(matrix).max(), 1.0) or 1.0
    x, y = (canvas.abscissa(result.internal.bins, side) for side in ("True", "Unfolded"))
    return _map(canvas, x, y, matrix, label, cmap="RdBu_r", vmin=-reach, vmax=reach)
