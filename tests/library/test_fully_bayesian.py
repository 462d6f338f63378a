"""The sampler against closed forms, quadrature and simulation-based calibration."""

import numpy as np
import pytest
from problems import simple_case, simulated_problem, smearing
from scipy import stats
from scipy.signal import lfilter
from scipy.special import softmax

import gpunfold
from gpunfold import Background, FullyBayesian, Joint, Problem, Systematic, unfold, unfold_many
from gpunfold.gp.priors import AMPLITUDES, Priors, amplitude_log_prior
from gpunfold.inference.fitting.treatment import as_fitted_by
from gpunfold.methods.fully_bayesian.convergence import effective_size, r_hat
from gpunfold.methods.fully_bayesian.exact import ExactModel
from gpunfold.system.system import System

FLAT = FullyBayesian(prior="flat")
COUNTS, EFFICIENCIES = np.array([0, 1, 4, 30, 2000]), np.array([0.9, 0.5, 0.5, 0.2, 0.8])


@pytest.fixture(scope="module")
def counting():
    problem = Problem(np.diag(EFFICIENCIES), np.arange(6))
    return unfold(problem, COUNTS, method=FullyBayesian(prior="flat", draws=16_000))


def test_counts_give_gamma_posteriors(counting):
    exact = stats.gamma(COUNTS + 1, scale=1 / EFFICIENCIES)
    assert counting.converged
    assert counting.hyperparameters["effective_sample_size"] > 4000
    assert np.abs((counting.values - exact.mean()) / exact.std()).max() < 0.04
    np.testing.assert_allclose(counting.errors, exact.std(), rtol=0.04)
    for level in (0.68, 0.95):
        ends = exact.cdf(counting.interval(level)).T
        np.testing.assert_allclose(ends - [(1 - level) / 2, (1 + level) / 2], 0, atol=0.015)


def test_derived_quantities_have_their_own_quantiles():
    problem = Problem(np.eye(3), [0, 1, 2, 4])
    first, second = (unfold(problem, counts, method=FLAT) for counts in ([1, 0, 5], [3, 2, 2]))
    fractions = stats.beta([2, 1, 6], [7, 8, 3])
    found = {
        "merged": stats.gamma([3, 6]).cdf(first.merged([0, 2, 4]).interval(0.9)),
        "normalised": fractions.cdf(np.multiply(first.normalised().interval(0.9), [1, 1, 2])),
        "ratio": stats.betaprime([2, 1, 6], [4, 3, 3]).cdf(
            Joint({"a": first, "b": second}).ratio("a", "b").interval(0.9)
        ),
    }
    for name, ends in found.items():
        np.testing.assert_allclose(ends.T - [0.05, 0.95], 0, atol=0.02, err_msg=name)


def test_nuisances_and_a_free_rate_agree_with_quadrature():
    efficiency = Systematic(
        up=Problem([[0.6]], [0, 1], background={"b": Background([2.0], uncertainty="free")})
    )
    signal = Problem(
        [[0.5]],
        [0, 1],
        background={"b": Background([2.0], uncertainty="free")},
        systematics={"e": efficiency},
    )
    control = gpunfold.control_region({"b": Background([3.0], uncertainty="free")})
    problem = gpunfold.problem_from_channels({"s": signal, "c": control})
    result = unfold(problem, {"s": [12], "c": [4]}, method=FullyBayesian(prior="flat", draws=8000))
    truth, theta, rate = np.meshgrid(
        np.arange(0.25, 200, 0.5), np.linspace(-4, 4, 61), np.arange(0.04, 8, 0.08), sparse=True
    )
    density = stats.poisson.pmf(12, truth * (0.5 + 0.1 * theta) + 2 * rate)
    density *= stats.poisson.pmf(4, 3 * rate) * stats.norm.pdf(theta)
    density /= density.sum()
    assert result.converged
    below = [(density * (truth < end)).sum() for end in (result.lower, result.upper)]
    np.testing.assert_allclose(below, [0.159, 0.841], atol=0.025)
    assert result.nuisances["e"].pull == pytest.approx((density * theta).sum(), abs=0.06)
    assert result.rates["b"].value == pytest.approx((density * rate).sum(), abs=0.04)


@pytest.mark.parametrize(("seen", "size", "error"), [(3, 3, 3), (100, 100, 30)])
def test_a_noisy_background_agrees_with_quadrature(seen, size, error):
    problem = Problem([[1]], [0, 1], background={"b": Background([size], variances=[error**2])})
    result = unfold(problem, [seen], method=FullyBayesian(prior="flat", draws=8000))
    width = np.sqrt(np.log1p((error / size) ** 2))
    backgrounds = stats.lognorm(width, scale=size * np.exp(-(width**2) / 2))
    truth = np.arange(0.01, 150, 0.02)
    expected = truth[:, None] + backgrounds.ppf(np.arange(0.001, 1, 0.002))
    density = stats.poisson.pmf(seen, expected).sum(axis=1)
    below = [density[truth < end].sum() / density.sum() for end in result.interval(0.9)]
    assert result.converged
    np.testing.assert_allclose(below, [0.05, 0.95], atol=0.015)


@pytest.mark.parametrize(("size", "warns"), [(0.1, True), (0.02, False)])
def test_the_flat_prior_says_when_it_pulls_the_efficiency(size, warns):
    lumi = Systematic(normalisation=size, interpolation="histfactory")
    problem = Problem(np.eye(10), np.arange(11), systematics={"lumi": lumi})
    result = unfold(problem, np.full(10, 10_000), method=FLAT)
    assert result.nuisances["lumi"].pull == pytest.approx(-10 * size, abs=0.1)
    assert ("flat prior favours" in " ".join(result.warnings)) == warns


def varied_problem(case, **options):
    background = {"b": Background(np.full(12, 80.0), variances=np.full(12, 20.0), uncertainty=0.1)}
    up, down = (
        Problem(smearing(case.edges, case.reco_edges + d, 0.07, e), case.edges, None, background)
        for d, e in ((-0.01, 0.95), (0.008, 0.87))
    )
    systematics = {
        "scale": Systematic(up=up, down=down, **options),
        "lumi": Systematic(normalisation=0.05),
    }
    return simulated_problem(case, 3, case.rng, background=background, systematics=systematics)


@pytest.mark.parametrize("flat", [False, True])
def test_the_gradient_is_that_of_the_density(flat):
    case = simple_case()
    problem = varied_problem(case, interpolation="histfactory")
    model = ExactModel(
        System(as_fitted_by(FLAT, problem.internal)), case.data, case.truth, None, flat
    )
    point = model.start + case.rng.normal(0, 0.5, len(model.start))
    steps = 1e-4 * np.eye(len(point))
    slopes = (model.evaluate(point + steps)[0] - model.evaluate(point - steps)[0]) / 2e-4
    np.testing.assert_allclose(model.evaluate(point[None])[1][0], slopes, rtol=1e-4, atol=1e-6)


def test_with_many_events_every_source_is_that_of_the_profile_likelihood():
    case = simple_case(events=200_000, sigma=0.04)
    case.response = smearing(case.edges, case.reco_edges, 0.07)
    problem = varied_problem(case, interpolation="histfactory")
    data = case.rng.poisson(problem.fold(case.truth))
    result = unfold(problem, data, method=FLAT)
    profile = unfold(problem, data, method=gpunfold.MaximumLikelihood(profile=True))
    assert result.converged
    assert np.abs((result.values - profile.values) / profile.errors).max() < 0.3
    for name in ("data_statistics", "mc_statistics", "scale", "lumi", "total"):
        own, theirs = result.uncertainties[name], profile.uncertainties[name]
        assert np.linalg.norm(own - theirs) < 0.1 * np.linalg.norm(theirs), name
    # The samples have the luminosity too, which is not part of the fit.
    np.testing.assert_allclose(result.samples.std(axis=0), result.errors, rtol=0.06)


def assert_uniform(ranks):
    """Of the truth among the samples, as [toy, quantity]."""
    assert min(stats.kstest(own, "uniform").pvalue for own in np.transpose(ranks)) > 0.002
    assert np.mean(np.abs(np.subtract(ranks, 0.5)) < 0.3415) == pytest.approx(0.683, abs=0.07)


def ranks_of(problem, method, truths, data):
    for truth, counts in zip(truths, data, strict=True):
        samples = unfold(problem, counts, method=method).samples
        yield [*(samples < truth).mean(axis=0), (samples.sum(axis=1) < truth.sum()).mean()]


@pytest.mark.slow
def test_simulation_based_calibration_with_the_flat_prior():
    """Choosing toys by their data keeps ranks uniform, and here hides the prior's upper end."""
    case = simple_case(bins=4, reco_bins=5, sigma=0.15)
    truths = case.rng.uniform(0, 60, (60_000, 4))
    data = case.rng.poisson(truths @ case.response.T)
    chosen = np.flatnonzero((data.sum(axis=1) < 25) & data.any(axis=1))[:100]
    assert len(chosen) == 100
    assert_uniform(list(ranks_of(case.problem, FLAT, truths[chosen], data[chosen])))


def prior_shapes(problem, rng, count):
    """Draws [count, bin] from the smooth priors of `log_gp`, each with a sum of one."""
    priors = Priors(problem.internal.truth, None)
    candidates, logs = priors.seeds(), []
    weights = np.exp([priors.log_prior(c) + amplitude_log_prior(c.family) for c in candidates])
    counts = rng.multinomial(count, weights.ravel() / weights.sum()).reshape(weights.shape)
    for factor, own in zip(map(priors.factor, candidates), counts, strict=True):
        draws = rng.normal(size=(own.sum(), factor.shape[1])) @ factor.T
        logs.append(draws * np.sqrt(np.repeat(AMPLITUDES, own))[:, None])
    return softmax(rng.permutation(np.vstack(logs)), axis=1) + 1e-300


def normalisation_prior(truth, response, events):
    """Over one that is flat in the logarithm. It matters where some bins are all but empty."""
    return np.exp(-((np.log(truth * response.sum() / events).mean(axis=-1) / 5) ** 2) / 2)


@pytest.mark.parametrize("data", [[2, 1, 4, 3, 6, 5], [0, 0, 0, 1, 8, 20]])
def test_the_posterior_is_that_of_weighted_draws_from_the_prior(data):
    case = simple_case(bins=5, reco_bins=6, sigma=0.12)
    problem = Problem(case.response, case.edges)
    shapes = prior_shapes(problem, case.rng, 400_000)
    shapes /= (shapes @ case.response.sum(axis=0))[:, None]
    truths = shapes * case.rng.gamma(sum(data), size=(len(shapes), 1))
    weights = softmax(np.log(shapes @ case.response.T) @ data)
    weights *= normalisation_prior(truths, case.response, sum(data))
    result = unfold(problem, data, method=FullyBayesian(local_features=False, draws=16_000))
    assert result.converged
    for end, share in zip(result.interval(0.8), (0.1, 0.9), strict=True):
        np.testing.assert_allclose(weights @ (truths < end) / weights.sum(), share, atol=0.025)


@pytest.mark.slow
def test_simulation_based_calibration_with_the_prior_of_log_gp():
    case = simple_case(bins=5, reco_bins=6, sigma=0.12)
    problem, rng = Problem(case.response, case.edges), case.rng
    truths = prior_shapes(problem, rng, 1000) * np.exp(rng.uniform(0, 6, (1000, 1)))
    data = rng.poisson(truths @ case.response.T)
    events = data.sum(axis=1)
    chances = normalisation_prior(truths, case.response, np.maximum(events, 1)[:, None])
    chosen = np.flatnonzero((events >= 8) & (events <= 100) & (rng.random(1000) < chances))[:100]
    assert len(chosen) == 100
    method = FullyBayesian(local_features=False, draws=2000)
    assert_uniform(list(ranks_of(problem, method, truths[chosen], data[chosen])))


def test_the_diagnostics_know_an_autoregression_and_a_stuck_chain():
    rng = np.random.default_rng(0)
    draws = lfilter([1], [1, -0.8], rng.normal(size=(4000, 16, 3)), axis=0)
    np.testing.assert_allclose(effective_size(draws), 64_000 * 0.2 / 1.8, rtol=0.12)
    assert r_hat(draws).max() < 1.005
    draws[:, 0, 0] += 2
    draws[:, 0, 1] *= 4
    assert (r_hat(draws) > 1.01).tolist() == [True, True, False]


def test_chains_that_do_not_mix_fail_loudly(monkeypatch):
    monkeypatch.setattr("gpunfold.methods.fully_bayesian.hamiltonian._LONGEST_STEP", 0.01)
    monkeypatch.setattr("gpunfold.methods.fully_bayesian.hamiltonian._MOST_LEAPS", 2)
    monkeypatch.setattr("gpunfold.methods.fully_bayesian.method._THINNINGS", (1,))
    case = simple_case()
    result = unfold(case.problem, case.data, method=FLAT)
    assert not result.converged
    assert result.hyperparameters["r_hat"] > 1.1
    assert "sampler did not converge" in result.warnings[0]


@pytest.mark.parametrize("prior", ["gp", "flat"])
def test_the_seed_fixes_the_samples_in_a_batch_too(prior):
    case = simple_case(events=300)
    toys, method = case.rng.poisson(case.data, (2, 12)), FullyBayesian(prior=prior)
    batch, result = (
        unfold_many(case.problem, toys, method=method),
        unfold(case.problem, toys[1], method=method),
    )
    for name in ("values", "errors", "lower", "upper"):
        np.testing.assert_allclose(getattr(batch, name)[1], getattr(result, name), rtol=1e-6)
    other = unfold(case.problem, toys[1], method=FullyBayesian(prior=prior, seed=1))
    assert 0 < np.abs((other.values - result.values) / result.errors).max() < 0.15
    for name, covariance in result.covariances.items():
        assert np.linalg.eigvalsh(covariance / np.outer(result.errors, result.errors))[0] > -1e-6, (
            name
        )


def test_a_pulled_background_keeps_its_relative_statistical_error():
    noisy = Background([100], variances=[400], uncertainty=0.5)
    channels = {
        "signal": Problem([[1]], [0, 1], background={"b": noisy}),
        "control": gpunfold.control_region({"b": Background([10_000], uncertainty=0.5)}),
    }
    problem = gpunfold.problem_from_channels(channels)
    result = unfold(problem, {"signal": [1000], "control": [20_000]}, method=FLAT)
    # The background is doubled, to 200 ± 40.
    assert result.samples.std() == pytest.approx(np.sqrt(1000 + 40**2), rel=0.06)
