"""All figures of an analysis, by file name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from gpunfold.config.outputs import PlotSettings
from gpunfold.formats.atomic import replacing
from gpunfold.presentation.outcome import Outcome
from gpunfold.presentation.plots import channels, maps, spectra, studies
from gpunfold.presentation.plots.canvas import STYLE, Canvas
from gpunfold.presentation.plots.saving import save

# A figure that does not apply to an analysis returns None.
FIGURES: dict[str, Callable[[Canvas, Outcome], Figure | None]] = {
    "unfolded": spectra.unfolded,
    "published": spectra.published,
    "ingredients": spectra.ingredients,
    "response": maps.response,
    "scan": maps.scan,
    "correlation": maps.correlations,
    "resolution": maps.resolution,
    "uncertainties": studies.uncertainties,
    "ranking": channels.ranking,
    "refolding": spectra.refolding,
    "closure": spectra.closure,
    "truths": studies.truths,
    "coverage": studies.coverage,
    "ml_comparison": spectra.ml_comparison,
    "comparison": studies.comparison,
    "prediction": spectra.prediction,
}


def draw_all(folder: Path, outcome: Outcome, settings: PlotSettings) -> None:
    figures = dict(FIGURES)
    for index, setting in enumerate(outcome.sweep["swept"] if outcome.sweep else []):
        figures[f"sweep_{index}"] = partial(studies.sweep, setting=setting)
    for index in range(len(outcome.experiment.measurement.channel.layout)):
        figures[f"channel_{index}"] = partial(channels.channel, index=index)
    with style.context(STYLE), replacing(folder) as partial_folder:
        partial_folder.mkdir()
        canvas = Canvas(settings, outcome.naming.axis_labels, outcome.naming.alert)
        for name, draw in figures.items():
            if (figure := draw(canvas, outcome)) is not None:
                save(figure, partial_folder / name)
