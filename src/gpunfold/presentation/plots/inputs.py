"""Figures of what goes into a fit: the data beside the simulation, and the quality of the bins."""

import numpy as np
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment
from gpunfold.presentation.fitted import data_errors
from gpunfold.presentation.plots.drawing.canvas import Canvas, over, ratio_frame
from gpunfold.presentation.plots.drawing.style import BLUE, ORANGE, RED, legend, styles
from gpunfold.system.rates import signal_in
from gpunfold.validation.diagnostics import diagnose

_MOST_CHANNELS = 8


def known_truth(experiment: Experiment) -> tuple[str, Array] | None:
    """The generated truth, or else the simulated one scaled to the data."""
    measurement = experiment.measurement
    if experiment.generated is not None:
        return "Truth", experiment.generated
    if measurement.reference is None:
        return None
    observation = experiment.observation
    signal = signal_in(measurement, observation.values, observation.covariance).sum()
    scale = signal / (measurement.folding @ measurement.reference).sum()
    return "Simulation (scaled)", measurement.reference * (scale if scale > 0 else 1)


def known_curves(experiment: Experiment) -> dict[str, Array]:
    """Return the `known_truth` on the reported bins, by its label, if there is one."""
    if (known := known_truth(experiment)) is None:
        return {}
    label, values = known
    return {label: values[~experiment.measurement.truth.outside]}


def ingredients(canvas: Canvas, experiment: Experiment) -> Figure | None:
    """The data, what the truth or the simulation leads one to expect, and their ratio."""
    measurement, known = experiment.measurement, known_truth(experiment)
    if measurement.has_named_channels:  # each has a figure of its own
        return None
    figure, (top, *below) = canvas.figure(*([1] if known is None else [3, 1]))
    bins, inside = measurement.reco_bins.inside, ~measurement.reco_bins.outside
    reco, truth = canvas.abscissa(bins), canvas.abscissa(measurement.reported)
    overlay = measurement.truth.n_axes == bins.n_axes == 1 and not (reco.names or truth.names)
    overlay = overlay and truth.edges[0] < reco.edges[-1] and reco.edges[0] < truth.edges[-1]
    alike = np.allclose([*np.diff(truth.edges), *np.diff(reco.edges)], np.diff(reco.edges)[0], 1e-3)
    widths = np.diff(reco.edges) if overlay and not alike else reco.widths
    divisor = 1 if widths is None else widths
    data, errors = (own[inside] / divisor for own in (experiment.data, data_errors(experiment)))
    series, ends = [data], (data, data - errors, data + errors)
    reco.points(top, *ends, widths=True, label="Data")
    if known is not None:
        name, values = known
        series.append(expected := measurement.fold(values)[inside] / divisor)
        reco.steps(top, expected, color=RED, label=f"{name}, folded")
        ratios = [over(own, expected) for own in ends]
        reco.points(below[0], *ratios, widths=True)
        ratio_frame(below[0], "Data /\nexpected", *ratios)
        if overlay:
            series.append(
                values[~measurement.truth.outside] / (1 if alike else np.diff(truth.edges))
            )
            truth.steps(top, series[-1], color=BLUE, linestyle="--", label=name)
    if measurement.background.any():
        background = measurement.background[inside] / divisor
        reco.band(top, 0 * background, background, color=ORANGE, label="Background")
    for axes in (top, *below):
        reco.frame(axes, labelled=axes is (top, *below)[-1])
        if overlay and truth.log == reco.log:
            axes.set_xlim(min(truth.edges[0], reco.edges[0]), max(truth.edges[-1], reco.edges[-1]))
    top.set_ylabel("Events" if widths is None else "Events / bin width")
    canvas.scale_contents(top, *series, headroom=0.4)
    legend(top, loc="upper right")
    return figure


def bin_quality(canvas: Canvas, measurement: Measurement) -> Figure:
    """Efficiency, purity and stability, for each channel that has a signal."""
    parts = {name: measurement.alone(name) for name in measurement.channels}
    found = {name: diagnose(own) for name, own in parts.items() if own.has_signal}
    if len(found) > _MOST_CHANNELS:
        found = {"All channels": diagnose(measurement)}
    keys = [
        key
        for key in ("efficiency", "purity", "stability")
        if any(getattr(own, key) is not None for own in found.values())
    ]
    figure, panels = canvas.figure(*[1] * len(keys))
    x = canvas.abscissa(measurement.reported, "True")
    for axes, key in zip(panels, keys, strict=True):
        highest = 0.0
        for (name, own), style in zip(found.items(), styles(), strict=False):
            if (values := getattr(own, key)) is not None:
                x.steps(axes, values, label=canvas.part_name(name, 16), **style)
                highest = max(highest, values.max())
        # A low efficiency, or one with units, has a scale of its own.
        top = 1.0 if key != "efficiency" or 0.4 < highest <= 1 else highest
        axes.set_ylim(0, (1.4 if axes is panels[0] and any(found) else 1.12) * top)
        axes.set_ylabel(key.capitalize(), loc="center")
        x.frame(axes, labelled=axes is panels[-1])
    if any(found):
        legend(panels[0], loc="upper center", ncols=4, fontsize=10)
    return figure
