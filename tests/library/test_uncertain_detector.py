"""Intervals, alarms and constraints when the detector is off by its declared systematics."""

import numpy as np
import pytest
from detectors import coverage, falling, peak, spread_pulls

from gpunfold import (
    Background,
    FullyBayesian,
    Iterative,
    LinearGP,
    MaximumLikelihood,
    Systematic,
    control_region,
    problem_from_channels,
    unfold,
    unfold_many,
)
from gpunfold.presentation.exports.kit import comparison_kit

SIZES = {"scale": 0.007, "widening": 0.08}
ALARMS = ("does not describe", "No spectrum fits", "The data show a", "is at its")


def toys_of(setup, count, seed=0):
    rng = np.random.default_rng(seed)
    pulls = zip(spread_pulls(count), rng.permutation(spread_pulls(count)), strict=True)
    moves = [{"scale": a * SIZES["scale"], "widening": b * SIZES["widening"]} for a, b in pulls]
    return rng.poisson([setup.expected(**moved) for moved in moves])


def said(result, *phrases):
    return any(phrase in warning for phrase in phrases for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["quadratic", "linear", "histfactory"])
@pytest.mark.parametrize("events", [1e4, 1e6])
def test_marginalised_intervals_cover_on_a_peak_that_moves_and_widens(events, interpolation):
    setup = peak(events)
    problem = setup.uncertain(SIZES, marginalise=True, interpolation=interpolation)
    batch = unfold_many(problem, toys_of(setup, 24))
    assert coverage(batch, setup.truth).mean() > 0.6
    assert np.abs((batch.values - setup.truth) / batch.errors).max() < 4.5


def test_the_sources_of_a_marginalised_result_add_up_with_none_negative():
    setup = peak(1e6)
    problem = setup.uncertain(SIZES, marginalise=True, interpolation="linear")
    data = setup.expected(scale=0.012, widening=-0.1).round()
    result = unfold(problem, data)
    np.testing.assert_allclose(result.errors, unfold_many(problem, [data]).errors[0], rtol=1e-6)
    for matrix in result.covariances.values():
        assert (np.diag(matrix) > -1e-6 * result.errors**2).all()


@pytest.mark.parametrize("method", [None, MaximumLikelihood(profile=True)])
def test_histfactory_says_where_it_cannot_hold(method):
    setup = peak()
    for scale, warns in ((0.01, True), (0.0005, False)):
        problem = setup.uncertain({"scale": scale}, marginalise=True, interpolation="histfactory")
        result = unfold(problem, setup.expected(scale=scale).round(), method=method)
        assert said(result, "The interpolation cannot hold") == warns


def with_flat_background(setup, level, **options):
    background = np.full(len(setup.reco_edges) - 1, level)
    entry = Background(background, uncertainty=0.2, **options)
    return setup.problem(background={"b": entry}), background


@pytest.mark.parametrize("method", [None, LinearGP(mean="reference", relative=True)])
def test_a_background_that_the_truth_imitates_is_not_pinned_by_the_prior(method):
    setup = falling(1e6, tail=0.03)
    if method is not None:  # it has no sub-bins, and would measure the shape within wide ones
        setup.edges = setup.reco_edges
    problem, background = with_flat_background(setup, 3000.0, marginalise=True)
    expected = setup.expected() + np.outer(1 + 0.2 * spread_pulls(30), background)
    toys = np.random.default_rng(1).poisson(expected)
    assert coverage(unfold_many(problem, toys, method=method), setup.truth).mean() >= 0.6


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, FullyBayesian(draws=1000)])
def test_a_constraint_says_whether_the_data_or_the_prior_gave_it(method):
    setup = peak()
    moving = setup.uncertain({"scale": 0.01}, marginalise=True)
    result = unfold(moving, setup.expected().round(), method=method)
    assert result.nuisances["scale"].constrained_by == "prior"
    assert said(result, "their constraints come from its prior")

    setup = falling(1e6)
    signal, background = with_flat_background(setup, 3000.0)
    region = control_region({"b": Background([2500.0], uncertainty=0.2)})
    data = {"signal": (setup.expected() + background).round(), "control": [2500]}
    controlled = problem_from_channels({"signal": signal, "control": region})
    result = unfold(controlled, data, method=method)
    pull = result.nuisances["b"]
    assert pull.constrained_by == "data"
    # The region measures the rate to 2 %, which is a tenth of its uncertainty.
    assert (pull.constraint, pull.data_constraint) == pytest.approx((0.1, 0.1), rel=0.15)
    assert not said(result, "come from its prior")


def test_one_named_channel_gives_what_an_unnamed_one_does():
    setup = peak()
    problem, data = setup.uncertain(SIZES, marginalise=True), toys_of(setup, 4)[0]
    unnamed = unfold(problem, data)
    named = unfold(problem_from_channels({"ee": problem}), {"ee": data})
    np.testing.assert_allclose(named.values, unnamed.values, rtol=1e-7)
    np.testing.assert_allclose(named.errors, unnamed.errors, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, MaximumLikelihood()])
def test_refitted_sources_count_in_the_goodness_of_fit_and_the_alarms(method):
    setup = peak(1e7)
    # The simulation has the true shape, so that wide bins give no misfit of their own.
    setup.simulated = setup.true
    problem, toys = setup.uncertain(SIZES), toys_of(setup, 8)
    results = [unfold(problem, toy, method=method) for toy in toys]
    without = [unfold(setup.problem(), toy, method=method) for toy in toys]
    assert not any(result.features or said(result, *ALARMS) for result in results)
    assert min(result.goodness_of_fit.p_value for result in results) > 0.01
    assert any(said(result, *ALARMS) for result in without)
    for result, nominal in zip(results, without, strict=True):
        np.testing.assert_array_equal(result.values, nominal.values)


@pytest.mark.parametrize("method", [None, Iterative()])
def test_a_misfit_beyond_the_systematics_is_still_found(method):
    setup = peak()
    data = setup.expected(scale=0.005)
    data[20] *= 0.6
    assert said(unfold(setup.uncertain(SIZES), data.round(), method=method), *ALARMS)


def test_a_peak_beyond_the_systematics_is_still_found():
    setup = falling()
    setup.true = setup.true * (1 + 0.8 * np.exp(-0.5 * ((setup.x - 250) / 10) ** 2))
    (feature,) = unfold(setup.uncertain(SIZES), setup.expected(scale=0.007).round()).features
    assert feature.kind == "peak"
    assert feature.low[0] < 250 < feature.high[0]


def test_a_source_that_would_have_to_be_far_off_raises_an_alarm():
    setup = peak(1e6)
    problem = setup.uncertain({"widening": 0.02})
    assert said(unfold(problem, setup.expected(widening=-0.3).round()), *ALARMS)


def test_the_result_says_when_marginalising_would_pay():
    setup = peak()
    data = setup.expected().round()
    for scale, pays in ((0.01, True), (0.0002, False)):
        refitted, marginalised = (
            unfold(setup.uncertain({"scale": scale}, marginalise=choice), data)
            for choice in (False, True)
        )
        assert (np.mean(marginalised.errors / refitted.errors) < 0.75) == pays
        assert said(refitted, "Marginalising the refitted sources would cut") == pays
        assert not said(marginalised, "Marginalising")


@pytest.mark.parametrize("pull", [-2, -1.5, 0, 1.5])
@pytest.mark.parametrize("as_covariance", [False, True])
def test_a_backgrounds_error_does_not_collapse_with_the_estimate(pull, as_covariance):
    setup = falling()
    problem, background = with_flat_background(setup, 900.0)
    if as_covariance:
        source = Systematic(covariance=0.2**2 * np.outer(background, background))
        problem = setup.problem(background={"known": background}, systematics={"b": source})
    result = unfold(problem, (setup.expected() + (1 + 0.2 * pull) * background).round())
    # The last truth bin has three reco bins, and the efficiency is 0.7.
    assert result.uncertainties["b"][-1] == pytest.approx(3 * 0.2 * 900 / 0.7, rel=0.15)


def test_data_at_a_declared_variation_cost_the_truth_one_unit_of_chi2():
    setup = peak()
    setup.simulated = setup.true
    result = unfold(setup.uncertain({"scale": 0.01}), setup.expected(scale=0.01).round())
    assert result.test(setup.truth).chi2 == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_the_truth_is_rejected_at_the_tests_level_and_a_wrong_one_always():
    setup = peak()
    problem, wrong = setup.uncertain(SIZES), setup.truth * np.linspace(0.7, 1.3, 8)
    results = [unfold(problem, toy, method=Iterative(1)) for toy in toys_of(setup, 30)]
    p_values = np.array([result.test(setup.truth).p_value for result in results])
    assert (p_values < 0.05).sum() <= 4
    assert 0.3 < np.median(p_values) < 0.8
    assert max(result.test(wrong).p_value for result in results[::5]) < 0.01


@pytest.mark.parametrize(("scale", "holds"), [(0.01, False), (0.0005, True)])
def test_the_folding_kit_says_whether_a_covariance_can_stand_for_the_systematics(scale, holds):
    setup = peak(1e6)
    problem = setup.uncertain({"scale": scale})
    kit = comparison_kit(unfold(problem, setup.expected().round()), problem.internal.reco_bins)
    text = next(entry.text for entry in kit if entry.key == "folding/covariance")
    assert ("does not hold for scale" not in text) == holds


@pytest.mark.parametrize("events", [1e5, 1e7])
def test_merging_bins_does_not_make_the_truth_fit_worse(events):
    setup = peak(events)
    setup.simulated = setup.true
    result = unfold(setup.uncertain({"scale": 0.01}), setup.expected(scale=0.01).round())
    merged = result.merged(setup.edges[::2]).test(setup.truth.reshape(-1, 2).sum(axis=1))
    assert merged.chi2 < 1.5
