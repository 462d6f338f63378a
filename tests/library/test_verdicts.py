"""Verdicts must pass what is right and catch what is wrong."""

import numpy as np
import pytest
from problems import simple_case, smearing
from scipy import stats

from gpunfold import (
    Background,
    Iterative,
    LogGP,
    MaximumLikelihood,
    Problem,
    unfold_many,
    validate,
)
from gpunfold.histograms.binning import Binning
from gpunfold.validation.tally import Tally
from gpunfold.validation.verdicts import coverage_verdict

ML = MaximumLikelihood()


def falling(bins, reco_bins, sigma, events, slope=2, **options):
    edges = np.linspace(0, 1, bins + 1)
    truth = events * np.exp(-slope * edges[1:]) / np.exp(-slope * edges[1:]).sum()
    response = smearing(edges, np.linspace(0, 1, reco_bins + 1), sigma)
    return Problem(response, edges, truth, **options), truth, response @ truth


@pytest.mark.parametrize(("method", "factor"), [(ML, 1.3), (LogGP(intervals="conservative"), 1.03)])
def test_closure_catches_a_wrong_total_that_no_single_bin_shows(method, factor):
    problem, truth, expected = falling(20, 20, 0.06, 1e5, 1)
    for scale, status in ((1, "pass"), (factor, "fail")):
        sample = truth, np.random.default_rng(0).poisson(scale * expected)
        checks = validate(problem, expected.round(), method=method, toys=0, closure=sample)
        assert checks.verdicts[2].status == status


@pytest.mark.parametrize("events", [40, 100, 500, 2e4, 1e8])
@pytest.mark.parametrize(
    ("method", "reco_bins"),
    [(ML, 10), (ML, 30), (LogGP(), 10)],
)
def test_the_bottom_line_does_not_fail_honest_methods(method, reco_bins, events):
    problem, _, expected = falling(10, reco_bins, 0.03, events, 3)
    toys = np.random.default_rng(0).poisson(expected, (12, reco_bins))
    assert all(
        validate(problem, t, method=method, toys=0).verdicts[-1].status != "fail" for t in toys
    )


@pytest.mark.parametrize("reco_bins", [10, 200])
def test_the_bottom_line_catches_sharpening_with_any_number_of_reco_bins(reco_bins):
    problem, _, expected = falling(10, reco_bins, 0.1, 2e4)
    data = np.random.default_rng(0).poisson(expected)
    assert validate(problem, data, method=Iterative(2), toys=0).verdicts[-1].status == "fail"


def test_both_sides_of_the_bottom_line_have_the_backgrounds_uncertainty():
    peak = 3000 * np.exp(-0.5 * ((np.linspace(0, 1, 10) - 0.5) / 0.08) ** 2)
    problem, truth, expected = falling(
        10, 10, 0.05, 2e4, background=Background(peak, uncertainty=0.2)
    )
    checks = validate(
        problem, (expected + 1.2 * peak).round(), method=ML, toys=0, truths={"t": truth}
    )
    found = checks.bottom_line["t"]
    assert (found["reco_chi2"], found["unfolded_chi2"]) == pytest.approx((1, 1), abs=0.03)


def coverage_status(shrink, level, toys, name="t"):
    truth = np.full(10, 1e4)
    data = np.random.default_rng(0).normal(truth, 100, (toys, 10))
    problem, bins = Problem(np.eye(10), np.arange(11)), Binning.numbered(10)
    batch = unfold_many(problem, data, covariance=truth / shrink**2, method=ML, level=level)
    return coverage_verdict(name, Tally.of(batch, truth), bins, level).status


@pytest.mark.parametrize("level", [0.3, 0.6827, 0.95, 0.9973])
def test_coverage_thresholds_mean_the_same_at_any_level(level):
    assert [coverage_status(shrink, level, 3000) for shrink in (1, 1.4)] == ["pass", "fail"]
    assert coverage_status(1.4, level, 3000, "bump") == "warning"
    assert "pass" not in [coverage_status(shrink, level, 4) for shrink in (1, 1000)]


def test_a_clear_bump_can_fail_and_needs_enough_events():
    case = simple_case(bins=20, reco_bins=20, events=1e5, sigma=0.06)
    for method, fails in ((Iterative(2), True), (LogGP(), False)):
        checks = validate(case.problem, case.data, method=method, toys=100)
        status = {verdict.test: verdict.status for verdict in checks.verdicts}
        assert (status["coverage: clear bump"] == "fail") == fails
    assert "clear bump" not in validate(case.problem, case.data // 2000, toys=0).truths


def test_a_bump_of_the_hidden_height_is_worth_three_standard_deviations():
    problem, truth, expected = falling(20, 20, 0.04, 1e5)
    height, x = validate(problem, expected.round(), toys=0).hidden_bump[7], np.arange(20) / 20
    bump = problem.response @ (truth * height * np.exp(-0.5 * ((x - x[7]) / 0.08) ** 2))
    design = problem.response @ (truth[:, None] * np.vander(x, 3)) / np.sqrt(expected)[:, None]
    (chi2,) = np.linalg.lstsq(design, bump / np.sqrt(expected))[1]
    assert stats.norm.isf(stats.chi2.sf(chi2, 1) / 2) == pytest.approx(3, rel=0.01)
