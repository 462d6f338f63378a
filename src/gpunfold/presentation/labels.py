"""The text of labels and table cells: readable names, rounded numbers, and checks of their math."""

import math
import re
from functools import cache

from gpunfold.basics.findings import Finding, finding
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
    """Return the label of a source, group, background, channel or prediction.

    >>> [readable(name, PlotSettings()) for name in ("mc_statistics", "energy_scale", "JES_1")]
    ['Simulation statistics', 'Energy scale', 'JES 1']
    """
    if (known := (_READABLE | settings.names).get(name)) is not None:
        return known
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        return name
    words = name.replace("_", " ")
    # Short words are abbreviations, whose case is the user's business.
    if re.match(r"[a-z]{4}|(top|jet|tau)\b", words):
        return words[0].upper() + words[1:]
    return words


@cache
def math_fault(text: str) -> str | None:
    """Return why matplotlib cannot typeset the $…$ in a text, or None if it can."""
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


def check_labels(plot: PlotSettings, publish: Publish, n_axes: int | None) -> list[Finding]:
    """Check the labels of a config, and return the warnings.

    A label of `plot` that cannot be typeset is refused. One of `publish` stays plain text, with a
    warning. `n_axes` is the number of truth axes, or None if that is unknown.
    """
    if plot.labels is not None and n_axes not in (None, len(plot.labels)):
        raise InputError(f"plot.labels needs {n_axes} label(s), one for each axis.")
    if not plot.math:
        return []
    plot_texts = [
        plot.title,
        plot.experiment,
        plot.y_label or "",
        *(plot.labels or ()),
        *plot.names.values(),
    ]
    for text in plot_texts:
        if fault := math_fault(text):
            raise InputError(
                f"plot: {text} cannot be typeset: {fault}. Correct it, or remove `math: true`."
            )
    publish_texts = [publish.name or "", publish.unit, publish.description, *publish.theory]
    publish_texts += [text for axis in publish.axes or () for text in (axis.name, axis.unit)]
    return [
        finding("plain_label", f"{text} stays plain text: {fault}.")
        for text in publish_texts
        if (fault := math_fault(text))
    ]


def rounded(value: float, error: float) -> tuple[str, str, int]:
    """Return value and error to two digits of the error, and the power of ten taken out of both.

    >>> rounded(1234.56, 12.3), rounded(2.5e-7, 3e-9)
    (('1235', '12', 0), ('2.500', '0.030', -7))
    """
    size = max(abs(value), error)
    power = 0
    if size > 0 and not 1e-3 <= size < 1e6:
        power = math.floor(math.log10(size))
    value, error = value / 10**power, error / 10**power
    decimals = min(max(1 - math.floor(math.log10(error or 1)), 0), 12)
    if error <= 1e-9 * abs(value):  # a constraint has fixed the value
        return f"{value:.6g}", "0", power
    return f"{value:.{decimals}f}", f"{error:.{decimals}f}", power


def with_error(value: float, error: float) -> str:
    """Return a text such as "1235 ± 12" or "(2.500 ± 0.030) e-7"."""
    value_text, error_text, power = rounded(value, error)
    if power:
        return f"({value_text} ± {error_text}) e{power}"
    return f"{value_text} ± {error_text}"
