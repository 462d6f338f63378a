"""A failure cannot be overlooked, unless the config accepts it."""

import re
from pathlib import Path

import numpy as np
import pytest
import uproot
from detectors import falling
from problems import simple_case, simulated_problem
from running import command, read_json, reran, write_config, write_matrix, write_table

import gpunfold
from gpunfold.basics.findings import restored
from gpunfold.cli.main import main

pytestmark = pytest.mark.usefixtures("here")
MARK = "DO NOT PUBLISH: poor fit."


def with_a_hot_bin(**sections):
    case = simple_case()
    case.data[5] *= 1.5
    inputs = {
        "data": write_table("data.csv", case.data, edges=case.reco_edges),
        "response": write_matrix("response.csv", case.response),
        "reference": write_table("reference.csv", case.reference, edges=case.edges),
    }
    others = {"binning": {"truth": {"edges": case.edges.tolist()}}, "validation": {"toys": 0}}
    return {"inputs": inputs, "method": "svd", **others, **sections}


def marked_files():
    files = [*Path("results/a").glob("*.*"), *Path("results/a/hepdata").glob("submission.yaml")]
    return {path.name for path in files if MARK.encode() in path.read_bytes()}


def test_a_failure_marks_everything_and_stops_a_strict_run_until_it_is_accepted(capsys):
    write_config(a=with_a_hot_bin())
    printed = command("run", "config.yaml", "--strict", succeeds=False)
    assert "FAILURE: do not publish a (poor_fit" in printed
    assert main(["run", "config.yaml", "--strict"]) == 3  # also with nothing left to do
    assert main(["run", "config.yaml"]) == 0
    found = read_json("results/a/summary.json")["findings"][0]
    assert (found["code"], found["severity"]) == ("poor_fit", "failure")
    assert 5 in found["reco_bins"]
    verdict = read_json("results/a/validation.json")["verdicts"][0]
    assert (verdict["test"], verdict["status"]) == ("goodness of fit", "fail")
    assert {"table.tex", "unfolded.yoda", "submission.yaml"} <= marked_files()
    with uproot.open("results/a/unfolded.root") as file:
        assert file["DO_NOT_PUBLISH"] == MARK
    page = Path("results/report.html").read_text(encoding="utf-8")
    assert page.index(MARK) < page.index("<h1>")
    assert set(re.findall(r'href="#(finding-\w+)', page)) == set(
        re.findall(r'id="(finding-\w+)', page)
    )
    marked_plot = Path("results/a/plots/unfolded.png").read_bytes()

    reason = "Bin 5 is <known> to be hot."
    write_config(a=with_a_hot_bin(accept={"poor_fit": reason, "bottom_line": "It follows."}))
    jobs = reran("run", "config.yaml", "--strict")
    assert not {"a:fit", "a:truths", "a:response"} & jobs
    assert marked_files() == set()
    assert Path("results/a/plots/unfolded.png").read_bytes() != marked_plot
    assert "Bin 5 is &lt;known&gt; to be hot." in Path("results/report.html").read_text("utf-8")
    assert reason in [found.accepted for found in gpunfold.load("results/a").findings]


@pytest.mark.parametrize(
    ("accept", "words"),
    [
        ({"poor_fti": "Typo."}, "poor_fit"),
        ({"poor_fit": " "}, "Give the reason"),
        ({"not_converged": "Please."}, "no result to accept"),
    ],
)
def test_what_cannot_be_accepted(accept, words, capsys):
    write_config(a=with_a_hot_bin(accept=accept))
    assert main(["check", "config.yaml"]) == 1
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(("size", "status"), [(1, "pass"), (2.2, "fail")])
def test_a_background_that_is_far_too_large_fails_the_first_verdict(size, status):
    setup = falling(1e5)
    background = 0.5 * setup.expected() * np.linspace(2, 0, 15) ** 3
    declared = {"other": gpunfold.Background(size * background, uncertainty=0.1)}
    data = (setup.expected() + background).round()
    verdict = gpunfold.validate(setup.problem(background=declared), data, toys=0).verdicts[0]
    assert (verdict.test, verdict.status) == ("goodness of fit", status)


def test_own_sample_closure_names_the_bins_of_a_method_that_misses_it():
    case = simple_case()
    stiff = gpunfold.LinearGP(tune="fixed", amplitude=1e6, length_scale=3)
    checks = gpunfold.validate(case.problem, case.data, method=stiff, toys=0)
    verdict, pulls = checks.verdicts[1], checks.own_sample_closure["pulls"]
    assert (verdict.test, verdict.status) == ("own-sample closure", "fail")
    assert verdict.bins == np.flatnonzero(np.abs(pulls) > 1).tolist()
    assert "own_sample_closure" in [found.code for found in checks.findings]


def test_the_texts_that_a_release_has_stored_get_their_codes():
    texts = ["The refolded result does not describe the data: χ² is 9", "Events feed in from", "?"]
    found = [(each.code, each.severity) for each in restored(texts)]
    assert found == [("poor_fit", "failure"), ("feed_in", "note"), ("unclassified", "warning")]


def test_what_is_derived_from_a_result_keeps_its_failure():
    case = simple_case()
    good = gpunfold.unfold(case.problem, case.data, method="svd")
    case.data[5] *= 1.5
    bad = gpunfold.unfold(case.problem, case.data, method="svd")
    ratio = gpunfold.Joint({"good": good, "bad": bad}).ratio("good", "bad")
    for derived in (bad.cross_section(2.0), bad.merged([0, 0.5, 1]).normalised(), ratio):
        assert repr(derived).startswith(MARK)
    assert MARK not in repr(good.cross_section(2.0))


def test_a_problem_that_is_changed_is_checked_as_a_new_one_is():
    problem = gpunfold.Problem(np.eye(2), [0, 1, 2])
    for size, codes in ((1.3, ["efficiency_above_one"]), (0.9, [])):
        problem.response = size * np.eye(2)
        result = gpunfold.unfold(problem, [50, 40], method="maximum_likelihood")
        assert [found.code for found in result.findings] == codes
    with pytest.raises(gpunfold.InputError, match="no effect"):
        problem.systematics = {"lumi": gpunfold.Systematic(normalisation=0.5)}


@pytest.mark.parametrize(("size", "warns"), [(0.005, True), (5, False)])
def test_reco_bins_that_rest_on_a_few_simulated_events_are_named(size, warns):
    case = simple_case()
    problem = simulated_problem(case, size, case.rng)
    findings = gpunfold.unfold(problem, case.data, method="iterative").findings
    assert any(found.code == "scarce_simulation" and found.reco_bins for found in findings) == warns
