"""Figures of the fitted model: each channel before and after the fit, and its parameters."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array, floats
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.model.observation import Experiment
from gpunfold.presentation.fitted import Stage, before_and_after, data_errors, ranked
from gpunfold.presentation.labels import with_error
from gpunfold.presentation.plots.drawing.abscissa import Abscissa
from gpunfold.presentation.plots.drawing.canvas import Canvas, over, ratio_frame
from gpunfold.presentation.plots.drawing.style import BLUE, COLOURS, GREY, RED, legend

_MOST_BACKGROUNDS, _MOST_RANKED = 5, 25
_HATCHED: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": "black",
    "hatch": "////",
    "alpha": 0.45,
}


def _stack(stage: Stage, rows: Any) -> dict[str, Array]:
    """From the bottom up. The smallest backgrounds are joined."""
    parts = {n: values[rows] for n, values in stage.backgrounds.items() if values[rows].any()}
    order = sorted(parts, key=lambda name: parts[name].sum())
    small = order[: 1 - _MOST_BACKGROUNDS] if len(order) > _MOST_BACKGROUNDS else []
    joined = {f"Other ({len(small)})": floats(sum(parts[name] for name in small))} if small else {}
    return joined | {name: parts[name] for name in order if name not in small}


def _panel(
    canvas: Canvas, axes: Any, x: Abscissa, stage: Stage, rows: Any, colours: dict[str, str]
) -> None:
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


def channel(canvas: Canvas, experiment: Experiment, result: Result, index: int) -> Figure | None:
    """The data against the model, before and after the fit."""
    whole = experiment.measurement
    stages = before_and_after(experiment, result)
    if not stages or not (whole.has_named_channels or result.nuisances or result.rates):
        return None
    channel_name = list(whole.channels)[index]
    span, bins = whole.rows[channel_name], whole.channels[channel_name].bins
    rows, x = (
        np.arange(whole.n_reco)[span][~bins.outside],
        canvas.reco_abscissa(bins.inside, result.internal.bins),
    )
    data, errors = experiment.data[rows], data_errors(experiment)[rows]
    figure, panels = canvas.figure(3, 1, columns=2, size=(12, 6), above=0.72)
    colours = dict(
        zip(
            whole.backgrounds,
            (COLOURS[2:4] + COLOURS[5:] + (RED,)) * len(whole.backgrounds),
            strict=False,
        )
    )
    name = f"{canvas.part_name(channel_name, 40)}: " if whole.has_named_channels else ""
    for (title, stage), (top, bottom) in zip(
        stages.items(), (panels[0::2], panels[1::2]), strict=True
    ):
        _panel(canvas, top, x, stage, rows, colours)
        x.points(top, *(x.shown(data + sign * errors) for sign in (0, -1, 1)), label="Data")
        shown = [
            x.shown(own) for own in (data + errors, *(s.expected[rows] for s in stages.values()))
        ]
        canvas.scale_contents(top, *shown, headroom=0.45)
        if top.get_yscale() == "log":
            low, high = top.get_ylim()
            top.set_ylim(min(low, high / 100), high)
        top.set_title(name + title if name else title.capitalize(), fontsize=13, loc="left")
        top.set_ylabel(x.contents_label)
        x.frame(top, labelled=False)
        legend(top, loc="upper right", ncols=2, fontsize=10)
        expected = stage.expected[rows]
        reach = np.nan_to_num(over(stage.errors[rows], expected))
        ratios = [over(data + sign * errors, expected) for sign in (0, -1, 1)]
        x.band(bottom, 1 - reach, 1 + reach, **_HATCHED)
        x.points(bottom, *ratios)
        ratio_frame(bottom, "Data / model", *ratios, 1 + reach)
        x.frame(bottom)
    return figure


def ranking(canvas: Canvas, result: Result, quantity: Spectrum) -> Figure | None:
    """The largest impacts, beside the pulls and constraints of those that were fitted."""
    entries = [e for e in ranked(result, quantity) if e.name not in source_names.OWN]
    if not (result.nuisances or result.rates or len(entries) > 1):
        return None
    shown, places = entries[:_MOST_RANKED], np.arange(min(len(entries), _MOST_RANKED))
    height = 2.1 + 0.3 * max(len(shown), 4)
    layout: dict[str, Any] = {"size": (9, height), "above": 0.9, "left": 2.25, "spacing": 0.08}
    figure, (bars, pulls) = canvas.figure(columns=2, **layout)
    sizes = [100 * entry.impact for entry in shown]
    bars.barh(
        places, sizes, color=[RED if e.name in result.rates else BLUE for e in shown], alpha=0.6
    )
    bars.set_xlabel("Impact, rms over the bins [%]", fontsize=12)
    pulls.set_title("Bands: ±1 σ and ±2 σ of the prior", fontsize=11, loc="right")
    if len(entries) > len(shown):
        bars.set_title(f"The largest {len(shown)} of {len(entries)}", fontsize=11, loc="left")
    for sigmas, alpha in ((2, 0.12), (1, 0.2)):
        pulls.axvspan(-sigmas, sigmas, color=GREY, alpha=alpha, linewidth=0)
    reach = max([2.6, *(abs(p.pull) + p.constraint + 0.2 for p in result.nuisances.values())])
    for place, entry in enumerate(shown):
        if (pull := result.nuisances.get(entry.name)) is not None:
            pulls.errorbar(
                pull.pull, place, xerr=pull.constraint, fmt="o", color="black", markersize=5
            )
        elif (rate := result.rates.get(entry.name)) is not None:
            text = f"free: {with_error(rate.value, rate.error)}"
            pulls.text(0, place, text, ha="center", va="center", color=RED, fontsize=11)
        else:
            pulls.text(
                0, place, "outside the fit", ha="center", va="center", color=GREY, fontsize=10
            )
    pulls.set_xlim(-reach, reach)
    pulls.set_xlabel("Pull and constraint [prior σ]", fontsize=12)
    for axes, labels in ((bars, [canvas.name(entry.name, 24) for entry in shown]), (pulls, [])):
        axes.set_ylim(len(shown) - 0.4, -0.6)
        axes.set_yticks(places if labels else [], labels, fontsize=11)
        axes.set_yticks([], minor=True)
    return figure
