"""Any text in a form that pdfLaTeX sets without a package."""

import re
import unicodedata

from gpunfold.presentation.labels import math_fault

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    '"': "''",
    **dict(zip("–—‘’“”…", ["--", "---", "`", "'", "``", "''", r"\ldots{}"], strict=True)),
    **{
        c: f"\\{n}{{}}"
        for c, n in zip("ßøØłŁæÆ", ["ss", "o", "O", "l", "L", "ae", "AE"], strict=True)
    },
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SIGNS = (
    "Delta mu phi epsilon vartheta Omega ell hbar surd leq geq neq approx sim simeq equiv propto "
    "pm mp times cdot cdot infty partial sum int to leftarrow leftrightarrow perp parallel "
    "langle rangle ll gg in dagger ast otimes"
)
_SYMBOLS = {
    character: f"\\{name}"
    for characters, names in (
        ("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK),
        ("∆µϕϵϑ\u2126ℓℏ√≤≥≠≈∼≃≡∝±∓×·⋅∞∂∑∫→←↔⊥∥⟨⟩≪≫∈†∗⊗", _SIGNS),
    )
    for character, name in zip(characters, names.split(), strict=True)
} | {"−": "-", "°": r"{}^\circ", "′": "{}'"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0307\u0308\u030a\u030c\u0327", "`'^~.\"rvc", strict=True)
)
_MATH_ACCENTS = {
    "\u0304": "bar",
    "\u0305": "bar",
    "\u0303": "tilde",
    "\u0302": "hat",
    "\u20d7": "vec",
}
# What both matplotlib and LaTeX without packages know. Nothing in it reads or defines anything.
_MACROS = frozenset(
    f"{_GREEK} {_SIGNS} mathrm mathbf mathit mathcal mathsf mathtt rm it bf cal frac sqrt bar hat "
    "tilde vec dot ddot overline widetilde widehat left right le ge ne circ prime ln log exp sin "
    "cos tan cot sinh cosh tanh min max det rightarrow Rightarrow prod quad qquad ldots cdots "
    "dots vert mid nabla varrho varpi star odot oplus cup cap not imath jmath Re Im".split()
)
_STAND_INS = {
    **dict.fromkeys(("text", "textrm", "operatorname", "mathregular", "mathdefault"), "mathrm"),
    **dict.fromkeys(("mathbb", "boldsymbol"), "mathbf"),
    **{"dfrac": "frac", "leqslant": "leq", "geqslant": "geq", "mathscr": "mathcal"},
}
_MATH = re.compile(r"(?<!\\)\$(.+?)(?<!\\)\$")
_CLUSTER = re.compile(r"(.)([\u0300-\u036f\u20d7]*)", re.DOTALL)
_LONGEST_WORD = 14


def _script(character: str) -> str | None:
    """^ or _, if it is a raised or lowered one."""
    return {"<super>": "^", "<sub>": "_"}.get(
        unicodedata.decomposition(character).partition(" ")[0]
    )


def _in_math(base: str, marks: str) -> str | None:
    plain = unicodedata.normalize("NFKC", base) if base not in _SYMBOLS else base
    text = _SYMBOLS.get(plain) or (plain if re.fullmatch(r"[A-Za-z0-9+=()-]", plain) else None)
    if text is None or not set(marks) <= _MATH_ACCENTS.keys():
        return None
    for mark in marks:
        upright = rf"\mathrm{{{text}}}" if text.isalpha() else text
        text = rf"\{_MATH_ACCENTS[mark]}{{{upright}}}"
    return text


def _character(base: str, marks: str) -> str:
    if base.isspace() or not base.isprintable():
        return " "
    if not marks and (base in _ESCAPES or base.isascii()):
        return _ESCAPES.get(base, base)
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks in _ACCENTS:
        return f"\\{_ACCENTS[marks]}{{{base}}}"
    if (math := _in_math(base, marks)) is not None:
        upright = rf"\mathrm{{{math}}}" if math.isalpha() else math
        return f"${script}{{{upright}}}$" if (script := _script(base)) else f"${math}$"
    return base if base.isascii() and base.isalnum() else f"[U+{ord(base):04X}]"


def _plain(text: str) -> str:
    """Long words may break anywhere, or they would run out of their column."""
    pieces, length = [], 0
    for base, marks in _CLUSTER.findall(unicodedata.normalize("NFD", text.replace("≠", "\0"))):
        piece = r"$\neq$" if base == "\0" else _character(base, marks)
        length = 0 if piece == " " else length + 1
        pieces.append(r"\allowbreak{}" * (length > _LONGEST_WORD) + piece)
    joined = "".join(pieces)
    # One superscript for all of ⁻¹.
    while (merged := re.sub(r"\$([_^])\{([^$]*)\}\$\$\1\{", r"$\1{\2", joined)) != joined:
        joined = merged
    return re.sub(r"(?<!\\)\$\$", "${}$", joined)


def _formula(source: str) -> str | None:
    """None unless it is sure to compile."""
    text = re.sub(r"\\([A-Za-z]+)", lambda m: "\\" + _STAND_INS.get(m[1], m[1]), source)
    macros = re.findall(r"\\([A-Za-z]+|.)", text)
    if math_fault(f"${source}$") or "^^" in text or not set(macros) <= {*_MACROS, *",;:! {}|%$#_&"}:
        return None
    pieces = []
    for base, marks in _CLUSTER.findall(re.sub(r"(?<!\\)([%#&])", r"\\\1", text)):
        piece = (
            base if base.isascii() and base.isprintable() and not marks else _in_math(base, marks)
        )
        if piece is None or _script(base):
            return None
        pieces.append(piece if piece == base else f"{piece} ")
    return f"${''.join(pieces)}$"


def as_latex(text: str, math: bool = False) -> str:
    r"""With `math`, its $…$ is passed on.

    >>> print(as_latex("5 fb⁻¹ & $x_1$"), as_latex(r"$x_1$ $\input{a}$", math=True))
    5 fb$^{-1}$ \& \$x\_1\$ $x_1$ \$\textbackslash{}input\{a\}\$
    """
    parts = _MATH.split(text) if math else [text]
    pieces = [
        _formula(part) or _plain(f"${part}$") if place % 2 else _plain(part)
        for place, part in enumerate(parts)
    ]
    return "".join(
        piece + "{}" * (piece[-1:] == following[:1] == "$")
        for piece, following in zip(pieces, [*pieces[1:], ""], strict=True)
    )
