import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import uproot
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from problems import benchmark_case, histogram, wide_case

import gpunfold
from gpunfold import Background, MaximumLikelihood, Problem, Systematic, unfold
from gpunfold.basics.findings import finding
from gpunfold.config.sections.outputs import Publish
from gpunfold.config.sections.sources import CovarianceSource, HistogramSource
from gpunfold.formats.binned import read_histogram, read_matrix
from gpunfold.formats.tables.csv_output import write_columns, write_matrix
from gpunfold.presentation.exports import hepdata as hepdata_export
from gpunfold.presentation.exports.latex import write_latex
from gpunfold.presentation.exports.root import write_root
from gpunfold.presentation.naming import Naming

pytestmark = pytest.mark.usefixtures("here")
ML, NAMING = MaximumLikelihood(), Naming.of(Publish(), 1)
ODD = '=1+1 <b>&"x" $5_{a} 100% \\'


def validated(folder):
    validator = FullSubmissionValidator()
    assert validator.validate(directory=folder), validator.get_messages()


def test_a_nearly_singular_covariance_stays_positive_definite_in_every_export():
    covariance, problem = np.array([[1, 0.999999], [0.999999, 1]]), Problem(np.eye(2), [0, 1, 2])
    result = unfold(problem, [5, 6], covariance=covariance, method=ML)
    hepdata_export.write_hepdata(Path("hepdata"), result, problem.internal, NAMING)
    write_root(Path("out.root"), result, problem.internal, NAMING)
    write_matrix(Path("covariance.csv"), result.covariance)
    for file, name in (
        ("hepdata/covariance.yaml", None),
        ("out.root", "covariance"),
        ("covariance.csv", None),
    ):
        found = read_matrix(CovarianceSource(source=file, object=name), None, []).in_range().values
        assert np.linalg.eigvalsh(found)[0] == pytest.approx(1e-6, rel=1e-3)


def test_hepdata_holds_values_breakdown_and_response(here):
    response = np.array([[0.5, 0.1], [0.2, 0.6], [0.0, 0.1]])
    problem = Problem(response, [0, 1, 3], systematics={ODD: Systematic(normalisation=0.1)})
    result = unfold(problem, [700, 900, 110], method=ML).cross_section(7)
    hepdata_export.write_hepdata(Path("hepdata"), result, problem.internal, NAMING)
    validated("hepdata")
    assert [path.name for path in here.iterdir()] == ["hepdata"]
    found = read_histogram(HistogramSource(source="hepdata/result.yaml"), [])
    np.testing.assert_allclose(
        [found.values, found.variances], [result.values, result.errors**2], rtol=1e-12
    )
    errors = yaml.safe_load(Path("hepdata/result.yaml").read_text())["dependent_variables"][0][
        "values"
    ][0]["errors"]
    assert errors[-1] == {"label": ODD, "symerror": pytest.approx(-0.1 * result.values[0])}
    np.testing.assert_allclose(
        read_matrix(CovarianceSource(source="hepdata/response.yaml"), None, []).values, response
    )


@pytest.mark.parametrize("most_cells", [1000, 4])
def test_ragged_bins_with_an_empty_one_export_validly(most_cells, monkeypatch):
    monkeypatch.setattr(hepdata_export, "_MOST_CELLS", most_cells)
    problem = Problem(np.diag([1, 1, 0]), [[0, 1, 2], [[0, 1, 2], [0, 2]]])
    result, naming = unfold(problem, [5, 6, 0], method=ML), Naming.of(Publish(), 2)
    hepdata_export.write_hepdata(Path("hepdata"), result, problem.internal, naming)
    validated("hepdata")
    write_root(Path("out.root"), result, problem.internal, naming)
    with uproot.open("out.root") as file:
        assert file["unfolded"].values().tolist() == pytest.approx([5, 6, 0])


def test_root_histograms_have_explicit_variances_in_their_own_cells():
    values, variances = np.array([[10, 20, 30], [40, 50, 60.0]]), np.array([[1, 2, 3], [4, 5, 6.0]])
    problem = gpunfold.problem_from_simulation(
        histogram(values, [0, 1, 2], [0, 1, 2, 3], variances=variances),
        histogram([100] * 3, [0, 1, 2, 3]),
        truth_axis="y",
        systematics={ODD: Systematic(normalisation=0.1)},
    )
    result = unfold(problem, [600, 1500])
    write_root(Path("out.root"), result, problem.internal, NAMING)
    with uproot.open("out.root") as file:
        np.testing.assert_allclose(file["response"].values(), values / 100)
        np.testing.assert_allclose(file["response"].variances(), variances / 100**2)
        np.testing.assert_allclose(file["unfolded"].member("fSumw2")[1:-1], result.errors**2)
        parts = {stored.title: stored.values() for stored in file["covariances"].values()}
    assert ODD in parts
    np.testing.assert_allclose(sum(parts.values()), result.covariance)


def test_latex_and_csv_read_back_and_keep_names_as_text():
    problem = Problem(np.eye(2), [0, 1, 2], systematics={ODD: Systematic(normalisation=0.01)})
    result = unfold(problem, [123_456_789, 432], method=ML)
    write_latex(Path("table.tex"), result, NAMING)
    text = Path("table.tex").read_text()
    rows = re.findall(r"([\d.]+) \\pm ([\d.]+)(?:\) \\times 10\^\{(-?\d+)\})?", text)
    for (value, error, power), expected, sigma in zip(
        rows, result.values, result.errors, strict=True
    ):
        assert float(value) * 10 ** int(power or 0) == pytest.approx(expected, abs=0.05 * sigma)
        assert float(error) * 10 ** int(power or 0) == pytest.approx(sigma, rel=0.05)
    assert r"$<$b$>$\&" in text
    assert r"\$5\_\{a\} 100\% \textbackslash{}" in text
    write_columns(Path("table.csv"), result.uncertainties)
    assert list(pd.read_csv("table.csv")) == [
        "data_statistics",
        "mc_statistics",
        f"'{ODD}",
        "total",
    ]


def hepdata_values(name):
    table = yaml.safe_load(Path("hepdata", f"{name}.yaml").read_text())
    return np.array([float(row["value"]) for row in table["dependent_variables"][0]["values"]])


def test_hepdata_and_root_hold_the_same_means_to_compare_a_prediction():
    case = wide_case("top")
    result = unfold(case.problem, case.toys[0])
    quantity = result.cross_section(20.0)
    hepdata_export.write_hepdata(Path("hepdata"), quantity, case.problem.internal, NAMING)
    write_root(Path("out.root"), quantity, case.problem.internal, NAMING)
    validated("hepdata")
    with uproot.open("out.root") as file:
        for key in ("data", "background", "matrix", "covariance"):
            stored = file[f"folding/{key}"].values().ravel()
            np.testing.assert_allclose(hepdata_values(f"folding_{key}"), stored)
        for key in ("resolution", "offset", "sampling_covariance", "comparison_covariance"):
            stored = hepdata_values(key.replace("sampling", "statistical"))
            np.testing.assert_allclose(stored, file[key].values().ravel())
        prediction = case.truth / np.diff(case.truth_edges) / 20
        smeared = file["resolution"].values() @ prediction + file["offset"].values()
    np.testing.assert_allclose(smeared, quantity.expected(prediction))


@pytest.mark.parametrize("wide", [False, True])
def test_a_slope_refitted_from_the_exported_file_has_unit_pulls(wide):
    case, pulls = wide_case("jets") if wide else benchmark_case("falling"), []
    widths = np.diff(case.truth_edges)
    design = np.transpose(case.truth / widths * np.vander(np.linspace(-1, 1, len(widths)), 2).T)
    for toy in case.toys[:50]:
        write_root(
            Path("out.root"), unfold(case.problem, toy).density(), case.problem.internal, NAMING
        )
        with uproot.open("out.root") as file:
            data, background, matrix, covariance = (
                file[f"folding/{key}"].values()
                for key in ("data", "background", "matrix", "covariance")
            )
        folded = matrix @ design
        inverse = np.linalg.inv(folded.T @ np.linalg.solve(covariance, folded))
        slope = (inverse @ folded.T @ np.linalg.solve(covariance, data - background))[0]
        pulls.append(slope / np.sqrt(inverse[0, 0]))
    assert abs(np.mean(pulls)) < 3 / np.sqrt(50)
    assert np.std(pulls) == pytest.approx(1, abs=3 / np.sqrt(100))


def test_every_export_starts_by_saying_that_the_fit_did_not_converge():
    problem, naming = (
        Problem(np.eye(2), [0, 1, 2]),
        Naming.of(Publish(), 1, [finding("not_converged", "")]),
    )
    result = unfold(problem, [5, 6], method=ML)
    hepdata_export.write_hepdata(Path("hepdata"), result, problem.internal, naming)
    write_root(Path("out.root"), result, problem.internal, naming)
    write_latex(Path("table.tex"), result, naming)
    first, table, *_ = yaml.safe_load_all(Path("hepdata/submission.yaml").read_text())
    with uproot.open("out.root") as file:
        texts = [file[file.keys()[0]], file["unfolded"].title]
    texts += [first["comment"], table["description"], Path("table.tex").read_text().lstrip("% ")]
    assert all(text.startswith("THE FIT DID NOT CONVERGE") for text in texts)


def test_hepdata_takes_keywords_and_qualifiers():
    keywords = {"reactions": "P P --> JET X", "cmenergies": 13000}
    publish = Publish(keywords=keywords, qualifiers={"SQRT(S)": "13000 GeV", "Jets": "anti-kT 0.4"})
    result = unfold(Problem(np.eye(2), [0, 1, 2]), [90, 40], method=ML)
    hepdata_export.write_hepdata(Path("hepdata"), result, None, Naming.of(publish, 1))
    validated("hepdata")
    _, *tables = yaml.safe_load_all(Path("hepdata/submission.yaml").read_text())
    assert all({"name": "cmenergies", "values": [13000]} in own["keywords"] for own in tables)
    (variable,) = yaml.safe_load(Path("hepdata/result.yaml").read_text())["dependent_variables"]
    assert variable["qualifiers"] == [
        {"name": "SQRT(S)", "value": "13000", "units": "GeV"},
        {"name": "Jets", "value": "anti-kT 0.4"},
    ]
    assert hepdata_values("statistical_covariance") == pytest.approx([90, 0, 0, 40], rel=1e-4)


def test_a_large_matrix_is_attached_while_there_is_room_and_then_named(monkeypatch):
    result = unfold(Problem(np.eye(150) + 0.001, range(151)), np.arange(150) + 900, method=ML)
    monkeypatch.setattr(hepdata_export, "_MOST_CELLS", 100)
    hepdata_export.write_hepdata(Path("roomy"), result, None, NAMING)
    room = Path("roomy/covariance.csv.gz").stat().st_size + 1000
    monkeypatch.setattr(hepdata_export, "_MOST_ATTACHED_BYTES", room)
    hepdata_export.write_hepdata(Path("hepdata"), result, None, NAMING)
    validated("hepdata")
    assert np.array_equal(np.loadtxt("hepdata/covariance.csv.gz", delimiter=","), result.covariance)
    first = next(yaml.safe_load_all(Path("hepdata/submission.yaml").read_text()))
    assert "Too large for this record" in first["comment"]
    assert "Statistical covariance" in first["comment"]


def test_a_breakdown_too_large_for_a_table_is_given_apart(monkeypatch):
    monkeypatch.setattr(hepdata_export, "_MOST_ERROR_BYTES", 100)
    backgrounds = {name: Background([10, 20], uncertainty=0.3) for name in "ab"}
    result = unfold(Problem(np.eye(2), [0, 1, 2], background=backgrounds), [90, 80], method=ML)
    hepdata_export.write_hepdata(Path("hepdata"), result, None, NAMING)
    validated("hepdata")
    (variable,) = yaml.safe_load(Path("hepdata/result.yaml").read_text())["dependent_variables"]
    errors = [[error["symerror"] for error in row["errors"]] for row in variable["values"]]
    assert np.shape(errors) == (2, 2)
    np.testing.assert_allclose(np.linalg.norm(errors, axis=1), result.errors)
    assert Path("hepdata/uncertainties.yaml").exists()
