"""Writing every figure of an analysis into its folder."""

from pathlib import Path
from typing import Any

from matplotlib import style

from gpunfold.config.sections.outputs import PlotSettings, Publish
from gpunfold.formats.files.atomic import replacing
from gpunfold.presentation.labels import check_labels
from gpunfold.presentation.outcome import Outcome
from gpunfold.presentation.plots.drawing.canvas import Canvas
from gpunfold.presentation.plots.drawing.saving import save
from gpunfold.presentation.plots.drawing.style import STYLE
from gpunfold.presentation.plots.figures import drawings


def _ingredients(outcome: Outcome) -> dict[str, Any]:
    measurement, result = outcome.experiment.measurement, outcome.result
    swept = outcome.sweep["swept"] if outcome.sweep else []
    return {
        "outcome": outcome,
        "measurement": measurement,
        "experiment": outcome.experiment,
        "result": result,
        "spectrum": result,
        "quantity": outcome.quantity,
        "relative": True,
        "scan": result.internal.scan,
        "findings": outcome.validation,
        "bins": result.internal.bins,
        "ml_fit": outcome.ml_fit,
        "prediction": outcome.prediction,
        "channels": {f"_{index}": index for index in range(len(measurement.channels))},
        "swept": {f"_{index}": setting for index, setting in enumerate(swept)},
    }


def draw_all(folder: Path, outcome: Outcome, settings: PlotSettings) -> None:
    """Replace the folder by one with every figure that has something to show."""
    check_labels(settings, Publish(), outcome.result.internal.bins.n_axes)
    with style.context(STYLE), replacing(folder) as partial_folder:
        partial_folder.mkdir()
        canvas = Canvas(settings, outcome.naming.axis_labels, outcome.naming.alert)
        for name, draw in drawings(_ingredients(outcome)).items():
            if (figure := draw(canvas)) is not None:
                save(figure, partial_folder / name)
