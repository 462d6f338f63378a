"""Testing a prediction by folding it, and smearing it as the method would."""

from contextlib import suppress

import numpy as np
import pytest
from detectors import falling
from problems import benchmark_case, histogram, simple_case, simulated_problem, smearing, wide_case
from scipy import stats

import gpunfold
from gpunfold import (
    SVD,
    Background,
    FitError,
    InputError,
    Iterative,
    LinearGP,
    LogGP,
    MaximumLikelihood,
    Problem,
    Systematic,
    Tikhonov,
    unfold,
)

QUICK = Iterative()


def rejected(tests):
    return np.mean([test.p_value < 0.05 for test in tests])


@pytest.mark.parametrize("name", ["bimodal", "falling", "twopeak", "jets"])
def test_the_truth_is_rejected_at_the_nominal_rate_and_a_tilt_as_by_a_plain_test(name):
    case = benchmark_case(name)
    tilt = case.truth * np.linspace(-1, 1, len(case.truth))
    distance = np.sqrt(((case.response @ tilt) ** 2 / (case.response @ case.truth)).sum())
    wrong = case.truth + 4.3 * tilt / distance
    results = [unfold(case.problem, toy, method=QUICK) for toy in case.toys]
    folded = case.response @ wrong
    plain = stats.chi2.sf(((case.toys - folded) ** 2 / folded).sum(axis=1), len(folded)) < 0.05
    assert 0.03 <= rejected(result.test(case.truth) for result in results) <= 0.08
    assert rejected(result.test(wrong) for result in results) >= 0.9 * plain.mean() > 0.3


@pytest.mark.parametrize("name", ["peaks", "jets", "boson", "top"])
def test_the_truth_passes_on_wide_bins(name):
    case = wide_case(name)
    results = [unfold(case.problem, toy, method=QUICK) for toy in case.toys[:20]]
    assert 0.25 < np.mean([result.test(case.truth).p_value for result in results]) < 0.75
    assert results[0].test(1.1 * case.truth).p_value < 1e-6


@pytest.mark.parametrize("marginalise", [False, True])
def test_every_source_enters_as_in_a_closed_form_whatever_the_method(marginalise):
    case = simple_case()
    background = Background(np.full(12, 200.0), variances=np.full(12, 90.0), uncertainty=0.1)
    systematics = {
        "lumi": Systematic(normalisation=0.02),
        "efficiency": Systematic(
            up=Problem(
                case.response * np.linspace(1, 1.05, 12)[:, None],
                case.edges,
                case.reference,
                background,
            ),
            marginalise=marginalise,
        ),
    }
    problem = Problem(
        case.response, case.edges, case.reference, background, systematics=systematics
    )
    data, signal, own = case.data + 230, case.response @ case.truth, (0.01 * case.truth) ** 2
    shifts = np.array([0.02 * signal, np.linspace(0, 0.05, 12) * signal, np.full(12, 20)])
    residual, pulls = data - signal - 200, np.zeros(3)
    for _ in range(5):  # the counts have the variance of the expectation at the fitted systematics
        total = np.diag(signal + 290 + pulls[:2] @ shifts[:2]) + shifts.T @ shifts
        total += case.response * own @ case.response.T
        pulls = shifts @ np.linalg.solve(total, residual)
    for method in (LogGP(), LinearGP(), MaximumLikelihood(), QUICK, SVD(), Tikhonov()):
        found = unfold(problem, data, method=method).test(case.truth, covariance=own)
        assert found.chi2 == pytest.approx(residual @ np.linalg.solve(total, residual), rel=1e-3)
        assert found.ndf == 12


def test_simulation_statistics_keep_the_rate():
    case, tests = simple_case(events=1e5), []
    for _ in range(60):
        problem = simulated_problem(case, 0.3, case.rng)
        data = case.rng.poisson(case.response @ case.reference)
        tests.append(unfold(problem, data, method=QUICK).test(case.reference))
    assert np.mean([test.chi2 / test.ndf for test in tests]) == pytest.approx(1, abs=0.2)


def test_units_do_not_matter_and_a_shape_has_a_free_total():
    case = simple_case()
    result, widths = unfold(case.problem, case.data), np.diff(case.edges)
    plain = result.test(case.truth)
    assert result.density().test(case.truth / widths).chi2 == pytest.approx(plain.chi2)
    assert result.cross_section(3).test(case.truth / widths / 3).chi2 == pytest.approx(plain.chi2)
    np.testing.assert_allclose(
        result.cross_section(3).expected(case.truth / widths / 3),
        result.expected(case.truth) / widths / 3,
    )
    shape = case.truth / case.truth.sum() / widths
    folded = case.response @ case.truth * case.data.sum() / (case.response @ case.truth).sum()
    found = result.normalised().test(shape)
    assert (found.chi2, found.ndf) == pytest.approx(
        (((case.data - folded) ** 2 / folded).sum(), 11)
    )


@pytest.mark.parametrize("kept", [slice(0, None, 2), slice(0, None, 16), slice(4, 9)])
def test_merged_and_dropped_bins_are_free(kept):
    case = simple_case(bins=16, reco_bins=16, events=1e7, sigma=0.03)
    edges, sums = case.edges[kept], np.diff(np.append(0, case.truth.cumsum())[kept])
    toys = case.rng.poisson(case.response @ case.truth, (200, 16))
    merged = [unfold(case.problem, toy, method=QUICK).merged(edges) for toy in toys]
    tests = [spectrum.test(sums) for spectrum in merged]
    plain = (
        unfold(case.problem, toys[0], method=MaximumLikelihood()).merged(edges).chi2(1.01 * sums)
    )
    assert tests[0].ndf == len(sums)
    assert 0.01 < rejected(tests) < 0.1
    assert merged[0].test(1.01 * sums).chi2 == pytest.approx(plain.chi2, rel=0.05)


def test_a_single_bin_uses_its_finer_inputs():
    case = simple_case(bins=16, reco_bins=16, events=1e5)
    problem = simulated_problem(case, 100, case.rng, truth_edges=[0, 1])
    result = unfold(problem, (case.response @ case.truth).round())
    assert abs(result.values[0] - case.truth.sum()) < 0.5 * result.errors[0]
    assert result.goodness_of_fit.p_value > 0.5
    assert result.test([case.truth.sum()]).p_value > 0.5
    assert result.test([1.1 * case.truth.sum()]).p_value < 1e-3


def test_few_events_keep_the_rate():
    edges = np.linspace(0, 1, 31)
    truth, response = 25 * np.exp(-8 * edges[1:]), smearing(edges, edges, 0.03)
    toys = np.random.default_rng(0).poisson(response @ truth, (500, 30))
    problem = Problem(response, edges, truth)
    assert 0.025 < rejected(unfold(problem, t, method=QUICK).test(truth) for t in toys) < 0.08


@pytest.mark.parametrize("method", [Tikhonov(0.01), QUICK, LogGP()], ids=lambda m: m.name)
def test_the_expected_result_is_the_mean_over_toys(method):
    case = simple_case(events=1e5)
    other = case.truth * (1 + 0.01 * np.sin(9 * case.x))
    toys = case.rng.poisson(case.response @ other, (300, 12))
    mean = gpunfold.unfold_many(case.problem, toys, method=method).values.mean(axis=0)
    result = unfold(case.problem, (case.response @ case.truth).round(), method=method)
    assert np.abs((result.expected(other) - mean) / result.errors).max() < 0.45
    np.testing.assert_allclose(
        result.expected(other) - result.expected(case.truth),
        result.resolution @ (other - case.truth),
        atol=1e-6,
    )


@pytest.mark.parametrize("action", ["test", "expected", "chi2"])
def test_a_prediction_on_other_bins_is_refused(action):
    case = simple_case()
    result = unfold(case.problem, case.data, method=QUICK)
    for given, reason in (
        (histogram(case.truth, np.geomspace(100, 900, 9)), "other bin edges"),
        (case.truth[1:], "7 bins, not 8"),
        (np.full(8, np.nan), "prediction"),
    ):
        with pytest.raises(InputError, match=reason):
            getattr(result, action)(given)


def test_a_prediction_of_nothing_is_rejected_and_a_bad_covariance_refused():
    case = simple_case()
    result = unfold(case.problem, case.data, method=QUICK)
    assert result.test(np.zeros(8)).p_value == 0
    with pytest.raises(InputError, match="negative"):
        result.test(case.truth, covariance=-np.ones(8))
    with pytest.raises(InputError, match="does not hold its data"):
        gpunfold.predict(case.problem, case.data, [0, 0.5, 1]).test([1, 1])


def test_a_prediction_that_cannot_be_spread_over_sub_bins_is_refused(monkeypatch):
    case = wide_case("top")
    result = unfold(case.problem, case.toys[0])
    result.test(case.truth)
    monkeypatch.setattr("gpunfold.gp.laplace._MAX_ROUNDS", 1)
    with pytest.raises(InputError, match="No smooth spectrum"):
        result.test(1.01 * case.truth)


def test_part_of_a_normalised_shape_is_tested_for_its_share():
    setup = falling()
    result = unfold(setup.problem(), np.random.default_rng(0).poisson(setup.expected()))
    shape = (setup.truth / np.diff(setup.edges) / setup.truth.sum())[:3]
    part = result.normalised().merged(setup.edges[:4])
    assert part.test(shape).p_value > 0.01
    assert max(part.test(factor * shape).p_value for factor in (0.5, 0.95, 1.05, 2)) < 1e-6
    # Normalised within the part, the rest is free.
    own = result.merged(setup.edges[:4]).normalised()
    assert own.test(shape / (shape @ np.diff(setup.edges[:4]))).p_value > 0.01


@pytest.mark.parametrize("factor", [100, 500, 1000, 1e5])
@pytest.mark.parametrize("seed", range(3))
def test_a_prediction_with_a_spike_is_never_accepted(factor, seed):
    setup = falling()
    setup.fine_edges = np.r_[40, setup.edges, 500]
    problem = setup.problem(size=10)
    result = unfold(problem, np.random.default_rng(seed).poisson(setup.expected()), method=QUICK)
    with suppress(FitError):
        assert result.test(setup.truth * [1, 1, 1, 1, 1, factor]).p_value < 1e-12
