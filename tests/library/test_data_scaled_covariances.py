"""Covariances that were computed from the data must not pull the result low (Peelle's puzzle)."""

import numpy as np
import pytest
from detectors import spread_pulls

from gpunfold import FullyBayesian, LinearGP, Problem, Systematic, unfold, unfold_many, validate
from gpunfold.inference.fitting import procedure

BINS = 20
EDGES = np.linspace(0, 10, BINS + 1)
RESPONSE = 0.8 * np.eye(BINS) + 0.1 * (np.eye(BINS, k=1) + np.eye(BINS, k=-1))
RESPONSE /= RESPONSE.sum(axis=0)  # nothing is lost, so the true total is that of the data
TRUTH = 900 * np.exp(-0.15 * EDGES[1:])
EXPECTED = RESPONSE @ TRUTH
REFERENCE = TRUTH * np.linspace(0.9, 1.1, BINS)
PLAIN = Problem(RESPONSE, EDGES, REFERENCE)
TOYS = np.random.default_rng(3).normal(EXPECTED, np.sqrt(EXPECTED), (6, BINS))
SMOOTH = np.exp(-0.5 * (np.subtract.outer(EDGES[1:], EDGES[1:]) / 3) ** 2)
RELATIVE = {"normalisation": np.full((BINS, BINS), 0.25**2), "flux": 0.15**2 * SMOOTH + 0.01}
REGULARISED = ["log_gp", "linear_gp", "tikhonov", "svd", "wiener_svd", "maximum_entropy"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", RELATIVE)
@pytest.mark.parametrize("method", [*REGULARISED, FullyBayesian(draws=1000)])
def test_a_data_covariance_keeps_the_total_and_its_error(method, kind):
    for data in TOYS[:3]:
        correlated = RELATIVE[kind] * np.outer(data, data)
        result = unfold(PLAIN, data, covariance=np.diag(EXPECTED) + correlated, method=method)
        alone = unfold(PLAIN, data, covariance=EXPECTED, method=method)
        error = np.sqrt(correlated.sum())
        assert abs(result.values.sum() - alone.values.sum()) < 0.3 * error
        if result.method in ("log_gp", "linear_gp", "fully_bayesian"):
            assert np.sqrt(result.covariance.sum()) == pytest.approx(error, rel=0.15)


def test_the_result_says_so_and_a_batch_does_alike():
    covariance = np.diag(EXPECTED) + RELATIVE["normalisation"] * np.outer(TOYS[0], TOYS[0])
    result = unfold(PLAIN, TOYS[0], covariance=covariance)
    assert any("Peelle" in warning for warning in result.warnings)
    batch = unfold_many(PLAIN, TOYS, covariance=covariance)
    np.testing.assert_allclose(batch.values[0], result.values)
    np.testing.assert_allclose(batch.errors[0], result.errors)


def test_a_harmless_covariance_is_used_as_it_is():
    covariance = np.diag(EXPECTED) + RELATIVE["normalisation"] * np.outer(EXPECTED, EXPECTED) / 25
    method = LinearGP(tune="fixed", amplitude=1e6, length_scale=3.0)
    result = unfold(PLAIN, TOYS[0], covariance=covariance, method=method)
    prior = 1e6 * SMOOTH
    gain = prior @ RESPONSE.T @ np.linalg.inv(RESPONSE @ prior @ RESPONSE.T + covariance)
    np.testing.assert_allclose(result.values, gain @ TOYS[0], rtol=1e-6)
    assert not any("Peelle" in warning for warning in result.warnings)


def test_an_unregularised_fit_that_is_pulled_low_says_so():
    merged = Problem(
        RESPONSE @ (np.kron(np.eye(4), np.ones((5, 1))) * TRUTH[:, None] / 1e4), EDGES[::5]
    )
    covariance = np.diag(EXPECTED) + RELATIVE["normalisation"] * np.outer(TOYS[0], TOYS[0])
    result = unfold(merged, TOYS[0], covariance=covariance, method="maximum_likelihood")
    assert result.refolded.sum() < 0.8 * TOYS[0].sum()
    assert any("Peelle" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", RELATIVE)
@pytest.mark.parametrize("scaled_with", ["data", "expectation", "relative"])
@pytest.mark.parametrize("method", ["log_gp", "linear_gp", "wiener_svd"])
def test_a_marginalised_covariance_keeps_the_total(method, scaled_with, kind):
    pulls = []
    for data in TOYS:
        base = {"data": data, "expectation": EXPECTED, "relative": np.ones(BINS)}[scaled_with]
        source = Systematic(
            covariance=RELATIVE[kind] * np.outer(base, base),
            relative=scaled_with == "relative",
            marginalise=True,
        )
        problem = Problem(RESPONSE, EDGES, REFERENCE, systematics={"s": source})
        result = unfold(problem, data, covariance=EXPECTED, method=method)
        pulls.append((result.values.sum() - data.sum()) / np.sqrt(result.covariance.sum()))
    assert abs(np.mean(pulls)) < 0.4


@pytest.mark.parametrize("method", ["log_gp", "linear_gp"])
def test_marginalised_universes_keep_the_total(method):
    rng = np.random.default_rng(0)
    factors = rng.multivariate_normal(np.zeros(BINS), RELATIVE["flux"], 15)
    universes = [Problem(0.5 * RESPONSE * (1 + f), EDGES, REFERENCE) for f in [*factors, *-factors]]
    source = Systematic(universes=universes, marginalise=True)
    problem = Problem(0.5 * RESPONSE, EDGES, REFERENCE, systematics={"flux": source})
    totals = unfold_many(problem, TOYS, covariance=EXPECTED, method=method).values.sum(axis=1)
    assert np.mean(totals / TOYS.sum(axis=1)) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("as_source", [False, True])
def test_toys_would_find_a_fit_that_is_pulled_low(as_source, monkeypatch):
    correlated = RELATIVE["normalisation"] * np.outer(TOYS[0], TOYS[0])
    problem, covariance = PLAIN, np.diag(EXPECTED) + correlated
    if as_source:
        source = Systematic(covariance=correlated, marginalise=True)
        problem, covariance = (
            Problem(RESPONSE, EDGES, REFERENCE, systematics={"s": source}),
            EXPECTED,
        )

    def status():
        verdicts = validate(problem, TOYS[0], covariance=covariance, toys=1).verdicts
        return next(verdict.status for verdict in verdicts if verdict.test == "own covariance")

    assert status() == "pass"
    monkeypatch.setattr(procedure, "_NOTABLE_BIAS", np.inf)  # covariances are then used as given
    monkeypatch.setattr(procedure, "_NOTABLE_SHRINKAGE", 0)
    assert status() == "fail"


@pytest.mark.parametrize("given_as", ["data_covariance", "source"])
def test_with_a_large_background_the_total_has_unit_pulls(given_as):
    rng, background, pulls = np.random.default_rng(0), np.full(BINS, EXPECTED.mean()), []
    for scale in 1 + 0.1 * spread_pulls(12):
        data = rng.poisson(scale * (EXPECTED + background)).astype(float)
        correlated, sources = 0.1**2 * np.outer(data, data), {}
        covariance = np.diag(data) + correlated
        if given_as == "source":
            covariance, sources = None, {"s": Systematic(covariance=correlated, marginalise=True)}
        problem = Problem(RESPONSE, EDGES, TRUTH, background, systematics=sources)
        result = unfold(problem, data, covariance=covariance)
        pulls.append((result.values.sum() - TRUTH.sum()) / np.sqrt(result.covariance.sum()))
    assert abs(np.mean(pulls)) < 0.4
    assert np.std(pulls) < 1.3
