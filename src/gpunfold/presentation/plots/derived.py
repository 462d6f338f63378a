"""Figures of a derived quantity."""

from pathlib import Path

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from gpunfold import source_names
from gpunfold.config.outputs import PlotSettings
from gpunfold.formats.atomic import replacing
from gpunfold.presentation.derived import DerivedOutcome
from gpunfold.presentation.plots.canvas import BLUE, GREY, STYLE, Canvas, legend, literal
from gpunfold.presentation.plots.maps import correlation_map
from gpunfold.presentation.plots.saving import save
from gpunfold.presentation.plots.studies import breakdown

_NEUTRAL = {"ratio": 1, "difference": 0, "asymmetry": 0}


def _values(canvas: Canvas, outcome: DerivedOutcome) -> Figure:
    spectrum, (figure, (axes,)) = outcome.spectrum, canvas.figure()
    x, values = canvas.abscissa(spectrum.internal.bins), spectrum.values
    errors = spectrum.uncertainties[source_names.DATA]
    x.band(axes, spectrum.lower, spectrum.upper, color=BLUE, label="Total uncertainty")
    x.points(axes, values, values - errors, values + errors, label="Data statistics")
    if outcome.operation in _NEUTRAL:
        low, high = spectrum.lower.min(), spectrum.upper.max()
        margin = 0.15 * (high - low) or 1
        axes.set_ylim(low - margin, high + 2.5 * margin)
        axes.axhline(_NEUTRAL[outcome.operation], color=GREY, linewidth=1, linestyle="--")
    else:
        canvas.scale_contents(axes, values, np.minimum(spectrum.upper, 3 * np.abs(values).max()))
    axes.set_ylabel(literal(outcome.naming.label, 42))
    x.frame(axes)
    legend(axes, loc="upper right")
    return figure


def draw_derived(folder: Path, outcome: DerivedOutcome, settings: PlotSettings) -> None:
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
