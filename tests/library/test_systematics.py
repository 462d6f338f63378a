"""Invariants of systematic uncertainties."""

import numpy as np
import pytest
from problems import histogram, simple_case, smearing

import gpunfold
from gpunfold import (
    Background,
    InputError,
    Iterative,
    LinearGP,
    LogGP,
    MaximumLikelihood,
    Problem,
    Systematic,
    Tikhonov,
    unfold,
    unfold_many,
    validate,
)

ML = MaximumLikelihood()
GPS = [LogGP(), LinearGP(mean="reference", relative=True)]
EDGES = np.linspace(0, 1, 7)
X = (EDGES[1:] + EDGES[:-1]) / 2
RESPONSE, GENERATED = smearing(EDGES, EDGES, 0.1, 0.8), 1e6 * np.exp(-2 * X)
MIGRATION = RESPONSE * GENERATED
RECO = 1.08 * MIGRATION.sum(axis=1)
DATA = np.round(0.01 * RECO * np.exp(0.1 * X))
BUMP = 1 + 0.4 * np.exp(-0.5 * ((X - 0.5) / 0.1) ** 2)
both_treatments = pytest.mark.parametrize("marginalise", [False, True])


def by_name(method):
    return method.name


def simulated(migration=MIGRATION, truth=GENERATED, reco=RECO, size=1.0, **options):
    """`size` weighs the events, which leaves the simulation's relative noise as it is."""

    def weighted(values, *edges):
        return histogram(size * values, *edges, variances=size**2 * values)

    return gpunfold.problem_from_simulation(
        weighted(migration, EDGES, EDGES),
        weighted(truth, EDGES),
        None if reco is None else weighted(reco, EDGES),
        truth_axis="y",
        **options,
    )


def with_source(method=None, **systematic):
    return unfold(simulated(systematics={"s": Systematic(**systematic)}), DATA, method=method)


def relative(result):
    return result.uncertainties["s"] / result.values


@both_treatments
@pytest.mark.parametrize("method", [*GPS, ML, Iterative(), Tikhonov(0.001)], ids=by_name)
@pytest.mark.parametrize("size", [0.2, 1, 10])
def test_the_nominal_simulation_at_any_size_is_no_variation(size, method, marginalise):
    result = with_source(method, up=simulated(size=size), marginalise=marginalise)
    assert relative(result).max() < 1e-6
    assert "s up: It has the nominal response" in result.warnings[-1]


@both_treatments
def test_a_smaller_sample_that_is_given_the_nominal_reco_keeps_the_rate_of_fakes(marginalise):
    result = with_source(up=simulated(size=0.2, reco=5 * RECO), marginalise=marginalise)
    assert relative(result).max() < 1e-4


def test_reweighting_the_truth_changes_neither_response_nor_fakes():
    result = with_source(ML, up=simulated(MIGRATION * BUMP**0.1, GENERATED * BUMP**0.1))
    assert relative(result).max() < 1e-9


@both_treatments
def test_the_nominal_reco_does_not_cancel_a_variation_of_the_efficiency(marginalise):
    up, down = simulated(1.04 * MIGRATION), simulated(0.96 * MIGRATION)
    result = with_source(up=up, down=down, marginalise=marginalise)
    np.testing.assert_allclose(relative(result), 0.04 / 1.08, rtol=0.01)
    assert "nominal fakes are kept. Likewise s down." in result.warnings[-1]


VARIATIONS = {
    "efficiency": {"up": 1.01, "down": 0.99},
    "one side": {"down": 0.99},
    "same side": {"up": 0.99, "down": 0.9902},
    "lopsided": {"up": 1.01, "down": 0.998},
    "weak shape": {"up": 1 + 0.002 * X[:, None], "down": 1 - 0.001 * X[:, None]},
}


@pytest.mark.parametrize("method", GPS, ids=by_name)
@pytest.mark.parametrize("factors", VARIATIONS.values(), ids=VARIATIONS)
def test_both_treatments_agree_where_the_data_cannot_constrain_a_source(factors, method):
    sides = {name: simulated(factor * MIGRATION) for name, factor in factors.items()}
    refit, fitted = (with_source(method, **sides, marginalise=m) for m in (False, True))
    assert fitted.nuisances["s"].constraint > 0.98
    tolerance = 0.03 * relative(refit).max()
    np.testing.assert_allclose(relative(fitted), relative(refit), atol=tolerance)
    np.testing.assert_allclose(fitted.errors, refit.errors, rtol=0.02)


@pytest.mark.parametrize(
    ("method", "weights", "tolerance"),
    # Within bins, a generator changes the response too. There the treatments agree to first order.
    [(LogGP(subdivide=1), BUMP, 0.05), (GPS[1], BUMP, 0.05), (LogGP(), BUMP**0.1, 0.15)],
)
@pytest.mark.parametrize("efficiency", [1, 0.99])
def test_marginalising_keeps_what_another_generator_does_to_the_prior(
    method, weights, tolerance, efficiency
):
    other = simulated(efficiency * MIGRATION * weights, GENERATED * weights, None)
    results = [
        unfold(
            simulated(reco=None, systematics={"s": Systematic(up=other, marginalise=marginalise)}),
            DATA,
            method=method,
        )
        for marginalise in (False, True)
    ]
    refit, fitted = map(relative, results)
    assert refit.max() > 0.002
    np.testing.assert_allclose(fitted, refit, atol=tolerance * refit.max())


@both_treatments
def test_a_batch_has_the_errors_of_a_source_that_is_inside_and_outside_the_fit(marginalise):
    sides = {
        "up": simulated(MIGRATION * BUMP**0.1 * (1 - 0.02 * X[:, None]), GENERATED * BUMP**0.1),
        "down": simulated(0.98 * MIGRATION),
    }
    problem = simulated(systematics={"s": Systematic(**sides, marginalise=marginalise)})
    np.testing.assert_allclose(unfold_many(problem, [DATA]).errors[0], unfold(problem, DATA).errors)


@both_treatments
def test_a_variations_own_warnings_reach_the_user(marginalise):
    case = simple_case(events=1e6)
    ragged = case.response * 1.3 * (1 + 0.2 * (-1) ** np.arange(12))[:, None]
    source = Systematic(up=Problem(ragged, case.edges, case.reference), marginalise=marginalise)
    problem = Problem(case.response, case.edges, case.reference, systematics={"s": source})
    warnings = " ".join(unfold(problem, case.data).warnings)
    assert "The variation s up: Efficiencies exceed 1" in warnings
    # That a side alone does not fit the data is no fault: the data need not be there.
    assert "does not describe the data" not in warnings
    counted = unfold_many(problem, [case.data] * 2).warnings
    assert [n for text, n in counted.items() if "s up: Efficiencies" in text] == [2]


def test_a_variation_that_leaves_out_part_of_the_problem_warns():
    problem = simulated(
        background=np.ones(6), systematics={"s": Systematic(up=simulated(reco=None))}
    )
    assert "lacks the nominal fakes and backgrounds" in unfold(problem, DATA).warnings[-1]


def with_peaking_background(**options):
    case = simple_case(reco_bins=16)
    centres = (case.reco_edges[1:] + case.reco_edges[:-1]) / 2
    peak = 6000 * np.exp(-0.5 * ((centres - 0.55) / 0.04) ** 2) + 50
    background = {"b": Background(peak, uncertainty=0.3, **options)}
    data = case.data + case.rng.poisson(1.3 * peak)
    return Problem(case.response, case.edges, case.reference, background), data


def test_the_refolded_histogram_has_the_fitted_nuisances():
    problem, data = with_peaking_background(marginalise=True)
    result = unfold(problem, data)
    assert result.nuisances["b"].pull == pytest.approx(1, abs=0.1)
    assert np.abs((data - result.refolded) / np.sqrt(data)).max() < 3


def test_toys_test_the_marginalised_estimator():
    problem, data = with_peaking_background(marginalise=True)
    result, study = unfold(problem, data), validate(problem, data).coverage["reweighted"]
    widths = study["interval_width"] / (result.upper - result.lower)
    assert widths.mean() == pytest.approx(1, abs=0.25)  # each toy tunes its own prior
    assert 0.62 < study["scores"]["coverage"] < 0.85


@both_treatments
@pytest.mark.parametrize("method", [ML, LogGP()], ids=by_name)
@pytest.mark.slow
def test_toys_with_systematics_test_the_published_interval(method, marginalise):
    def moved(shift):
        return simulated(smearing(EDGES, EDGES - shift, 0.1, 0.8) * GENERATED)

    systematics = {
        "lumi": Systematic(normalisation=0.03),
        "scale": Systematic(up=moved(0.006), down=moved(-0.004), marginalise=marginalise),
    }
    problem, options = simulated(systematics=systematics), {"method": method, "toys": 400}
    result = unfold(problem, DATA, method=method)
    full, part = (
        validate(problem, DATA, systematics=s, **options).coverage["reweighted"]
        for s in (True, False)
    )
    widths = full["interval_width"] / (result.upper - result.lower)
    assert widths.mean() == pytest.approx(1, abs=0.1)
    assert full["pull_width"].mean() == pytest.approx(1, abs=0.1)
    assert part["interval_width"].mean() < 0.9 * full["interval_width"].mean()


def with_feed_in(reference=True):
    case = simple_case()
    edges = [-np.inf, *case.edges[1:]]
    return Problem(case.response, edges, case.reference if reference else None), case


def test_a_truth_on_the_reported_bins_folds_with_its_feed_in():
    problem, case = with_feed_in()
    result = unfold(problem, case.data, method=ML)
    for truth in (result.values, result.to_hist()):
        np.testing.assert_allclose(problem.fold(truth), result.refolded)
    np.testing.assert_allclose(problem.fold(case.truth), case.response @ case.truth)


def test_without_a_reference_the_missing_feed_in_is_named():
    problem, case = with_feed_in(reference=False)
    for truth in (case.truth[1:], histogram(case.truth[1:], case.edges[1:])):
        with pytest.raises(InputError, match=r"flow bins \[-inf, 0.125\)"):
            problem.fold(truth)


@pytest.mark.parametrize("efficiency", [0.1, 0.005])
def test_data_at_a_variation_that_changes_the_yield_give_the_true_total(efficiency):
    case = simple_case(reco_bins=24, events=1e7, sigma=0.04)
    moved = (1 + efficiency) * smearing(case.edges, case.reco_edges - 0.01, 0.04)
    source = Systematic(up=Problem(moved, case.edges, case.reference), marginalise=True)
    problem = Problem(case.response, case.edges, case.reference, systematics={"s": source})
    result = unfold(problem, (moved @ case.truth).round())
    assert abs(result.values.sum() - case.truth.sum()) < 1.5 * np.sqrt(result.covariance.sum())
