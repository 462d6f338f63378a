"""The translation of any text into a form that pdfLaTeX typesets without a package."""

import re
import unicodedata

from gpunfold.presentation.labels import math_fault

# What to write for a character in text mode.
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
        letter: f"\\{macro}{{}}"
        for letter, macro in zip("ßøØłŁæÆ", ["ss", "o", "O", "l", "L", "ae", "AE"], strict=True)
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
# What to write for a character in math mode.
_SYMBOLS = {
    character: f"\\{name}"
    for characters, names in (
        ("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK),
        ("∆µϕϵϑ\u2126ℓℏ√≤≥≠≈∼≃≡∝±∓×·⋅∞∂∑∫→←↔⊥∥⟨⟩≪≫∈†∗⊗", _SIGNS),
    )
    for character, name in zip(characters, names.split(), strict=True)
} | {"−": "-", "°": r"{}^\circ", "′": "{}'"}
# The macros for Unicode's combining marks, in text mode and in math mode.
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
# The macros that both matplotlib and LaTeX without packages know. None reads or defines anything.
_MACROS = frozenset(
    f"{_GREEK} {_SIGNS} mathrm mathbf mathit mathcal mathsf mathtt rm it bf cal frac sqrt bar hat "
    "tilde vec dot ddot overline widetilde widehat left right le ge ne circ prime ln log exp sin "
    "cos tan cot sinh cosh tanh min max det rightarrow Rightarrow prod quad qquad ldots cdots "
    "dots vert mid nabla varrho varpi star odot oplus cup cap not imath jmath Re Im".split()
)
# Macros that matplotlib knows, and what replaces each in LaTeX without packages.
_STAND_INS = {
    **dict.fromkeys(("text", "textrm", "operatorname", "mathregular", "mathdefault"), "mathrm"),
    **dict.fromkeys(("mathbb", "boldsymbol"), "mathbf"),
    **{"dfrac": "frac", "leqslant": "leq", "geqslant": "geq", "mathscr": "mathcal"},
}
_MATH = re.compile(r"(?<!\\)\$(.+?)(?<!\\)\$")
# A base character with the combining marks that follow it.
_CLUSTER = re.compile(r"(.)([\u0300-\u036f\u20d7]*)", re.DOTALL)
# A word may break anywhere after this many characters, or it would run out of its column.
_LONGEST_WORD = 14


def _script(character: str) -> str | None:
    """Return ^ for a superscript character, _ for a subscript one, and None for any other."""
    return {"<super>": "^", "<sub>": "_"}.get(
        unicodedata.decomposition(character).partition(" ")[0]
    )


def _in_math(base: str, marks: str) -> str | None:
    """Return a character with its combining marks for math mode, or None if LaTeX has no such."""
    plain = unicodedata.normalize("NFKC", base) if base not in _SYMBOLS else base
    if plain in _SYMBOLS:
        text = _SYMBOLS[plain]
    elif re.fullmatch(r"[A-Za-z0-9+=()-]", plain):
        text = plain
    else:
        return None
    for mark in marks:
        if mark not in _MATH_ACCENTS:
            return None
        text = rf"\{_MATH_ACCENTS[mark]}{{{_upright(text)}}}"
    return text


def _upright(math: str) -> str:
    return rf"\mathrm{{{math}}}" if math.isalpha() else math


def _character(base: str, marks: str) -> str:
    """Return a character with its combining marks for text mode, at worst as its code point."""
    if base.isspace() or not base.isprintable():
        return " "
    if not marks and (base in _ESCAPES or base.isascii()):
        return _ESCAPES.get(base, base)
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks in _ACCENTS:
        return f"\\{_ACCENTS[marks]}{{{base}}}"
    if (math := _in_math(base, marks)) is not None:
        script = _script(base)
        return f"${script}{{{_upright(math)}}}$" if script else f"${math}$"
    return base if base.isascii() and base.isalnum() else f"[U+{ord(base):04X}]"


def _plain(text: str) -> str:
    """Return LaTeX that prints the text literally, dollar signs and backslashes included."""
    # Decomposition would split ≠ into = and a stroke, so NUL stands in for it.
    decomposed = unicodedata.normalize("NFD", text.replace("≠", "\0"))
    pieces = []
    word_length = 0
    for base, marks in _CLUSTER.findall(decomposed):
        piece = r"$\neq$" if base == "\0" else _character(base, marks)
        word_length = 0 if piece == " " else word_length + 1
        if word_length > _LONGEST_WORD:
            pieces.append(r"\allowbreak{}")
        pieces.append(piece)
    joined = "".join(pieces)
    # Merge adjacent scripts, so that ⁻¹ is one superscript.
    while (merged := re.sub(r"\$([_^])\{([^$]*)\}\$\$\1\{", r"$\1{\2", joined)) != joined:
        joined = merged
    return re.sub(r"(?<!\\)\$\$", "${}$", joined)


def _formula(source: str) -> str | None:
    """Return the formula `source` between dollar signs, or None unless it is sure to compile."""
    text = re.sub(r"\\([A-Za-z]+)", lambda m: "\\" + _STAND_INS.get(m[1], m[1]), source)
    macros = re.findall(r"\\([A-Za-z]+|.)", text)
    if math_fault(f"${source}$") or "^^" in text or not set(macros) <= {*_MACROS, *",;:! {}|%$#_&"}:
        return None
    pieces = []
    for base, marks in _CLUSTER.findall(re.sub(r"(?<!\\)([%#&])", r"\\\1", text)):
        is_plain = base.isascii() and base.isprintable() and not marks
        piece = base if is_plain else _in_math(base, marks)
        if piece is None or _script(base):
            return None
        pieces.append(piece if piece == base else f"{piece} ")
    return f"${''.join(pieces)}$"


def as_latex(text: str, math: bool = False) -> str:
    r"""Return the text as LaTeX. With `math`, each $…$ that is sure to compile stays a formula.

    >>> print(as_latex("5 fb⁻¹ & $x_1$"), as_latex(r"$x_1$ $\input{a}$", math=True))
    5 fb$^{-1}$ \& \$x\_1\$ $x_1$ \$\textbackslash{}input\{a\}\$
    """
    parts = _MATH.split(text) if math else [text]
    pieces: list[str] = []
    for place, part in enumerate(parts):
        is_formula = place % 2 == 1
        piece = (_formula(part) or _plain(f"${part}$")) if is_formula else _plain(part)
        if pieces and pieces[-1].endswith("$") and piece.startswith("$"):
            pieces.append("{}")  # $$ would start display math
        pieces.append(piece)
    return "".join(pieces)
