"""All figures of an analysis, by file name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from gpunfold.basics.arrays import floats
from gpunfold.config.sections.outputs import PlotSettings, Publish
from gpunfold.formats.files.atomic import replacing
from gpunfold.presentation.labels import check_labels
from gpunfold.presentation.outcome import Outcome
from gpunfold.presentation.plots import channels, inputs, maps, results, scans, spectra, studies
from gpunfold.presentation.plots.drawing.canvas import Canvas
from gpunfold.presentation.plots.drawing.saving import save
from gpunfold.presentation.plots.drawing.style import STYLE


def _unfolded(canvas: Canvas, outcome: Outcome) -> Figure:
    known, inside = (
        inputs.known_truth(outcome.experiment),
        ~outcome.experiment.measurement.truth.outside,
    )
    return results.result(
        canvas, outcome.result, {} if known is None else {known[0]: known[1][inside]}
    )


def _published(canvas: Canvas, outcome: Outcome) -> Figure | None:
    theory, quantity, own = outcome.summary["theory"], outcome.quantity, canvas.settings.y_label
    if not (theory or quantity.internal.per_width or own or outcome.naming.label != "Events"):
        return None
    curves = {
        f"{canvas.name(name, 30)} ({_p_value(test['p_value'])})": floats(test["values"])
        for name, test in theory.items()
    }
    return results.result(canvas, quantity, curves, canvas.text(own or outcome.naming.label, 42))


def _p_value(value: float) -> str:
    return f"p = {value:.2g}" if value >= 0.001 else "p < 0.001"


# A figure that does not apply to an analysis returns None.
FIGURES: dict[str, Callable[[Canvas, Outcome], Figure | None]] = {
    "unfolded": _unfolded,
    "published": _published,
    "ingredients": lambda c, o: inputs.ingredients(c, o.experiment),
    "response": lambda c, o: maps.response(c, o.experiment.measurement),
    "efficiency": lambda c, o: inputs.bin_quality(c, o.experiment.measurement),
    "scan": lambda c, o: scans.scan(c, o.result.internal.scan),
    "correlation": lambda c, o: maps.correlation_map(c, o.result, {}),
    "resolution": lambda c, o: maps.resolution(c, o.result),
    "uncertainties": lambda c, o: studies.breakdown(c, o.quantity, True, {}),
    "ranking": lambda c, o: channels.ranking(c, o.result, o.quantity),
    "refolding": lambda c, o: spectra.refolding(c, o.experiment, o.result),
    "closure": lambda c, o: spectra.closure(c, o.validation, o.result.internal.bins),
    "truths": lambda c, o: studies.truths(c, o.validation, o.result.internal.bins),
    "coverage": lambda c, o: studies.coverage(c, o.validation, o.result.internal.bins),
    "ml_comparison": lambda c, o: spectra.ml_comparison(c, o.result, o.ml_fit),
    "comparison": studies.comparison,
    "prediction": lambda c, o: spectra.prediction(c, o.result, o.prediction),
}


def _channel(canvas: Canvas, outcome: Outcome, index: int) -> Figure | None:
    return channels.channel(canvas, outcome.experiment, outcome.result, index)


def draw_all(folder: Path, outcome: Outcome, settings: PlotSettings) -> None:
    check_labels(settings, Publish(), outcome.result.internal.bins.n_axes)
    figures = dict(FIGURES)
    for index, setting in enumerate(outcome.sweep["swept"] if outcome.sweep else []):
        figures[f"sweep_{index}"] = partial(studies.sweep, setting=setting)
    for index in range(len(outcome.experiment.measurement.channels)):
        figures[f"channel_{index}"] = partial(_channel, index=index)
    with style.context(STYLE), replacing(folder) as partial_folder:
        partial_folder.mkdir()
        canvas = Canvas(settings, outcome.naming.axis_labels, outcome.naming.alert)
        for name, draw in figures.items():
            if (figure := draw(canvas, outcome)) is not None:
                save(figure, partial_folder / name)
