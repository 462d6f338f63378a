"""Figures of histograms: the inputs, the result, and what it is compared with."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpunfold.arrays import Array, Indices, floats
from gpunfold.histograms.binning import Binning
from gpunfold.inference.spectrum import Spectrum
from gpunfold.model.observation import Experiment
from gpunfold.model.rates import signal_in
from gpunfold.presentation.fitted import data_errors
from gpunfold.presentation.outcome import Outcome
from gpunfold.presentation.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    Abscissa,
    Canvas,
    legend,
    literal,
    over,
    ratio_frame,
    styles,
)

_MOST_SLICES = 36


def _data(experiment: Experiment) -> tuple[Array, Array]:
    """In-range data and their errors."""
    inside = ~experiment.measurement.channel.bins.outside
    return experiment.data[inside], data_errors(experiment)[inside]


def _known_truth(experiment: Experiment) -> tuple[str, Array] | None:
    """The generated truth, or else the simulated one scaled to the data."""
    measurement = experiment.measurement
    if experiment.generated is not None:
        return "Truth", experiment.generated
    if measurement.reference is None:
        return None
    signal = signal_in(
        measurement, experiment.observation.values, experiment.observation.covariance
    ).sum()
    scale = signal / (measurement.response.folding @ measurement.reference).sum()
    return "Simulation (scaled)", measurement.reference * (scale if scale > 0 else 1)


def ingredients(canvas: Canvas, outcome: Outcome) -> Figure | None:
    """Truth, expected and observed histograms."""
    experiment, measurement = outcome.experiment, outcome.experiment.measurement
    if measurement.channel.parts:  # each has a figure of its own
        return None
    figure, (axes,) = canvas.figure()
    reco = canvas.abscissa(measurement.channel.bins.inside)
    truth, inside = canvas.abscissa(outcome.result.internal.bins), ~measurement.channel.bins.outside
    overlay = (
        measurement.truth.n_axes == 1
        and measurement.channel.bins.n_axes == 1
        and truth.label == reco.label
    )
    overlay = overlay and truth.edges[0] < reco.edges[-1] and reco.edges[0] < truth.edges[-1]
    alike = np.allclose([*np.diff(truth.edges), *np.diff(reco.edges)], np.diff(reco.edges)[0], 1e-3)
    widths = np.diff(reco.edges) if overlay and not alike else reco.widths
    divisor = 1 if widths is None else widths
    data, errors = (values / divisor for values in _data(experiment))
    series = [data]
    reco.points(axes, data, data - errors, data + errors, label="Observed n")
    if (known := _known_truth(experiment)) is not None:
        name, values = known
        series.append(measurement.fold(values)[inside] / divisor)
        reco.steps(axes, series[-1], color=RED, label="Expected ν")
        if overlay:
            series.append(
                values[~measurement.truth.outside] / (1 if alike else np.diff(truth.edges))
            )
            truth.steps(axes, series[-1], color=BLUE, linestyle="--", label=f"{name} μ")
    if measurement.channel.background.any():
        background = measurement.channel.background[inside] / divisor
        reco.band(axes, 0 * background, background, color=ORANGE, label="Background")
    reco.frame(axes)
    if overlay:
        axes.set_xlim(
            min(truth.edges[0], reco.edges[0]) if truth.log == reco.log else None,
            max(truth.edges[-1], reco.edges[-1]),
        )
    axes.set_ylabel("Events" if widths is None else "Events / bin width")
    canvas.scale_contents(axes, *series)
    legend(axes, loc="upper right")
    return figure


def _with_ratio(
    canvas: Canvas,
    bins: Binning,
    estimate: Mapping[str, Any],
    curves: Mapping[str, Array],
    label: str | None = None,
) -> Figure:
    """An estimate and curves, over their ratio to it. With a `label`, all are shown as they are."""
    if bins.n_axes > 1:
        return _in_slices(canvas, bins, estimate, curves, label)
    figure, (top, bottom) = canvas.figure(3, 1)
    x = canvas.abscissa(bins)
    shown = x.shown if label is None else floats
    values, lower, upper = (shown(estimate[name]) for name in ("values", "lower", "upper"))
    x.points(top, values, lower, upper, label="Unfolded")
    ratios = [over(lower, values), over(upper, values)]
    x.band(bottom, *np.nan_to_num(ratios, nan=1), color=GREY)
    for (name, curve), style in zip(curves.items(), styles(), strict=False):
        x.steps(top, shown(curve), label=name, **style)
        ratios.append(over(shown(curve), values))
        x.steps(bottom, ratios[-1], **style)
    canvas.scale_contents(
        top, values, np.minimum(upper, 3 * np.abs(values).max()), *map(shown, curves.values())
    )
    top.set_ylabel(label or x.contents_label)
    x.frame(top, labelled=False)
    x.frame(bottom)
    ratio_frame(bottom, "Ratio to\nunfolded", *ratios)
    legend(top, loc="upper right")
    return figure


def _slices(bins: Binning) -> tuple[int, list[Indices]]:
    """The axis that gives the fewest slices, and the bins of each."""
    axis = min(reversed(range(bins.n_axes)), key=lambda a: len(bins.lines(a)))
    lines = bins.lines(axis)
    return axis, lines[:: math.ceil(len(lines) / _MOST_SLICES)]


def _in_slices(
    canvas: Canvas,
    bins: Binning,
    estimate: Mapping[str, Any],
    curves: Mapping[str, Array],
    label: str | None,
) -> Figure:
    axis, lines = _slices(bins)
    columns = math.ceil(math.sqrt(len(lines)))
    rows = math.ceil(len(lines) / columns)
    width, height = 1 + 3.4 * columns, 1.2 + 2.9 * rows
    figure = Figure(figsize=(width, height))
    margins = {
        "left": 1.1 / width,
        "right": 1 - 0.25 / width,
        "bottom": 0.75 / height,
        "top": 1 - 0.65 / height,
    }
    grid = figure.add_gridspec(rows, columns, wspace=0.25, hspace=0.35, **margins)
    divisor = bins.volumes if label is None else np.ones(len(bins))
    for index, line in enumerate(lines):
        panel = figure.add_subplot(grid[divmod(index, columns)])
        edges = Binning.from_boxes(bins.low[line][:, [axis]], bins.high[line][:, [axis]])
        x = canvas.abscissa(edges, axis=axis)
        values, lower, upper = (
            floats(estimate[n])[line] / divisor[line] for n in ("values", "lower", "upper")
        )
        x.points(panel, values, lower, upper, label="Unfolded")
        others = [curve[line] / divisor[line] for curve in curves.values()]
        for name, curve, style in zip(curves, others, styles(), strict=False):
            x.steps(panel, curve, label=name, **style)
        canvas.scale_contents(panel, values, *others)
        x.frame(panel)
        panel.set_xlabel(x.label if index + columns >= len(lines) else "")
        ranges = [
            f"{bins.low[line[0], a]:g} ≤ {canvas.labels[a]} < {bins.high[line[0], a]:g}"
            for a in range(bins.n_axes)
            if a != axis
        ]
        panel.set_title(", ".join(ranges), fontsize=10, loc="right")
        if index == 0:
            legend(panel, fontsize=9)
    figure.supylabel(label or "Events / bin size", fontsize=14, x=0.1 / width)
    canvas.head(figure)
    return figure


def _estimate(spectrum: Spectrum) -> dict[str, Array]:
    return {"values": spectrum.values, "lower": spectrum.lower, "upper": spectrum.upper}


def unfolded(canvas: Canvas, outcome: Outcome) -> Figure:
    known, inside = _known_truth(outcome.experiment), ~outcome.experiment.measurement.truth.outside
    curves = {} if known is None else {known[0]: known[1][inside]}
    return _with_ratio(canvas, outcome.result.internal.bins, _estimate(outcome.result), curves)


def published(canvas: Canvas, outcome: Outcome) -> Figure | None:
    theory, quantity = outcome.summary["theory"], outcome.quantity
    if not theory and not quantity.internal.per_width:
        return None
    curves = {
        f"{literal(name, 30)} (p = {test['p_value']:.2g})": floats(test["values"])
        for name, test in theory.items()
    }
    label = literal(outcome.naming.label, 42)
    return _with_ratio(canvas, quantity.internal.bins, _estimate(quantity), curves, label)


def closure(canvas: Canvas, outcome: Outcome) -> Figure | None:
    sample = outcome.validation["closure"]
    if sample is None:
        return None
    figure, (top, bottom) = canvas.figure(3, 1)
    x = canvas.abscissa(outcome.result.internal.bins)
    values, lower, upper, truth = (
        x.shown(sample[n]) for n in ("values", "lower", "upper", "truth")
    )
    x.points(top, values, lower, upper, label="Independent sample, unfolded")
    x.steps(top, truth, color=BLUE, label="Its truth")
    canvas.scale_contents(top, values, truth)
    top.set_ylabel(x.contents_label)
    x.frame(top, labelled=False)
    legend(top, loc="upper right")
    _pull_panel(bottom, x, floats(sample["pulls"]))
    return figure


def _pull_panel(axes: Any, x: Any, pulls: Array) -> None:
    axes.axhspan(-1, 1, color=GREY, alpha=0.2, linewidth=0)
    axes.stairs(pulls, x.edges, fill=True, color=BLUE)
    reach = max(3.2, 1.15 * np.abs(pulls).max())
    axes.set_ylim(-reach, reach)
    axes.set_ylabel("Pull", loc="center")
    x.frame(axes)


def refolding(canvas: Canvas, outcome: Outcome) -> Figure:
    reco = outcome.experiment.measurement.channel.bins
    figure, (top, bottom) = canvas.figure(3, 1)
    x, (data, errors) = canvas.abscissa(reco.inside, "Reconstructed"), _data(outcome.experiment)
    if rows := outcome.experiment.measurement.channel.rows:
        sizes = {name: own.stop - own.start for name, own in rows.items()}
        x = Abscissa.of_parts(sizes, "Reconstructed bin")
    refolded, fit = outcome.result.refolded[~reco.outside], outcome.result.goodness_of_fit
    x.points(top, x.shown(data), x.shown(data - errors), x.shown(data + errors), label="Data")
    label = f"Refolded (χ² = {fit.chi2:.1f} / {fit.ndf:.1f})"
    x.steps(top, x.shown(refolded), color=RED, label=label)
    canvas.scale_contents(top, x.shown(data), x.shown(refolded))
    top.set_ylabel(x.contents_label)
    x.frame(top, labelled=False)
    legend(top, loc="upper right")
    if outcome.experiment.observation.covariance is None:
        errors = np.sqrt(np.maximum(refolded, 1))
    elif (scaling := outcome.experiment.observation.scaling) is not None:
        errors = np.sqrt(scaling[~reco.outside].expected_variances(refolded, 1))
    _pull_panel(bottom, x, (data - refolded) / errors)
    return figure


def ml_comparison(canvas: Canvas, outcome: Outcome) -> Figure | None:
    ml, result = outcome.ml_fit, outcome.result
    if isinstance(ml, str) or result.method == ml.method:
        return None
    figure, (top, bottom) = canvas.figure(1, 1)
    x = canvas.abscissa(result.internal.bins)
    x.points(top, *map(x.shown, _estimate(ml).values()), color=RED, label="Maximum likelihood")
    x.band(top, x.shown(result.lower), x.shown(result.upper), color=BLUE)
    x.steps(top, x.shown(result.values), color=BLUE, label=result.method)
    if ml.values.min() > 0:
        canvas.scale_contents(top, x.shown(ml.values), x.shown(result.values))
    top.set_ylabel(x.contents_label)
    x.frame(top, labelled=False)
    legend(top)
    for spectrum, colour in ((ml, RED), (result, BLUE)):
        x.steps(bottom, over(spectrum.errors, np.abs(result.values)), color=colour)
    bottom.set_yscale("log")
    bottom.set_ylabel("Error / regularised value", fontsize=12)
    x.frame(bottom)
    return figure


def prediction(canvas: Canvas, outcome: Outcome) -> Figure | None:
    if outcome.prediction is None:
        return None
    figure, (axes,) = canvas.figure()
    fitted, predicted = outcome.result.density(), outcome.prediction.density()
    old, new = canvas.abscissa(fitted.internal.bins), canvas.abscissa(predicted.internal.bins)
    old.points(axes, *_estimate(fitted).values(), label="Unfolded")
    new.band(axes, predicted.lower, predicted.upper, color=BLUE)
    new.steps(axes, predicted.values, color=BLUE, label="Predicted on other bins")
    canvas.scale_contents(axes, fitted.values, predicted.upper)
    axes.set_ylabel("Events / bin width")
    old.frame(axes)
    legend(axes, loc="upper right")
    return figure
