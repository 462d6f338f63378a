"""Figures that check a result: against the truth, the data, and other estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array, floats
from gpunfold.histograms.binning import Binning
from gpunfold.inference.results.intervals import interval
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.model.observation import Experiment
from gpunfold.presentation.fitted import data_errors
from gpunfold.presentation.plots.drawing.abscissa import Abscissa
from gpunfold.presentation.plots.drawing.canvas import Canvas, over
from gpunfold.presentation.plots.drawing.style import BLUE, GREY, RED, legend


def _estimate(spectrum: Spectrum) -> tuple[Array, Array, Array]:
    return spectrum.values, spectrum.lower, spectrum.upper


def closure(canvas: Canvas, findings: Mapping[str, Any], bins: Binning) -> Figure | None:
    return _closure(canvas, findings["closure"], bins, "Independent sample, unfolded")


def own_sample(canvas: Canvas, findings: Mapping[str, Any], bins: Binning) -> Figure | None:
    return _closure(canvas, findings["own_sample_closure"], bins, "Simulation's own reco, unfolded")


def _closure(
    canvas: Canvas, sample: Mapping[str, Any] | None, bins: Binning, label: str
) -> Figure | None:
    """Draw an unfolded sample against its truth, with the pulls below."""
    if sample is None:
        return None
    figure, (top, bottom) = canvas.figure(3, 1)
    x = canvas.abscissa(bins)
    values, lower, upper, truth = (
        x.shown(sample[key]) for key in ("values", "lower", "upper", "truth")
    )
    x.points(top, values, lower, upper, widths=True, label=label)
    x.steps(top, truth, color=BLUE, label="Its truth")
    canvas.scale_contents(top, values, truth)
    top.set_ylabel(x.contents_label)
    x.frame(top, labelled=False)
    legend(top, loc="upper right")
    _pull_panel(bottom, x, floats(sample["pulls"]))
    return figure


def _pull_panel(axes: Axes, x: Abscissa, pulls: Array) -> None:
    axes.axhspan(-1, 1, color=GREY, alpha=0.2, linewidth=0)
    axes.text(0.99, 0.95, "Band: ±1 σ", transform=axes.transAxes, ha="right", va="top", size=9)
    axes.stairs(pulls, x.edges, fill=True, color=BLUE)
    reach = max(3.2, 1.15 * np.abs(pulls).max())
    axes.set_ylim(-reach, reach)
    axes.set_ylabel("Pull", loc="center")
    x.frame(axes)


def refolding(canvas: Canvas, experiment: Experiment, result: Result) -> Figure:
    """Draw the data against the result folded back through the response, with the pulls below."""
    reco = experiment.measurement.reco_bins
    figure, (top, bottom) = canvas.figure(3, 1)
    x = canvas.abscissa(reco.inside, "Reconstructed")
    data, errors = experiment.data[~reco.outside], data_errors(experiment)[~reco.outside]
    if experiment.measurement.has_named_channels:
        sizes = {name: channel.n_reco for name, channel in experiment.measurement.channels.items()}
        x = canvas.parts_abscissa(sizes, "Reconstructed bins")
    refolded, fit = result.refolded[~reco.outside], result.goodness_of_fit
    x.points(top, x.shown(data), x.shown(data - errors), x.shown(data + errors), label="Data")
    label, agreement = "Refolded", result.internal.agreement
    if agreement is not None and not np.allclose(agreement.expected, result.refolded):
        x.steps(top, x.shown(refolded), color=GREY, label=label)
        label, refolded = "With all systematics fitted", agreement.expected[~reco.outside]
    x.steps(
        top, x.shown(refolded), color=RED, label=f"{label} (χ² = {fit.chi2:.1f} / {fit.ndf:.1f})"
    )
    canvas.scale_contents(top, x.shown(data), x.shown(refolded))
    top.set_ylabel(x.contents_label)
    x.frame(top, labelled=False)
    legend(top, loc="upper right")
    # The pulls of counts use the errors of the expectation, not those of the data.
    if experiment.observation.covariance is None:
        errors = np.sqrt(np.maximum(refolded, 1))
    elif (scaling := experiment.observation.scaling) is not None:
        errors = np.sqrt(scaling[~reco.outside].expected_variances(refolded, 1))
    _pull_panel(bottom, x, (data - refolded) / errors)
    return figure


def ml_comparison(canvas: Canvas, result: Result, ml: Result | str) -> Figure | None:
    """Draw the result beside the maximum-likelihood estimate, with their relative errors below.

    For a fair comparison, the result's errors leave out the systematics that `ml` lacks.
    """
    if isinstance(ml, str) or result.method == ml.method:
        return None
    figure, (top, bottom) = canvas.figure(1, 1)
    x = canvas.abscissa(result.internal.bins)
    shared = {*ml.sources, *source_names.LAST}
    by_source = result.uncertainties
    errors = np.sqrt(floats(sum(by_source[name] ** 2 for name in result.sources if name in shared)))
    x.points(top, *map(x.shown, _estimate(ml)), color=RED, label="Maximum likelihood")
    ends = interval(result.values, errors, result.level, result.internal.skew)
    label = "Its uncertainty"
    if not shared.issuperset(result.sources):
        label += ", without the systematics"
    x.steps(top, x.shown(result.values), color=BLUE, label=result.method)
    x.band(top, *map(x.shown, ends), color=BLUE, label=label)
    if ml.values.min() > 0:
        canvas.scale_contents(top, x.shown(ml.values), x.shown(result.values))
    top.set_ylabel(x.contents_label)
    x.frame(top, labelled=False)
    legend(top)
    for sizes, colour in ((ml.errors, RED), (errors, BLUE)):
        x.steps(bottom, over(sizes, np.abs(result.values)), color=colour)
    bottom.set_yscale("log")
    bottom.set_ylabel("Error / regularised value", fontsize=12)
    x.frame(bottom)
    return figure


def prediction(canvas: Canvas, result: Result, other: Spectrum | None) -> Figure | None:
    """Draw the result with `other`, the same Gaussian process evaluated on other bins."""
    if other is None:
        return None
    figure, (axes,) = canvas.figure()
    fitted, predicted = result.density(), other.density()
    fitted_x = canvas.abscissa(fitted.internal.bins)
    predicted_x = canvas.abscissa(predicted.internal.bins)
    fitted_x.points(axes, *_estimate(fitted), label="Unfolded")
    predicted_x.band(
        axes, predicted.lower, predicted.upper, color=BLUE, label="Uncertainty of the prediction"
    )
    predicted_x.steps(axes, predicted.values, color=BLUE, label="Predicted on other bins")
    canvas.scale_contents(axes, fitted.values, predicted.upper)
    axes.set_ylabel("Events / bin width")
    fitted_x.frame(axes)
    legend(axes, loc="upper right")
    return figure
