"""A LaTeX table that needs no package."""

import math
from pathlib import Path

from gpunfold import source_names
from gpunfold.formats.atomic import write_text
from gpunfold.inference.spectrum import Spectrum
from gpunfold.presentation.naming import Naming

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
        # pdfLaTeX has no text form of these.
        **{
            letter: f"$\\{name}$" for letter, name in zip(_GREEK, _GREEK_NAMES.split(), strict=True)
        },
        "−": "$-$",
        "√": r"$\surd$",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "ℓ": r"$\ell$",
    }
)


def _text(text: str) -> str:
    """In braces, so that a leading [ or * is no argument of the line break before it."""
    return f"{{{text.translate(_ESCAPES)}}}"


def rounded(value: float, error: float) -> tuple[str, str, int]:
    """Value and error to two digits of the error, and the power of ten taken out of both.

    >>> rounded(1234.56, 12.3), rounded(2.5e-7, 3e-9)
    (('1235', '12', 0), ('2.500', '0.030', -7))
    """
    size = max(abs(value), error)
    power = math.floor(math.log10(size)) if size > 0 and not 1e-3 <= size < 1e6 else 0
    value, error = value / 10**power, error / 10**power
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 12) if error > 0 else 3
    return f"{value:.{decimals}f}", f"{error:.{decimals}f}", power


def write_latex(path: Path, spectrum: Spectrum, naming: Naming) -> None:
    sizes = spectrum.impacts
    sources = [name for name in sizes if sizes[name].any() and name != source_names.TOTAL]
    header = [*map(_text, naming.axis_labels), _text(naming.label)]
    header += [_text(f"{name} [%]") for name in sources]
    lines = [" & ".join(header) + r" \\", r"\hline"]
    for row, value in enumerate(spectrum.values):
        sides = zip(spectrum.low[row], spectrum.high[row], strict=True)
        cells = [f"${low:.6g}$ -- ${high:.6g}$" for low, high in sides]
        centre, error, power = rounded(value, sizes[source_names.TOTAL][row])
        estimate = rf"{centre} \pm {error}"
        cells.append(rf"$({estimate}) \times 10^{{{power}}}$" if power else f"${estimate}$")
        cells += [f"{100 * sizes[n][row] / abs(value):.2f}" if value else "--" for n in sources]
        lines.append(" & ".join(cells) + r" \\")
    document = [
        *[f"% {naming.alert}"] * bool(naming.alert),
        r"\begin{table}",
        r"\centering",
        rf"\caption{_text(naming.description)}",
        rf"\begin{{tabular}}{{{'r' * len(header)}}}",
        r"\hline",
        *lines,
        r"\hline",
        r"\end{tabular}",
        r"\end{table}",
    ]
    write_text(path, "\n".join(document) + "\n")
