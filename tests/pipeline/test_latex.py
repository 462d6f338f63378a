"""table.tex, as pdfLaTeX sets it in a plain article."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from gpunfold import MaximumLikelihood, Problem, Systematic, unfold
from gpunfold.config.sections.outputs import PlotSettings, Publish
from gpunfold.presentation.exports.latex import write_latex
from gpunfold.presentation.exports.latex_text import as_latex
from gpunfold.presentation.naming import Naming

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex"),
]
SYMBOLS = '140 fb⁻¹ W⁺ ∆R ϕ tt̄ ν̄ Z→ττ √s ≥ 5 |η| ≠ 0 H₂ Spanò Å 10° 漢 😀 <b>&"x" ~^ 100% # \\ ]['
FORMULAS = [
    r"$\mathrm{d}\sigma/\mathrm{d}p_\text{T}$",
    r"$\input{secret}$",
    r"$x^2^3$ $5%$ $μ⁻$",
    r"$\frac{1}{σ}$$\mathbb{R}$",
    "$5 and $6 or $7",
    r"$\left( x$ $\sqrt$ $a_$ $^^5cinput$",
]


def compiled(body=r"\input{table}"):
    Path("page.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    arguments = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    done = subprocess.run(arguments, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout[-1500:]
    assert not re.findall(r"Overfull.*|Float too large.*|Missing character.*", done.stdout)


def result_on(edges, sources, size):
    names = [f"JET_EffectiveNP_Statistical_Modelling_{n}" for n in range(sources)]
    systematics = {name: Systematic(normalisation=0.013) for name in [*names, SYMBOLS]}
    count = int(np.prod([len(own) - 1 for own in edges]))
    problem = Problem(np.eye(count), edges, systematics=systematics)
    return unfold(
        problem, np.geomspace(1e7, 5, count).round(), method=MaximumLikelihood()
    ).cross_section(size)


@pytest.mark.parametrize(
    ("edges", "sources", "size"),
    [
        ([np.geomspace(100, 400, 11)], 30, 50),
        ([np.linspace(0, 2e6, 121)], 2, 1e9),
        ([np.linspace(-2.5, 2.5, 4), np.geomspace(1.2345e-5, 1e7, 5), [0, 1 / 3, 1]], 70, 1e-9),
    ],
)
def test_the_tables_compile_and_fit_the_page(edges, sources, size):
    result = result_on(edges, sources, size)
    axes = [{"name": "Transverse momentum of the leading jet", "unit": "GeV"}] * len(edges)
    publish = Publish(axes=axes, name=FORMULAS[0], unit="fb⁻¹", description=SYMBOLS * 3)
    write_latex(Path("table.tex"), result, Naming.of(publish, len(edges)), PlotSettings(math=True))
    compiled()
    text = Path("table.tex").read_text()
    assert "e+0" not in text
    assert r"$\mathrm{d}\sigma/\mathrm{d}p_\mathrm{T}$" in text
    assert all(f"Modelling {n} " in text for n in range(sources))


@pytest.mark.parametrize("math", [False, True])
def test_any_text_compiles_and_runs_no_command(math):
    texts = [as_latex(text, math) for text in (SYMBOLS, *FORMULAS)]
    assert not any(r"\input" in text for text in texts)
    assert (r"\sigma" in texts[1]) == math
    compiled(r"\raggedright " + "\n\n".join(texts))
