"""Figures of what goes into a fit: the data beside the simulation, and the quality of the bins."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment
from gpunfold.presentation.fitted import data_errors
from gpunfold.presentation.plots.drawing.abscissa import Abscissa
from gpunfold.presentation.plots.drawing.canvas import WIDTH_TOLERANCE, Canvas, over, ratio_frame
from gpunfold.presentation.plots.drawing.style import BLUE, ORANGE, RED, legend, styles
from gpunfold.system.rates import signal_in
from gpunfold.validation.diagnostics import Diagnostics, diagnose

# There are eight colours. More channels than that are drawn as one.
_MOST_CHANNELS = 8


def known_truth(experiment: Experiment) -> tuple[str, Array] | None:
    """Return a label and the generated truth, or else the simulated one scaled to the data."""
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
    """Draw the data, what the truth or the simulation leads one to expect, and their ratio."""
    measurement, known = experiment.measurement, known_truth(experiment)
    if measurement.has_named_channels:  # each has a figure of its own
        return None
    figure, panels = canvas.figure(1) if known is None else canvas.figure(3, 1)
    top = panels[0]
    inside = ~measurement.reco_bins.outside
    reco = canvas.abscissa(measurement.reco_bins.inside)
    truth = canvas.abscissa(measurement.reported)
    overlay = _can_overlay(measurement, reco, truth)
    reco_widths, truth_widths = _widths(reco, truth, overlay)
    divisor = 1 if reco_widths is None else reco_widths

    data = experiment.data[inside] / divisor
    errors = data_errors(experiment)[inside] / divisor
    points = (data, data - errors, data + errors)
    reco.points(top, *points, widths=True, label="Data")
    series = [data]
    if known is not None:
        name, values = known
        expected = measurement.fold(values)[inside] / divisor
        series.append(expected)
        reco.steps(top, expected, color=RED, label=f"{name}, folded")
        ratios = [over(part, expected) for part in points]
        reco.points(panels[1], *ratios, widths=True)
        ratio_frame(panels[1], "Data /\nexpected", *ratios)
        if overlay:
            contents = values[~measurement.truth.outside] / truth_widths
            series.append(contents)
            truth.steps(top, contents, color=BLUE, linestyle="--", label=name)
    if measurement.background.any():
        background = measurement.background[inside] / divisor
        reco.band(top, 0 * background, background, color=ORANGE, label="Background")

    _frame_panels(panels, reco, truth, overlay)
    top.set_ylabel("Events" if reco_widths is None else "Events / bin width")
    canvas.scale_contents(top, *series, headroom=0.4)
    legend(top, loc="upper right")
    return figure


def _can_overlay(measurement: Measurement, reco: Abscissa, truth: Abscissa) -> bool:
    """Return whether the truth can be drawn over the data: both on one axis, and overlapping."""
    if measurement.truth.n_axes > 1 or measurement.reco_bins.n_axes > 1:
        return False
    if reco.names or truth.names:
        return False
    return bool(truth.edges[0] < reco.edges[-1] and reco.edges[0] < truth.edges[-1])


def _widths(reco: Abscissa, truth: Abscissa, overlay: bool) -> tuple[Array | None, Array | float]:
    """Return what the reco contents (None for nothing) and the truth's are divided by for display.

    Overlaid histograms are both shown per unit width, unless all their bins are equally wide.
    """
    reco_widths, truth_widths = np.diff(reco.edges), np.diff(truth.edges)
    alike = np.allclose([*truth_widths, *reco_widths], reco_widths[0], WIDTH_TOLERANCE)
    if overlay and not alike:
        return reco_widths, truth_widths
    return reco.widths, 1


def _frame_panels(panels: list[Axes], reco: Abscissa, truth: Abscissa, overlay: bool) -> None:
    """Give each panel the reco axis, widened to take in an overlaid truth."""
    for axes in panels:
        reco.frame(axes, labelled=axes is panels[-1])
        if overlay and truth.log == reco.log:
            axes.set_xlim(min(truth.edges[0], reco.edges[0]), max(truth.edges[-1], reco.edges[-1]))


def _diagnose_channels(measurement: Measurement) -> dict[str, Diagnostics]:
    """Return the diagnostics of each channel that has a signal, or of all together if many."""
    channels = {name: measurement.alone(name) for name in measurement.channels}
    by_channel = {name: diagnose(alone) for name, alone in channels.items() if alone.has_signal}
    if len(by_channel) > _MOST_CHANNELS:
        return {"All channels": diagnose(measurement)}
    return by_channel


def bin_quality(canvas: Canvas, measurement: Measurement) -> Figure:
    """Draw the efficiency, the purity and the stability of each channel that has a signal."""
    by_channel = _diagnose_channels(measurement)
    has_legend = any(name != "" for name in by_channel)
    keys = [
        key
        for key in ("efficiency", "purity", "stability")
        if any(getattr(diagnostics, key) is not None for diagnostics in by_channel.values())
    ]
    figure, panels = canvas.figure(*[1] * len(keys))
    x = canvas.abscissa(measurement.reported, "True")
    for axes, key in zip(panels, keys, strict=True):
        highest = 0.0
        for (name, diagnostics), style in zip(by_channel.items(), styles(), strict=False):
            if (values := getattr(diagnostics, key)) is not None:
                x.steps(axes, values, label=canvas.part_name(name, 16), **style)
                highest = max(highest, values.max())
        # A low efficiency, or one with units, has a scale of its own.
        top = 1.0 if key != "efficiency" or 0.4 < highest <= 1 else highest
        headroom = 1.4 if has_legend and axes is panels[0] else 1.12
        axes.set_ylim(0, headroom * top)
        axes.set_ylabel(key.capitalize(), loc="center")
        x.frame(axes, labelled=axes is panels[-1])
    if has_legend:
        legend(panels[0], loc="upper center", ncols=4, fontsize=10)
    return figure
