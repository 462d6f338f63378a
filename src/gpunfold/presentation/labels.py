"""Users' labels: which can be typeset, and readable names for sources."""

import re
from functools import cache

from gpunfold.config.sections.outputs import PlotSettings, Publish
from gpunfold.errors import InputError
from gpunfold.model import source_names

_READABLE = {
    source_names.DATA: "Data statistics",
    source_names.SIMULATION: "Simulation statistics",
    source_names.REGULARISATION: "Regularisation",
    source_names.WITHIN_BINS: "Response within bins",
    source_names.MARGIN: "Conservative margin",
    source_names.TOTAL: "Total",
}


def readable(name: str, settings: PlotSettings) -> str:
    """Of a source, group, background, channel or prediction.

    >>> [readable(name, PlotSettings()) for name in ("mc_statistics", "energy_scale", "JES_1")]
    ['Simulation statistics', 'Energy scale', 'JES 1']
    """
    if (known := (_READABLE | settings.names).get(name)) is not None:
        return known
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        return name
    words = name.replace("_", " ")
    # Short words are abbreviations, whose case is the user's business.
    return words[0].upper() + words[1:] if re.match(r"[a-z]{4}|(top|jet|tau)\b", words) else words


@cache
def math_fault(text: str) -> str | None:
    """Why its $…$ cannot be typeset."""
    if "$" not in text:
        return None
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(text.replace("\n", " "))
    except (ValueError, RecursionError) as error:
        if macro := re.search(r"Unknown symbol: (\\\w+)", str(error)):
            return f"the macro {macro[1]} is unknown"
        return "its $…$ is malformed"
    return None


def check_labels(plot: PlotSettings, publish: Publish, n_axes: int | None) -> list[str]:
    """Those of `plot` are refused. Those of `publish` stay text, with a warning."""
    if plot.labels is not None and n_axes not in (None, len(plot.labels)):
        raise InputError(f"plot.labels needs {n_axes} label(s), one for each axis.")
    if not plot.math:
        return []
    own = [
        plot.title,
        plot.experiment,
        plot.y_label or "",
        *(plot.labels or ()),
        *plot.names.values(),
    ]
    for text in own:
        if fault := math_fault(text):
            raise InputError(
                f"plot: {text} cannot be typeset: {fault}. Correct it, or remove `math: true`."
            )
    others = [publish.name or "", publish.unit, publish.description, *publish.theory]
    others += [text for axis in publish.axes or () for text in (axis.name, axis.unit)]
    return [f"{text} stays plain text: {why}." for text in others if (why := math_fault(text))]
