"""Figures of the fitted model: each channel before and after the fit, and its parameters."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array, Indices, floats
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.model.observation import Experiment
from gpunfold.presentation.fitted import Ranked, Stage, before_and_after, data_errors, ranked
from gpunfold.presentation.labels import with_error
from gpunfold.presentation.plots.drawing.abscissa import Abscissa
from gpunfold.presentation.plots.drawing.canvas import Canvas, over, ratio_frame
from gpunfold.presentation.plots.drawing.style import BLUE, COLOURS, GREY, RED, legend

# More layers in a stack, or more bars in the ranking, would be hard to read.
_MOST_BACKGROUNDS = 5
_MOST_RANKED = 25
# Blue is kept for the signal, and grey for the joined backgrounds.
_BACKGROUND_COLOURS = (*COLOURS[2:4], *COLOURS[5:], RED)
# The style of the band of the model's uncertainty.
_HATCHED: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": "black",
    "hatch": "////",
    "alpha": 0.45,
}


def _stack(stage: Stage, rows: Indices) -> dict[str, Array]:
    """Return the backgrounds in these reco bins, smallest first. Too many are joined as "Other"."""
    parts = {name: values[rows] for name, values in stage.backgrounds.items() if values[rows].any()}
    order = sorted(parts, key=lambda name: parts[name].sum())
    layers = {}
    if len(order) > _MOST_BACKGROUNDS:
        n_joined = len(order) - _MOST_BACKGROUNDS + 1
        layers[f"Other ({n_joined})"] = floats(sum(parts[name] for name in order[:n_joined]))
        order = order[n_joined:]
    return layers | {name: parts[name] for name in order}


def _draw_model(
    canvas: Canvas, axes: Axes, x: Abscissa, stage: Stage, rows: Indices, colours: dict[str, str]
) -> None:
    """Stack the backgrounds and the signal, with the uncertainty of their sum as a band."""
    bottom, expected = np.zeros(len(x.centres)), x.shown(stage.expected[rows])
    for name, values in _stack(stage, rows).items():
        top = bottom + x.shown(values)
        x.band(
            axes, bottom, top, color=colours.get(name, GREY), alpha=0.8, label=canvas.name(name, 18)
        )
        bottom = top
    if stage.signal[rows].any():
        x.band(axes, bottom, expected, color=BLUE, alpha=0.45, label=stage.signal_label)
    errors = x.shown(stage.errors[rows])
    x.band(axes, expected - errors, expected + errors, label="Model uncertainty", **_HATCHED)


def _draw_ratio(axes: Axes, x: Abscissa, points: list[Array], stage: Stage, rows: Indices) -> None:
    """Draw data / model. `points` are the data and the lower and upper ends of their bars."""
    expected = stage.expected[rows]
    reach = np.nan_to_num(over(stage.errors[rows], expected))
    ratios = [over(part, expected) for part in points]
    x.band(axes, 1 - reach, 1 + reach, **_HATCHED)
    x.points(axes, *ratios)
    ratio_frame(axes, "Data / model", *ratios, 1 + reach)
    x.frame(axes)


def channel(canvas: Canvas, experiment: Experiment, result: Result, index: int) -> Figure | None:
    """Draw the data of channel number `index` against the model, before and after the fit."""
    measurement = experiment.measurement
    stages = before_and_after(experiment, result)
    if not stages or not (measurement.has_named_channels or result.nuisances or result.rates):
        return None
    name = list(measurement.channels)[index]
    bins = measurement.channels[name].bins
    rows = np.arange(measurement.n_reco)[measurement.rows[name]][~bins.outside]
    x = canvas.reco_abscissa(bins.inside, result.internal.bins)
    data, errors = experiment.data[rows], data_errors(experiment)[rows]
    points = [data, data - errors, data + errors]
    # Both stages get the same vertical range.
    in_view = [
        x.shown(data + errors),
        *(x.shown(stage.expected[rows]) for stage in stages.values()),
    ]
    colours = dict(zip(measurement.backgrounds, itertools.cycle(_BACKGROUND_COLOURS), strict=False))

    figure, panels = canvas.figure(3, 1, columns=2, size=(12, 6), above=0.72)
    for (when, stage), top, bottom in zip(stages.items(), panels[:2], panels[2:], strict=True):
        _draw_model(canvas, top, x, stage, rows, colours)
        x.points(top, *map(x.shown, points), label="Data")
        canvas.scale_contents(top, *in_view, headroom=0.45)
        if top.get_yscale() == "log":  # show at least two decades
            low, high = top.get_ylim()
            top.set_ylim(min(low, high / 100), high)
        title = when.capitalize()
        if measurement.has_named_channels:
            title = f"{canvas.part_name(name, 40)}: {when}"
        top.set_title(title, fontsize=13, loc="left")
        top.set_ylabel(x.contents_label)
        x.frame(top, labelled=False)
        legend(top, loc="upper right", ncols=2, fontsize=10)
        _draw_ratio(bottom, x, points, stage, rows)
    return figure


def ranking(canvas: Canvas, result: Result, quantity: Spectrum) -> Figure | None:
    """Draw the largest impacts of the user's sources, beside their pulls and constraints."""
    entries = [
        entry for entry in ranked(result, quantity) if entry.name not in source_names.BUILT_IN
    ]
    if not (result.nuisances or result.rates or len(entries) > 1):
        return None
    shown = entries[:_MOST_RANKED]
    places = np.arange(len(shown))
    size = (9, 2.1 + 0.3 * max(len(shown), 4))
    figure, (bars, pulls) = canvas.figure(columns=2, size=size, above=0.9, left=2.25, spacing=0.08)
    colours = [RED if entry.name in result.rates else BLUE for entry in shown]
    bars.barh(places, [100 * entry.impact for entry in shown], color=colours, alpha=0.6)
    bars.set_xlabel("Impact, rms over the bins [%]", fontsize=12)
    if len(entries) > len(shown):
        bars.set_title(f"The largest {len(shown)} of {len(entries)}", fontsize=11, loc="left")
    _draw_pulls(pulls, result, shown)
    for axes, labels in ((bars, [canvas.name(entry.name, 24) for entry in shown]), (pulls, [])):
        axes.set_ylim(len(shown) - 0.4, -0.6)
        axes.set_yticks(places if labels else [], labels, fontsize=11)
        axes.set_yticks([], minor=True)
    return figure


def _draw_pulls(axes: Axes, result: Result, entries: list[Ranked]) -> None:
    """Draw a row for each source: its pull, its free rate, or that it is outside the fit."""
    axes.set_title("Bands: ±1 σ and ±2 σ of the prior", fontsize=11, loc="right")
    for sigmas, alpha in ((2, 0.12), (1, 0.2)):
        axes.axvspan(-sigmas, sigmas, color=GREY, alpha=alpha, linewidth=0)
    for place, entry in enumerate(entries):
        if (pull := result.nuisances.get(entry.name)) is not None:
            axes.errorbar(
                pull.pull, place, xerr=pull.constraint, fmt="o", color="black", markersize=5
            )
        elif (rate := result.rates.get(entry.name)) is not None:
            text = f"free: {with_error(rate.value, rate.error)}"
            axes.text(0, place, text, ha="center", va="center", color=RED, fontsize=11)
        else:
            axes.text(
                0, place, "outside the fit", ha="center", va="center", color=GREY, fontsize=10
            )
    ends = [abs(fitted.pull) + fitted.constraint + 0.2 for fitted in result.nuisances.values()]
    reach = max([2.6, *ends])
    axes.set_xlim(-reach, reach)
    axes.set_xlabel("Pull and constraint [prior σ]", fontsize=12)
