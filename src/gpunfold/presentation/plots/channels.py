"""Figures of the fitted model: each channel before and after the fit, and its parameters."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpunfold import source_names
from gpunfold.arrays import Array, floats
from gpunfold.presentation.exports.latex import rounded
from gpunfold.presentation.fitted import Stage, before_and_after, data_errors, ranked
from gpunfold.presentation.outcome import Outcome
from gpunfold.presentation.plots.canvas import (
    BLUE,
    COLOURS,
    GREY,
    RED,
    Abscissa,
    Canvas,
    legend,
    literal,
    over,
    ratio_frame,
)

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
    joined = {f"{len(small)} others": floats(sum(parts[name] for name in small))} if small else {}
    return joined | {name: parts[name] for name in order if name not in small}


def _panel(axes: Any, x: Abscissa, stage: Stage, rows: Any, colours: dict[str, str]) -> None:
    bottom, expected = np.zeros(len(x.centres)), x.shown(stage.expected[rows])
    for name, values in _stack(stage, rows).items():
        top = bottom + x.shown(values)
        x.band(axes, bottom, top, color=colours.get(name, GREY), alpha=0.8, label=literal(name, 18))
        bottom = top
    if stage.signal[rows].any():
        x.band(axes, bottom, expected, color=BLUE, alpha=0.45, label=stage.signal_label)
    errors = x.shown(stage.errors[rows])
    x.band(axes, expected - errors, expected + errors, label="Uncertainty", **_HATCHED)


def channel(canvas: Canvas, outcome: Outcome, index: int) -> Figure | None:
    """The data against the model, before and after the fit."""
    whole, result = outcome.experiment.measurement.channel, outcome.result
    stages = before_and_after(outcome.experiment, result)
    if not stages or not (whole.parts or result.nuisances or result.rates):
        return None
    span, bins = whole.layout[index]
    rows, x = (
        np.arange(len(whole))[span][~bins.outside],
        canvas.reco_abscissa(bins.inside, result.internal.bins),
    )
    data, errors = outcome.experiment.data[rows], data_errors(outcome.experiment)[rows]
    figure = Figure(figsize=(12, 6))
    margins: dict[str, Any] = {"left": 0.09, "right": 0.98, "bottom": 0.11, "top": 0.88}
    grid = figure.add_gridspec(2, 2, height_ratios=(3, 1), hspace=0.07, wspace=0.25, **margins)
    colours = dict(
        zip(
            whole.backgrounds,
            (COLOURS[2:4] + COLOURS[5:] + (RED,)) * len(whole.backgrounds),
            strict=False,
        )
    )
    name = f"{literal(whole.parts[index].name, 40)}: " if whole.parts else ""
    for (title, stage), (top, bottom) in zip(
        stages.items(), grid.subplots(squeeze=False).T, strict=True
    ):
        _panel(top, x, stage, rows, colours)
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
    canvas.head(figure)
    return figure


def ranking(canvas: Canvas, outcome: Outcome) -> Figure | None:
    """The largest impacts, beside the pulls and constraints of those that were fitted."""
    result = outcome.result
    entries = [e for e in ranked(result, outcome.quantity) if e.name not in source_names.OWN]
    if not (result.nuisances or result.rates or len(entries) > 1):
        return None
    shown, places = entries[:_MOST_RANKED], np.arange(min(len(entries), _MOST_RANKED))
    height = 2.1 + 0.3 * max(len(shown), 4)
    figure = Figure(figsize=(9, height))
    margins: dict[str, Any] = {"left": 0.25, "right": 0.97, "bottom": 0.75 / height}
    bars, pulls = figure.add_gridspec(1, 2, wspace=0.08, top=1 - 0.9 / height, **margins).subplots(
        squeeze=False
    )[0]
    sizes = [100 * entry.impact for entry in shown]
    bars.barh(
        places, sizes, color=[RED if e.name in result.rates else BLUE for e in shown], alpha=0.6
    )
    bars.set_xlabel("Impact, rms over the bins [%]", fontsize=12)
    if len(entries) > len(shown):
        bars.set_title(f"The largest {len(shown)} of {len(entries)}", fontsize=11, loc="left")
    for sigmas, alpha in ((2, 0.12), (1, 0.2)):
        pulls.axvspan(-sigmas, sigmas, color=GREY, alpha=alpha, linewidth=0)
    reach = max([2.6, *(abs(p.pull) + p.constraint + 0.2 for p in result.nuisances.values())])
    for place, entry in zip(places, shown, strict=True):
        if (pull := result.nuisances.get(entry.name)) is not None:
            pulls.errorbar(
                pull.pull, place, xerr=pull.constraint, fmt="o", color="black", markersize=5
            )
        elif (rate := result.rates.get(entry.name)) is not None:
            value, error, power = rounded(rate.value, rate.error)
            text = f"free: ({value} ± {error}) e{power}" if power else f"free: {value} ± {error}"
            pulls.text(0, place, text, ha="center", va="center", color=RED, fontsize=11)
        else:
            pulls.text(
                0, place, "outside the fit", ha="center", va="center", color=GREY, fontsize=10
            )
    pulls.set_xlim(-reach, reach)
    pulls.set_xlabel("Pull and constraint [prior σ]", fontsize=12)
    for axes, labels in ((bars, [literal(entry.name, 24) for entry in shown]), (pulls, [])):
        axes.set_ylim(len(shown) - 0.4, -0.6)
        axes.set_yticks(places if labels else [], labels, fontsize=11)
        axes.set_yticks([], minor=True)
    canvas.head(figure)
    return figure
