"""Figures of a derived quantity."""

from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from gpunfold.config.sections.outputs import PlotSettings
from gpunfold.formats.files.atomic import replacing
from gpunfold.presentation.derived import DerivedOutcome
from gpunfold.presentation.plots import results
from gpunfold.presentation.plots.drawing.canvas import Canvas
from gpunfold.presentation.plots.drawing.saving import save
from gpunfold.presentation.plots.drawing.style import STYLE
from gpunfold.presentation.plots.maps import correlation_map
from gpunfold.presentation.plots.studies import breakdown

# The value of each operation if its two operands are equal.
_NEUTRAL = {"ratio": 1, "difference": 0, "asymmetry": 0}


def _values(canvas: Canvas, outcome: DerivedOutcome) -> Figure:
    label = canvas.text(canvas.settings.y_label or outcome.naming.label, 42)
    if outcome.operation in _NEUTRAL:
        return results.about_neutral(canvas, outcome.spectrum, label, _NEUTRAL[outcome.operation])
    return results.result(canvas, outcome.spectrum, {}, label)


def draw_derived(folder: Path, outcome: DerivedOutcome, settings: PlotSettings) -> None:
    """Replace the folder by one with the figures of a derived quantity."""
    with style.context(STYLE), replacing(folder) as partial:
        partial.mkdir()
        canvas = Canvas(settings, outcome.naming.axis_labels, outcome.naming.alert)
        if not outcome.parts:
            save(_values(canvas, outcome), partial / "published")
        relative = outcome.operation not in ("difference", "asymmetry")
        save(
            breakdown(canvas, outcome.spectrum, relative, outcome.parts), partial / "uncertainties"
        )
        save(correlation_map(canvas, outcome.spectrum, outcome.parts), partial / "correlation")
