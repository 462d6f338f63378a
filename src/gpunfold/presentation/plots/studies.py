"""Figures of uncertainties, toy studies, method comparisons and sweeps."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpunfold.basics.arrays import floats
from gpunfold.histograms.binning import Binning
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.presentation.outcome import Outcome
from gpunfold.presentation.plots.drawing.abscissa import plain_log_ticks
from gpunfold.presentation.plots.drawing.canvas import Canvas, over, ratio_frame
from gpunfold.presentation.plots.drawing.style import COLOURS, GREY, legend, literal, styles
from gpunfold.validation.names import REFERENCE, REWEIGHTED

_MOST_SOURCES = 11
_MOST_LINES = 10


def breakdown(
    canvas: Canvas, quantity: Spectrum, relative: bool, parts: Mapping[str, Binning]
) -> Figure:
    """By group. The smallest of many are joined, so that the lines still add up to the total."""
    figure, (axes,) = canvas.figure()
    x = canvas.joint_abscissa(quantity.internal.bins, parts)
    unit = np.abs(quantity.values) / 100 if relative else np.ones(len(quantity.values))
    shares = {name: over(sizes, unit) for name, sizes in quantity.impacts.items()}
    total = shares.pop(source_names.TOTAL)
    x.steps(axes, total, color="black", linewidth=2.2, label=canvas.name(source_names.TOTAL, 24))
    sizes = {name: np.nansum(over(share, total)) for name, share in shares.items()}
    order = sorted((name for name in sizes if sizes[name] > 1e-6), key=lambda name: -sizes[name])
    small = order[_MOST_SOURCES - 1 :] if len(order) > _MOST_SOURCES else []
    shown = [(canvas.name(name, 22), shares[name]) for name in order if name not in small]
    if small:
        shown.append((f"Other ({len(small)})", np.sqrt(sum(shares[name] ** 2 for name in small))))
    for (label, share), style in zip(shown, styles(), strict=False):
        x.steps(axes, share, label=label, **style)
    low, high = np.nanmin(total), np.nanmax(total)
    if 0 < 15 * low < high:
        axes.set(yscale="log", ylim=(low / 10, high * (10 * high / low) ** 0.4))
    else:
        axes.set_ylim(0, 1.6 * high or 1)
    axes.set_ylabel("Relative uncertainty [%]" if relative else "Uncertainty")
    x.frame(axes)
    columns, inches = 2 if len(shown) < 8 else 3, axes.bbox.width / figure.dpi
    size = min(12 - columns, 5 * inches / columns)
    legend(axes, loc="upper center", ncols=columns, fontsize=size, columnspacing=1)
    return figure


def truths(canvas: Canvas, findings: Mapping[str, Any], bins: Binning) -> Figure:
    """The test truths, over how high a bump could hide."""
    found = dict(findings["truths"])
    base = REFERENCE if REFERENCE in found else REWEIGHTED
    figure, (top, bottom) = canvas.figure(3, 2)
    x, divisor = canvas.abscissa(bins), found[base]
    found.pop(REFERENCE, None)
    for (name, truth), style in zip(found.items(), styles(), strict=False):
        x.steps(top, over(truth, divisor), label=canvas.text(name, 16), **style)
    low, high = top.get_ylim()
    top.set_ylim(low, high + 0.3 * (high - low))
    top.set_ylabel(f"Test truth / {base}", loc="center", fontsize=12)
    x.frame(top, labelled=False)
    legend(top, loc="upper center", ncols=min(len(found), 3), fontsize=10)
    heights = np.minimum(100 * floats(findings["hidden_bump"]), 1000)
    x.band(bottom, 0, heights, color=GREY)
    x.steps(bottom, heights, color="black")
    if heights.max() > 20 * heights.min():
        bottom.set(yscale="log", ylim=(heights.min() / 2, heights.max() * 2))
        plain_log_ticks(bottom.yaxis, *bottom.get_ylim())
    else:
        bottom.set_ylim(0, 1.2 * heights.max())
    bottom.set_ylabel("Bump that could\nhide [%]", loc="center", fontsize=12)
    x.frame(bottom)
    return figure


def coverage(canvas: Canvas, findings: Mapping[str, Any], bins: Binning) -> Figure | None:
    studies, level = findings["coverage"], findings["level"]
    if not studies:
        return None
    figure, panels = canvas.figure(3, 1.5, 1.5)
    x = canvas.abscissa(bins)
    quantities = {
        "coverage": (level, "Coverage"),
        "pull_mean": (0, "Mean pull"),
        "pull_width": (1, "Pull width"),
    }
    for axes, (key, (ideal, label)) in zip(panels, quantities.items(), strict=True):
        axes.axhline(ideal, color="black", linewidth=1, linestyle="--")
        for (name, study), style in zip(studies.items(), styles(), strict=False):
            values = np.where(floats(study["truth"]) > 0, floats(study[key]), np.nan)
            errors = floats(study[f"{key}_error"])
            x.band(
                axes,
                *np.nan_to_num([values - errors, values + errors]),
                color=style["color"],
                alpha=0.2,
            )
            x.steps(axes, values, label=canvas.text(name, 16), linewidth=1.3, **style)
        axes.set_ylabel(label, loc="center", fontsize=12)
        x.frame(axes, labelled=axes is panels[-1])
    panels[0].set(ylim=(0, 1.25), yticks=np.linspace(0, 1, 6))
    panels[1].set_ylim(*np.clip(1.1 * floats(panels[1].get_ylim()), (-20, 1.2), (-1.2, 20)))
    panels[2].set_ylim(0, min(max(1.4, panels[2].get_ylim()[1]), 10))
    legend(panels[0], loc="upper center", ncols=min(len(studies), 5), fontsize=10, columnspacing=1)
    key = f"Bands: the toys' statistical errors. Dashed: the nominal {level:.0%}"
    panels[0].text(0.02, 0.04, key, transform=panels[0].transAxes, fontsize=9)
    return figure


def comparison(canvas: Canvas, outcome: Outcome) -> Figure | None:
    """The methods' results on the data, over their scores on the same toys."""
    if outcome.comparison is None:
        return None
    estimates, main = outcome.comparison["estimates"], outcome.result
    rows = [row for row in outcome.comparison["rows"] if "coverage" in row]
    figure, panels = canvas.figure(*([3, 2] if rows else [1]))
    x, ratios = canvas.abscissa(main.internal.bins), []
    colours = dict(zip(estimates, ("black", *COLOURS * len(estimates)), strict=False))
    offsets = np.linspace(-0.35, 0.35, len(estimates) + 2)[1:-1] * 1.4
    for (label, estimate), offset in zip(estimates.items(), offsets, strict=True):
        values, lower, upper = (
            over(estimate[n], main.values) for n in ("values", "lower", "upper")
        )
        ratios += [values, lower, upper]
        x.points(
            panels[0],
            values,
            lower,
            upper,
            offset=offset,
            color=colours[label],
            markersize=3,
            label=literal(label, 34),
        )
    ratio_frame(panels[0], f"Ratio to {main.method}", *ratios)
    panels[0].set_ylim(top=1 + 1.5 * (panels[0].get_ylim()[1] - 1))
    x.frame(panels[0])
    legend(panels[0], loc="upper center", ncols=2, fontsize=10)
    if rows:
        scores, box = panels[1], panels[1].get_position()
        scores.set_position((box.x0, box.y0, box.width, box.height - 0.08))
        scores.axhline(main.level, color="black", linewidth=1, linestyle="--")
        for row in rows:
            reach = [[row["coverage"] - row["worst_coverage"]], [0]]
            scores.errorbar(
                row["error"], row["coverage"], reach, fmt="o", color=colours[row["method"]]
            )
        errors = [row["error"] for row in rows]
        scores.set(xscale="log", xlim=(min(errors) / 3, max(errors) * 3), ylim=(0, 1))
        plain_log_ticks(scores.xaxis, *scores.get_xlim())
        scores.set_xlabel("Mean squared error / truth, on the toys")
        scores.set_ylabel("Coverage: mean,\ndown to worst bin", loc="center", fontsize=12)
    return figure


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def sweep(canvas: Canvas, outcome: Outcome, setting: str) -> Figure:
    """Against one swept setting, with a line for each combination of the others."""
    assert outcome.sweep is not None
    rows, others = outcome.sweep["rows"], [s for s in outcome.sweep["swept"] if s != setting]
    scores = {"error": "Squared error\n/ truth", "coverage": "Coverage", "width": "Width\n/ √truth"}
    if not any("coverage" in row for row in rows):
        scores = {"relative_error": "Median\nrelative error", "chi2": "Refolded χ²"}
    figure, panels = canvas.figure(*[1] * len(scores))
    numeric = all(isinstance(row[setting], int | float) for row in rows)
    choices = list(dict.fromkeys(_as_text(row[setting]) for row in rows))
    lines: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        lines.setdefault(", ".join(_as_text(row[name]) for name in others), []).append(row)

    def place(row: dict[str, Any]) -> float:
        return float(row[setting] if numeric else choices.index(_as_text(row[setting])))

    places = floats([place(row) for row in rows])
    for axes, (score, label) in zip(panels, scores.items(), strict=True):
        for (name, members), style in zip(lines.items(), styles(), strict=False):
            members = sorted(members, key=place)
            values = floats([row.get(score) for row in members])
            axes.plot([*map(place, members)], values, marker="o", label=literal(name, 24), **style)
        values = floats([row.get(score) for row in rows])
        if score == "coverage":
            axes.axhline(outcome.result.level, color=GREY, linewidth=1, linestyle="--")
        elif (values > 0).any() and np.nanmax(values) > 30 * values[values > 0].min():
            axes.set_yscale("log")
        if numeric and 0 < 30 * places.min() < places.max():
            axes.set_xscale("log")
        axes.update_datalim([(x, 1) for x in places], updatey=False)
        axes.margins(x=0.1, y=0.15)
        if not numeric:
            axes.set_xticks(
                range(len(choices)),
                [literal(c, 80 // len(choices) + 4) for c in choices],
                fontsize=10,
            )
            axes.set_xticks([], minor=True)
        axes.tick_params(labelbottom=axes is panels[-1])
        axes.set_ylabel(label, loc="center", fontsize=12)
    panels[-1].set_xlabel(literal(setting))
    if others and len(lines) <= _MOST_LINES:
        legend(panels[0], fontsize=9, ncols=2, title=literal(", ".join(others)), title_fontsize=9)
    return figure
