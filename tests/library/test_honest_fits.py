"""Fits of data that are few, weighted, or not described by their response."""

import numpy as np
import pytest
from problems import histogram, simple_case, smearing
from scipy import stats

import gpunfold
from gpunfold import InputError, Iterative, LogGP, MaximumLikelihood, Problem, unfold
from gpunfold.inference.chi_squared import p_value

EDGES, RECO = np.linspace(0, 1, 21), np.linspace(0, 1, 41)
TRUTH = np.exp(-2 * EDGES[1:]) + np.exp(-0.5 * ((EDGES[1:] - 0.6) / 0.05) ** 2)


def warning(result, phrase):
    return next((text for text in result.warnings if phrase in text), None)


@pytest.mark.parametrize("events", [1e5, 1e7, 1e11])
@pytest.mark.parametrize("reference", [None, TRUTH], ids=["none", "given"])
@pytest.mark.parametrize("fault", ["dead", "sharper"])
def test_a_wrong_response_gives_a_converged_poor_fit(fault, reference, events):
    real = smearing(EDGES, RECO, 0.035 if fault == "sharper" else 0.06)
    data = np.random.default_rng(0).poisson(events * real @ TRUTH / 5)
    data[:3] *= fault != "dead"
    result = unfold(Problem(smearing(EDGES, RECO, 0.06), EDGES, reference), data)
    assert result.converged
    assert result.goodness_of_fit.p_value < 1e-3
    assert result.values.sum() == pytest.approx(events * TRUTH.sum() / 5, rel=0.25)
    assert ("reco bins [0, " if fault == "dead" else "reco bins [") in warning(result, "describe")


def test_a_toy_that_needs_an_allowance_leaves_the_others_alone():
    response = smearing(EDGES, RECO, 0.06)
    toys = np.random.default_rng(0).poisson(1e8 * response @ TRUTH, (3, 40))
    toys[1, 10:13] = 0
    problem = Problem(response, EDGES, TRUTH)
    batch, alone = gpunfold.unfold_many(problem, toys), [unfold(problem, toy) for toy in toys]
    assert [n for text, n in batch.warnings.items() if "No spectrum fits" in text] == [1]
    np.testing.assert_allclose(batch.values, [result.values for result in alone], rtol=1e-5)
    np.testing.assert_allclose(batch.errors, [result.errors for result in alone], rtol=1e-3)


def test_a_misfit_shows_without_degrees_of_freedom():
    problem = Problem(np.eye(3), np.arange(4), background=[0, 400, 0])
    assert p_value(19.5, 0) == pytest.approx(stats.chi2.sf(19.5, 1))
    assert p_value(1e-20, 0) == 1
    result = unfold(problem, [9000, 100, 5000])
    assert result.goodness_of_fit.p_value < 1e-20
    assert "[1, 2)" in warning(result, "does not describe")


def weighted(rng, expected):
    events = [rng.gamma(4, 0.25, count) for count in rng.poisson(expected)]
    return np.transpose([[weights.sum(), weights @ weights] for weights in events])


def subtracted(rng, expected):
    counts = rng.poisson(expected + 4.3)
    return counts - 4.3, np.maximum(counts, 1)


@pytest.mark.parametrize("draw", [weighted, subtracted])
@pytest.mark.parametrize("method", [LogGP(), MaximumLikelihood()], ids=lambda m: m.name)
def test_five_weighted_or_subtracted_events_a_bin_give_an_unbiased_total(method, draw):
    case, totals = simple_case(reco_bins=24, events=140), []
    for _ in range(150):
        values, variances = draw(case.rng, case.response @ case.truth)
        data = histogram(values, case.reco_edges, variances=variances)
        totals.append(unfold(case.problem, data, method=method).values.sum())
    assert np.mean(totals) == pytest.approx(140, rel=0.03)


def test_counts_with_one_weight_give_the_result_of_the_counts():
    case = simple_case(events=60)
    plain = unfold(case.problem, case.data)
    data = histogram(0.37 * case.data, case.reco_edges, variances=0.37**2 * case.data)
    for result in (
        unfold(case.problem, data),
        unfold(case.problem, data.values(), covariance=data.variances()),
    ):
        np.testing.assert_allclose(result.values, 0.37 * plain.values, rtol=1e-3)
        np.testing.assert_allclose(result.errors, 0.37 * plain.errors, rtol=1e-3)
        assert result.test(0.37 * case.truth).chi2 == pytest.approx(plain.test(case.truth).chi2)
    assert (
        unfold(case.problem, data, likelihood="gaussian").values.sum()
        < 0.93 * 0.37 * plain.values.sum()
    )
    coverage = gpunfold.validate(case.problem, data, toys=100).coverage["tilted"]
    assert 0.62 < coverage["scores"]["coverage"] < 0.85


def test_variances_that_do_not_follow_the_data_stay_as_they_are():
    case = simple_case(events=60)
    variances = case.response @ case.truth
    toys = case.rng.normal(variances, np.sqrt(variances), (50, 12))
    results = [unfold(case.problem, t, covariance=variances, method=Iterative()) for t in toys]
    assert sum(warning(result, "few events") is not None for result in results) <= 2


def test_poisson_error_bars_are_counts_unless_the_user_says_otherwise():
    counts = np.array([9, 3, 6, 2, 5, 1, 7, 2, 0, 5])
    lower = np.nan_to_num(stats.gamma.ppf(0.1587, counts))
    errors = (stats.gamma.ppf(0.8413, counts + 1) - lower) / 2
    problem, edges = Problem(np.eye(10), np.arange(11)), np.arange(11)
    bars, other = (histogram(counts, edges, variances=v) for v in (errors**2, 9.0 * counts + 1))
    assert warning(unfold(problem, bars), "Poisson error bars")
    for data, likelihood in ((bars, "auto"), (other, "poisson")):
        assert unfold(problem, data, likelihood=likelihood).values.sum() == pytest.approx(40, 0.01)
    assert unfold(problem, bars, likelihood="gaussian").values.sum() < 35


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"likelihood": "normal"}, "likelihood"),
        ({"likelihood": "gaussian"}, "needs the data's errors"),
        ({"likelihood": "poisson", "covariance": [4, 9]}, "takes no covariance"),
        ({"likelihood": "scaled_poisson", "covariance": [[4, 1], [1, 9]]}, "not a full covariance"),
    ],
)
def test_a_likelihood_that_does_not_suit_the_data_is_refused(options, reason):
    with pytest.raises(InputError, match=reason):
        unfold(Problem(np.eye(2), [0, 1, 2]), [4, 9], **options)


def test_iterations_on_negative_data_warn():
    case = simple_case(events=300)
    data = case.response @ case.truth * (np.arange(12) < 6) - 3
    for values, warns in ((data, True), (case.data, False)):
        result = unfold(case.problem, values, covariance=np.full(12, 25), method=Iterative())
        assert bool(warning(result, "unstable")) == warns


def test_a_nearly_empty_simulation_warns():
    cells = np.array([[8000, 900], [700, 7400.0]])
    for variances, warns in ((cells**2, True), (cells, False)):
        problem = gpunfold.problem_from_simulation(
            histogram(cells, [0, 1, 2], [0, 1, 2], variances=variances),
            [1e4, 1e4],
            truth_axis="y",
        )
        text = warning(unfold(problem, [900, 800], method=Iterative()), "nearly empty")
        assert (text is not None and "17000 matched events there count as 2.4" in text) == warns


@pytest.mark.parametrize("method", [Iterative(), LogGP()], ids=lambda m: m.name)
def test_bins_that_the_data_do_not_determine_are_named(method):
    case = simple_case()
    response = case.response * np.where(np.arange(8) == 7, 1e-4, 1)
    result = unfold(
        Problem(response, case.edges, case.reference), response @ case.truth, method=method
    )
    assert "determine [0.875, 1):" in warning(result, "do not determine")
    assert not warning(unfold(case.problem, case.data, method=method), "do not determine")
