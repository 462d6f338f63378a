"""The table of all figures, for the pipeline's files and for `plot` in a notebook alike.

A figure is drawn, or offered, wherever all that it needs is at hand. These ingredients exist:

- `measurement`, `experiment`, `result`, `scan`: the library's objects of those names.
- `spectrum`: a result, or anything derived from one. `quantity` is the published form of it,
  and `relative` says whether its errors are shown as shares.
- `findings` and their `bins`: the validation.
- `outcome`, `ml_fit`, `prediction`: only in the pipeline. `curves`: only in a notebook.
- `channels`, `swept`: one figure is drawn for each of their values, named with its key.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from gpunfold.basics.arrays import Array, floats
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model.labels import Labels
from gpunfold.presentation.outcome import Outcome
from gpunfold.presentation.plots import channels, inputs, maps, results, scans, spectra, studies
from gpunfold.presentation.plots.drawing.canvas import Canvas

# Draws one figure, or returns None if there is nothing to show.
Drawing = Callable[[Canvas], Figure | None]


@dataclass(frozen=True)
class Entry:
    """A kind of figure.

    `draw` is called with a canvas, the ingredients that `needs` names, and, if `each` names an
    ingredient, one of that ingredient's values.
    """

    draw: Callable[..., Figure | None]
    needs: tuple[str, ...]
    each: str | None = None
    # The figure's name in `plot`, if that is not the name of its file.
    alias: str | None = None


def _unfolded(canvas: Canvas, outcome: Outcome) -> Figure:
    return results.result(canvas, outcome.result, inputs.known_curves(outcome.experiment))


def _published(canvas: Canvas, outcome: Outcome) -> Figure | None:
    """Draw the published quantity, unless that would repeat the figure `unfolded`."""
    theory, quantity, label = outcome.summary["theory"], outcome.quantity, canvas.settings.y_label
    if not (theory or quantity.internal.per_width or label or outcome.naming.label != "Events"):
        return None
    curves = {
        f"{canvas.name(name, 30)} ({_p_value(test['p_value'])})": floats(test["values"])
        for name, test in theory.items()
    }
    return results.result(canvas, quantity, curves, canvas.text(label or outcome.naming.label, 42))


def _p_value(value: float) -> str:
    return f"p = {value:.2g}" if value >= 0.001 else "p < 0.001"


def _spectrum(canvas: Canvas, spectrum: Spectrum, curves: Mapping[str, Array]) -> Figure:
    """Draw any spectrum with these curves. A difference or an asymmetry is drawn about zero."""
    quantity = spectrum.internal.labels.quantity
    label = canvas.settings.y_label or (None if quantity == Labels().quantity else quantity)
    named = {canvas.name(name, 30): curve for name, curve in curves.items()}
    if spectrum.internal.link is None and not named and spectrum.values.min() < 0:
        return results.about_neutral(canvas, spectrum, canvas.text(label or ""), 0)
    return results.result(canvas, spectrum, named, label and canvas.text(label))


def _uncertainties(canvas: Canvas, quantity: Spectrum, relative: bool) -> Figure:
    return studies.breakdown(canvas, quantity, relative, {})


def _correlation(canvas: Canvas, spectrum: Spectrum) -> Figure:
    return maps.correlation_map(canvas, spectrum, {})


FIGURES = {
    "unfolded": Entry(_unfolded, ("outcome",)),
    "published": Entry(_published, ("outcome",)),
    "result": Entry(_spectrum, ("spectrum", "curves")),
    "uncertainties": Entry(_uncertainties, ("quantity", "relative")),
    "correlation": Entry(_correlation, ("spectrum",)),
    "resolution": Entry(maps.resolution, ("result",)),
    "scan": Entry(scans.scan, ("scan",)),
    "ranking": Entry(channels.ranking, ("result", "quantity")),
    "response": Entry(maps.response, ("measurement",)),
    "efficiency": Entry(inputs.bin_quality, ("measurement",)),
    "ingredients": Entry(inputs.ingredients, ("experiment",), alias="data"),
    "refolding": Entry(spectra.refolding, ("experiment", "result")),
    "channel": Entry(channels.channel, ("experiment", "result"), each="channels"),
    "coverage": Entry(studies.coverage, ("findings", "bins")),
    "truths": Entry(studies.truths, ("findings", "bins")),
    "closure": Entry(spectra.closure, ("findings", "bins")),
    "own_sample": Entry(spectra.own_sample, ("findings", "bins")),
    "ml_comparison": Entry(spectra.ml_comparison, ("result", "ml_fit")),
    "comparison": Entry(studies.comparison, ("outcome",)),
    "prediction": Entry(spectra.prediction, ("result", "prediction")),
    "sweep": Entry(studies.sweep, ("outcome",), each="swept"),
}


def drawings(ingredients: Mapping[str, Any], by_alias: bool = False) -> dict[str, Drawing]:
    """Return every figure that these ingredients allow, by its name."""
    available = {}
    for file_name, entry in FIGURES.items():
        if not all(need in ingredients for need in entry.needs):
            continue
        name = entry.alias if by_alias and entry.alias else file_name
        given = [ingredients[need] for need in entry.needs]
        if entry.each is None:
            available[name] = _bound(entry, given)
        else:
            for ending, value in ingredients[entry.each].items():
                available[name + ending] = _bound(entry, [*given, value])
    return available


def _bound(entry: Entry, given: list[Any]) -> Drawing:
    return lambda canvas: entry.draw(canvas, *given)
