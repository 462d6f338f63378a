"""The tables and figures of the library's objects: their `repr`, their HTML and their `plot`."""

import html
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from pydantic import ValidationError

from gpunfold.api.problem import Problem
from gpunfold.basics.arrays import Array
from gpunfold.config.sections.outputs import PlotSettings, Publish
from gpunfold.errors import InputError, located, suggest
from gpunfold.histograms.binning import Binning
from gpunfold.inference.folding.given import on_same_bins
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model import source_names
from gpunfold.presentation.labels import check_labels, with_error
from gpunfold.presentation.naming import alert_for
from gpunfold.validation.findings import Validation

# A longer table would fill the screen, so only its first and last rows are printed.
_MOST_ROWS = 40
# The pipeline's two figures of the result. `plot` draws the figure "result" for either name.
_RESULT_FILES = ("unfolded", "published")
Table = list[list[str]]


def _title(spectrum: Spectrum) -> str:
    title = f"{type(spectrum).__name__} of {len(spectrum.values)} bins"
    if isinstance(spectrum, Result):
        fit = spectrum.goodness_of_fit
        title += f", by {spectrum.method}; refolded χ²/ndf {fit.chi2:.1f}/{fit.ndf:.1f}"
    return f"{alert_for(spectrum.findings)} {title}".strip()


def _table(spectrum: Spectrum) -> Table:
    """Return the header and the rows of a spectrum's table."""
    labels, values = spectrum.internal.labels, spectrum.values
    errors, lower, upper = spectrum.errors, spectrum.lower, spectrum.upper
    statistical = spectrum.uncertainties.get(source_names.DATA, 0 * errors)

    def row(at: int) -> list[str]:
        edges = zip(spectrum.low[at], spectrum.high[at], strict=True)
        ranges = [f"{low:g} to {high:g}" for low, high in edges]
        estimate = with_error(values[at], errors[at])
        return [*ranges, estimate, f"{statistical[at]:.3g}", f"{lower[at]:.5g} to {upper[at]:.5g}"]

    axes = labels.of_axes(spectrum.low.shape[1])
    header = [*axes, labels.quantity, "Stat. error", f"{spectrum.level:.0%} interval"]
    if len(values) <= _MOST_ROWS:
        return [header, *map(row, range(len(values)))]
    half = _MOST_ROWS // 2
    return [header, *map(row, range(half)), ["…"] * len(header), *map(row, range(-half, 0))]


def as_text(spectrum: Spectrum) -> str:
    table = _table(spectrum)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = ["  ".join(map(str.rjust, row, widths)) for row in table]
    return "\n".join([_title(spectrum), *rows, *map(str, spectrum.findings)])


def _html(title: str, table: Table, remarks: Sequence[object], alignment: str) -> str:
    def line(cells: list[str], tag: str) -> str:
        start = f'<{tag} style="text-align: {alignment}">'
        return "<tr>" + "".join(f"{start}{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = "".join([line(table[0], "th"), *(line(row, "td") for row in table[1:])])
    items = "".join(f"<li>{html.escape(str(remark))}</li>" for remark in remarks)
    warnings = f"<p><strong>Findings</strong></p><ul>{items}</ul>" if items else ""
    return f"<div><p><strong>{html.escape(title)}</strong></p><table>{rows}</table>{warnings}</div>"


def as_html(shown: Spectrum | Validation) -> str:
    if isinstance(shown, Spectrum):
        return _html(_title(shown), _table(shown), shown.findings, "right")
    rows = [[verdict.status, verdict.test, verdict.text] for verdict in shown.verdicts]
    return _html("Validation", [["Status", "Test", "Finding"], *rows], shown.notes, "left")


def _settings(options: Mapping[str, Any], bins: Binning) -> PlotSettings:
    """Return the keyword arguments of `plot` as checked settings."""
    try:
        settings = PlotSettings.model_validate(dict(options))
    except ValidationError as error:
        first = error.errors()[0]
        key = [*first["loc"], *getattr(first.get("ctx", {}).get("error"), "keys", ())]
        raise InputError(f"{key[0]}: {first['msg'].removeprefix('Value error, ')}") from None
    check_labels(settings, Publish(), bins.n_axes)
    return settings


def _draw(
    ingredients: Mapping[str, Any],
    kind: str,
    axes: Any,
    settings: PlotSettings,
    labels: Sequence[str],
    alert: str = "",
) -> Any:
    """Draw the figure `kind`, named as `plot` or as the pipeline names it.

    `plots.figures` lists the `ingredients`. Axes that the user gives keep their style.
    """
    from matplotlib import pyplot, style
    from matplotlib.axes import Axes

    from gpunfold.presentation.plots.drawing.canvas import Canvas
    from gpunfold.presentation.plots.drawing.style import STYLE
    from gpunfold.presentation.plots.figures import FIGURES, drawings

    figures = drawings(ingredients, by_alias=True)
    if kind in FIGURES:
        kind = FIGURES[kind].alias or kind
    if kind not in figures:
        raise InputError(f"There is no figure {kind!r} here. {suggest(str(kind), figures)}")
    given = [] if axes is None else list(np.ravel(np.array(axes, object)))
    if not all(isinstance(panel, Axes) for panel in given):
        raise InputError("ax must be matplotlib's Axes, or one for each panel.")
    if not given:
        # A notebook sets pyplot up with its first figure, and leaving the style would undo that.
        pyplot.close(pyplot.figure())
    with nullcontext() if given else style.context(STYLE):
        canvas = Canvas(settings, list(labels), alert, given, pyplot.figure)
        if (figure := figures[kind](canvas)) is None:
            raise InputError(f"There is nothing to show in the figure {kind!r}.")
    return figure


def plot_spectrum(
    spectrum: Spectrum,
    kind: str,
    axes: Any,
    predictions: Mapping[str, Any] | None,
    options: Mapping[str, Any],
) -> Any:
    """Draw a figure of a spectrum or a result, as `Spectrum.plot` describes."""
    internal = spectrum.internal
    kind = "result" if kind in _RESULT_FILES else kind
    if predictions is not None and (kind != "result" or not isinstance(predictions, Mapping)):
        raise InputError(
            "predictions must map names to histograms, and go with the figure 'result'."
        )
    ingredients = _ingredients(spectrum) | {"curves": _curves(spectrum, predictions)}
    # The config's labels name one quantity and its axes, which a derived spectrum may not have.
    unsuited = ["y_label"] if isinstance(spectrum, Result) else ["y_label", "labels"]
    stored = {key: value for key, value in internal.labels.plot.items() if key not in unsuited}
    settings = _settings({**stored, **options}, internal.bins)
    labels = internal.labels.of_axes(internal.bins.n_axes)
    alert = alert_for(spectrum.findings)
    return _draw(ingredients, kind, axes, settings, labels, alert)


def _ingredients(spectrum: Spectrum) -> dict[str, Any]:
    """Return what a spectrum has of the ingredients that `plots.figures` lists."""
    relative, experiment = bool((spectrum.values >= 0).all()), spectrum.internal.experiment
    ingredients: dict[str, Any] = {"spectrum": spectrum, "quantity": spectrum, "relative": relative}
    if not isinstance(spectrum, Result):
        return ingredients
    ingredients |= {"result": spectrum, "scan": spectrum.internal.scan}
    if experiment is None:
        return ingredients
    names = experiment.measurement.channel_names
    return ingredients | {
        "measurement": experiment.measurement,
        "experiment": experiment,
        "channels": {f" {name}": index for index, name in enumerate(names)},
    }


def _curves(spectrum: Spectrum, predictions: Mapping[str, Any] | None) -> dict[str, Array]:
    """Return the predictions on the spectrum's bins. By default that is the known truth."""
    from gpunfold.presentation.plots.inputs import known_curves

    if predictions is None:
        experiment = spectrum.internal.experiment
        return {} if experiment is None else known_curves(experiment)
    curves = {}
    for name, prediction in predictions.items():
        with located(f"predictions[{name!r}]"):
            bins, names = spectrum.internal.bins, spectrum.internal.labels.names
            curves[str(name)] = on_same_bins(prediction, bins, names).values
    return curves


def plot_problem(problem: Problem, kind: str, axes: Any, options: Mapping[str, Any]) -> Any:
    truth = problem.internal.truth
    labels = problem.labels.of_axes(truth.n_axes)
    return _draw({"measurement": problem.internal}, kind, axes, _settings(options, truth), labels)


def plot_validation(checks: Validation, kind: str, axes: Any, options: Mapping[str, Any]) -> Any:
    bins, labels = checks.internal
    ingredients = {"findings": vars(checks), "bins": bins}
    return _draw(ingredients, kind, axes, _settings(options, bins), labels.of_axes(bins.n_axes))
