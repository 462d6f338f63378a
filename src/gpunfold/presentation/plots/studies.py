"""Figures of uncertainties, toy studies, method comparisons and sweeps."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array, floats
from gpunfold.histograms.binning import Binning
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.presentation.outcome import Outcome
from gpunfold.presentation.plots.drawing.abscissa import plain_log_ticks
from gpunfold.presentation.plots.drawing.canvas import Canvas, over, ratio_frame
from gpunfold.presentation.plots.drawing.style import COLOURS, GREY, legend, literal, styles
from gpunfold.validation.names import REFERENCE, REWEIGHTED

# With the total, this many lines fill a legend of three columns and four rows.
_MOST_SOURCES = 11
# A group whose shares of the total error, summed over the bins, stay below this gets no line.
_NEGLIGIBLE = 1e-6
# A sweep with more lines has no legend, which would cover them.
_MOST_LINES = 10
# Errors, bump heights and a sweep's values get a logarithmic scale if they span these factors.
_STEEP_ERRORS = 15
_STEEP_BUMPS = 20
_STEEP_SWEEP = 30

# One row of comparison.json or sweep.json.
_Row = dict[str, Any]


def breakdown(
    canvas: Canvas, quantity: Spectrum, relative: bool, parts: Mapping[str, Binning]
) -> Figure:
    """Draw the total uncertainty and that from each group of sources, in per cent if `relative`."""
    figure, (axes,) = canvas.figure()
    x = canvas.joint_abscissa(quantity.internal.bins, parts)
    unit = np.abs(quantity.values) / 100 if relative else np.ones(len(quantity.values))
    errors = {name: over(by_bin, unit) for name, by_bin in quantity.impacts.items()}
    total = errors.pop(source_names.TOTAL)
    x.steps(axes, total, color="black", linewidth=2.2, label=canvas.name(source_names.TOTAL, 24))
    lines = _largest_groups(canvas, errors, total)
    for (label, by_bin), style in zip(lines, styles(), strict=False):
        x.steps(axes, by_bin, label=label, **style)
    low, high = np.nanmin(total), np.nanmax(total)
    if 0 < _STEEP_ERRORS * low < high:
        axes.set(yscale="log", ylim=(low / 10, high * (10 * high / low) ** 0.4))
    else:
        axes.set_ylim(0, 1.6 * high or 1)
    axes.set_ylabel("Relative uncertainty [%]" if relative else "Uncertainty")
    x.frame(axes)
    columns = 2 if len(lines) < 8 else 3
    inches = axes.bbox.width / figure.dpi
    size = min(12 - columns, 5 * inches / columns)
    legend(axes, loc="upper center", ncols=columns, fontsize=size, columnspacing=1)
    return figure


def _largest_groups(
    canvas: Canvas, errors: Mapping[str, Array], total: Array
) -> list[tuple[str, Array]]:
    """Return the label and the errors of each line of the breakdown, largest first.

    The smallest of many groups are joined, so that the lines still add in quadrature to the total.
    """
    shares = {name: np.nansum(over(by_bin, total)) for name, by_bin in errors.items()}
    visible = [name for name in shares if shares[name] > _NEGLIGIBLE]
    order = sorted(visible, key=lambda name: -shares[name])
    small = order[_MOST_SOURCES - 1 :] if len(order) > _MOST_SOURCES else []
    lines = [(canvas.name(name, 22), errors[name]) for name in order if name not in small]
    if small:
        lines.append((f"Other ({len(small)})", np.sqrt(sum(errors[name] ** 2 for name in small))))
    return lines


def truths(canvas: Canvas, findings: Mapping[str, Any], bins: Binning) -> Figure:
    """Draw the test truths, and below them how high a bump in each bin could go unnoticed."""
    test_truths = dict(findings["truths"])
    base = REFERENCE if REFERENCE in test_truths else REWEIGHTED
    figure, (top, bottom) = canvas.figure(3, 2)
    x, divisor = canvas.abscissa(bins), test_truths[base]
    test_truths.pop(REFERENCE, None)
    for (name, truth), style in zip(test_truths.items(), styles(), strict=False):
        x.steps(top, over(truth, divisor), label=canvas.text(name, 16), **style)
    low, high = top.get_ylim()
    top.set_ylim(low, high + 0.3 * (high - low))
    top.set_ylabel(f"Test truth / {base}", loc="center", fontsize=12)
    x.frame(top, labelled=False)
    legend(top, loc="upper center", ncols=min(len(test_truths), 3), fontsize=10)
    heights = np.minimum(100 * floats(findings["hidden_bump"]), 1000)
    x.band(bottom, 0, heights, color=GREY)
    x.steps(bottom, heights, color="black")
    if heights.max() > _STEEP_BUMPS * heights.min():
        bottom.set(yscale="log", ylim=(heights.min() / 2, heights.max() * 2))
        plain_log_ticks(bottom.yaxis, *bottom.get_ylim())
    else:
        bottom.set_ylim(0, 1.2 * heights.max())
    bottom.set_ylabel("Bump that could\nhide [%]", loc="center", fontsize=12)
    x.frame(bottom)
    return figure


def coverage(canvas: Canvas, findings: Mapping[str, Any], bins: Binning) -> Figure | None:
    """Draw the coverage, the mean pull and the pull width of the toys from each test truth."""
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
            lower, upper = np.nan_to_num([values - errors, values + errors])
            x.band(axes, lower, upper, color=style["color"], alpha=0.2)
            x.steps(axes, values, label=canvas.text(name, 16), linewidth=1.3, **style)
        axes.set_ylabel(label, loc="center", fontsize=12)
        x.frame(axes, labelled=axes is panels[-1])
    panels[0].set(ylim=(0, 1.25), yticks=np.linspace(0, 1, 6))
    # The mean pulls get a range of at least ±1.2 and at most ±20.
    panels[1].set_ylim(*np.clip(1.1 * floats(panels[1].get_ylim()), (-20, 1.2), (-1.2, 20)))
    panels[2].set_ylim(0, min(max(1.4, panels[2].get_ylim()[1]), 10))
    legend(panels[0], loc="upper center", ncols=min(len(studies), 5), fontsize=10, columnspacing=1)
    note = f"Bands: the toys' statistical errors. Dashed: the nominal {level:.0%}"
    panels[0].text(0.02, 0.04, note, transform=panels[0].transAxes, fontsize=9)
    return figure


def comparison(canvas: Canvas, outcome: Outcome) -> Figure | None:
    """Draw the methods' results on the data, and below them their scores on the same toys."""
    if outcome.comparison is None:
        return None
    estimates, main = outcome.comparison["estimates"], outcome.result
    scored_rows = [row for row in outcome.comparison["rows"] if "coverage" in row]
    figure, panels = canvas.figure(3, 2) if scored_rows else canvas.figure(1)
    top = panels[0]
    x = canvas.abscissa(main.internal.bins)
    colours = dict(zip(estimates, ("black", *COLOURS * len(estimates)), strict=False))
    offsets = np.linspace(-0.35, 0.35, len(estimates) + 2)[1:-1] * 1.4
    all_ratios = []
    for (method, estimate), offset in zip(estimates.items(), offsets, strict=True):
        ratios = [over(estimate[key], main.values) for key in ("values", "lower", "upper")]
        all_ratios += ratios
        label = literal(method, 34)
        x.points(top, *ratios, offset=offset, color=colours[method], markersize=3, label=label)
    ratio_frame(top, f"Ratio to {main.method}", *all_ratios)
    top.set_ylim(top=1 + 1.5 * (top.get_ylim()[1] - 1))
    x.frame(top)
    legend(top, loc="upper center", ncols=2, fontsize=10)
    if scored_rows:
        _draw_scores(panels[1], scored_rows, colours, main.level)
    return figure


def _draw_scores(axes: Axes, rows: list[_Row], colours: Mapping[str, str], level: float) -> None:
    """Draw each method's coverage against its squared error, with a bar down to its worst bin."""
    # The panel above needs room for the label of its own horizontal axis.
    box = axes.get_position()
    axes.set_position((box.x0, box.y0, box.width, box.height - 0.08))
    axes.axhline(level, color="black", linewidth=1, linestyle="--")
    for row in rows:
        reach = [[row["coverage"] - row["worst_coverage"]], [0]]
        axes.errorbar(row["error"], row["coverage"], reach, fmt="o", color=colours[row["method"]])
    errors = [row["error"] for row in rows]
    axes.set(xscale="log", xlim=(min(errors) / 3, max(errors) * 3), ylim=(0, 1))
    plain_log_ticks(axes.xaxis, *axes.get_xlim())
    axes.set_xlabel("Mean squared error / truth, on the toys")
    axes.set_ylabel("Coverage: mean,\ndown to worst bin", loc="center", fontsize=12)


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


class _SweptAxis:
    """The horizontal axis for a swept setting. Values other than numbers are evenly spaced."""

    def __init__(self, rows: list[_Row], setting: str) -> None:
        self._rows, self._setting = rows, setting
        self._numeric = all(isinstance(row[setting], int | float) for row in rows)
        self._choices = list(dict.fromkeys(_as_text(row[setting]) for row in rows))

    def place(self, row: _Row) -> float:
        value = row[self._setting]
        return float(value if self._numeric else self._choices.index(_as_text(value)))

    def frame(self, axes: Axes) -> None:
        """Set a panel's horizontal scale and ticks. The range includes the rows that failed."""
        places = floats([self.place(row) for row in self._rows])
        if self._numeric and 0 < _STEEP_SWEEP * places.min() < places.max():
            axes.set_xscale("log")
        axes.update_datalim([(x, 1) for x in places], updatey=False)
        axes.margins(x=0.1, y=0.15)
        if not self._numeric:
            labels = [literal(choice, 80 // len(self._choices) + 4) for choice in self._choices]
            axes.set_xticks(range(len(labels)), labels, fontsize=10)
            axes.set_xticks([], minor=True)


def _sweep_scores(rows: list[_Row]) -> dict[str, str]:
    """Return the labels of the scores to draw, by key: those from toys, if any were run."""
    if any("coverage" in row for row in rows):
        return {
            "error": "Squared error\n/ truth",
            "coverage": "Coverage",
            "width": "Width\n/ √truth",
        }
    return {"relative_error": "Median\nrelative error", "chi2": "Refolded χ²"}


def _sweep_lines(rows: list[_Row], others: list[str], x: _SweptAxis) -> dict[str, list[_Row]]:
    """Group the rows by their values of the `others` settings, each group ordered along `x`."""
    lines: dict[str, list[_Row]] = {}
    for row in rows:
        lines.setdefault(", ".join(_as_text(row[name]) for name in others), []).append(row)
    return {label: sorted(members, key=x.place) for label, members in lines.items()}


def sweep(canvas: Canvas, outcome: Outcome, setting: str) -> Figure:
    """Draw the scores against one swept setting, with a line for each combination of the others."""
    assert outcome.sweep is not None
    rows = outcome.sweep["rows"]
    others = [name for name in outcome.sweep["swept"] if name != setting]
    scores = _sweep_scores(rows)
    x = _SweptAxis(rows, setting)
    lines = _sweep_lines(rows, others, x)
    figure, panels = canvas.figure(*[1] * len(scores))
    for axes, (score, label) in zip(panels, scores.items(), strict=True):
        for (name, members), style in zip(lines.items(), styles(), strict=False):
            places = [x.place(row) for row in members]
            values = floats([row.get(score) for row in members])
            axes.plot(places, values, marker="o", label=literal(name, 24), **style)
        values = floats([row.get(score) for row in rows])
        if score == "coverage":
            axes.axhline(outcome.result.level, color=GREY, linewidth=1, linestyle="--")
        elif (values > 0).any() and np.nanmax(values) > _STEEP_SWEEP * values[values > 0].min():
            axes.set_yscale("log")
        x.frame(axes)
        axes.tick_params(labelbottom=axes is panels[-1])
        axes.set_ylabel(label, loc="center", fontsize=12)
    panels[-1].set_xlabel(literal(setting))
    if others and len(lines) <= _MOST_LINES:
        legend(panels[0], fontsize=9, ncols=2, title=literal(", ".join(others)), title_fontsize=9)
    return figure
