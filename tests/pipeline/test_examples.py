import re
import runpy
import shutil
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from problems import CHECKOUT
from running import command, read_json
from scipy.stats import gamma

from gpunfold.cli.main import main


@pytest.fixture
def examples(here):
    shutil.copytree(
        CHECKOUT / "examples",
        here / "examples",
        ignore=shutil.ignore_patterns("inputs", "results", ".*"),
    )
    runpy.run_path("examples/make_inputs.py")["main"](Path("examples"))


def true_events(low, high):
    return 60_000 * ((low / 75) ** -3 - (high / 75) ** -3)


def test_the_complete_measurement(examples):
    command("run", "examples/measurement/config.yaml")
    folder = Path("results/jets")
    table, sources = pd.read_csv(folder / "unfolded.csv"), pd.read_csv(folder / "uncertainties.csv")
    assert list(table) == ["low", "high", "value", "error", "lower", "upper"]
    assert list(sources)[2:] == [
        "data_statistics",
        "mc_statistics",
        "pileup",
        "top",
        "luminosity",
        "energy_scale",
        "generator",
        "regularisation",
        "response_within_bins",
        "total",
    ]
    np.testing.assert_allclose((sources.iloc[:, 2:-1] ** 2).sum(axis=1), table.error**2)
    np.testing.assert_allclose(
        np.diag(np.loadtxt(folder / "covariance.csv", delimiter=",")), table.error**2
    )
    # A scale of 1 % moves a spectrum that falls as the fourth power by 3 %.
    assert (sources.energy_scale / table.value).median() == pytest.approx(0.03, abs=0.005)
    np.testing.assert_allclose(
        pd.read_csv(folder / "published.csv").value, table.value / 50 / (table.high - table.low)
    )
    theory = read_json(folder / "summary.json")["theory"]
    assert theory["Model A"]["p_value"] > 0.05 > 1e-3 > theory["Model B"]["p_value"]
    assert read_json(folder / "validation.json")["verdicts"][0]["status"] == "pass"
    assert FullSubmissionValidator().validate(directory=str(folder / "hepdata"))
    assert {path.suffix for path in (folder / "plots").glob("unfolded.*")} == {".png", ".pdf"}


@pytest.mark.parametrize("name", ["histograms", "events"])
def test_the_one_axis_examples_recover_the_true_spectrum(examples, name):
    command("run", f"examples/{name}/config.yaml", "results/jets/unfolded.csv")
    table = pd.read_csv("results/jets/unfolded.csv")
    assert np.abs((table.value - true_events(table.low, table.high)) / table.error).max() < 3


@pytest.mark.slow
def test_the_example_on_two_axes_recovers_the_true_spectrum(examples):
    command("run", "examples/two_axes/config.yaml")
    table = pd.read_csv("results/jets/unfolded.csv")
    share = (1 - table.low_0 / 3) ** 2 - (1 - table.high_0 / 3) ** 2
    assert len(table) == 20
    assert (
        np.abs((table.value - share * true_events(table.low_1, table.high_1)) / table.error).max()
        < 3
    )


def test_the_shipped_config_is_valid(here):
    assert main(["check", str(CHECKOUT / "config.yaml")]) == 0


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_in_the_docs_runs(examples, page):
    blocks = re.findall(
        r"```python\n(.*?)```", (CHECKOUT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    Path("snippets.py").write_text("\n".join(blocks), encoding="utf-8")
    assert runpy.run_path("snippets.py")["result"].converged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truths"),
    [
        ("bosons", {"z": (60_000, gamma(1.8, scale=13)), "w": (300_000, gamma(1.8, scale=12))}),
        ("neutrinos", {"momentum": (16_000, gamma(5, scale=0.72 / 5))}),
    ],
)
def test_the_whole_analyses_cover_in_toys_that_fluctuate_every_source(here, name, truths):
    shutil.copy(CHECKOUT / "examples" / name / "config.yaml", here)
    runpy.run_path(CHECKOUT / "examples" / name / "make_inputs.py")["main"](Path("inputs"))
    command("run", "config.yaml")
    for path in Path("results").glob("*/validation.json"):
        validation = read_json(path)
        assert validation["systematics"]
        assert {v["status"] for v in validation["verdicts"] if v["test"] != "closure"} == {"pass"}
        assert 0.63 < np.mean([own["coverage"] for own in validation["coverage"].values()]) < 0.76
    for analysis, (events, shape) in truths.items():
        table = pd.read_csv(f"results/{analysis}/unfolded.csv")
        true = events * (shape.cdf(table.high) - shape.cdf(table.low))
        assert np.abs((table.value - true) / table.error).max() < 3
    (derived,) = Path("results").glob("*/derived.npz")
    assert FullSubmissionValidator().validate(directory=str(derived.with_name("hepdata")))


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_figures_and_tables(here):
    notebook = nbformat.read(CHECKOUT / "examples" / "notebook.ipynb", as_version=4)
    nbclient.execute(notebook, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [output for output in outputs if output.output_type == "stream"]
    shown = [kind for output in outputs for kind in output.data]
    assert (shown.count("image/png"), shown.count("text/html")) == (4, 3)
