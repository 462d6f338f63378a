import numpy as np
import pandas as pd
import pytest
from problems import CHECKOUT, benchmark_case, simple_case, smearing
from scipy.special import logsumexp
from scipy.stats import gamma

from gpunfold import LogGP, Problem, unfold, unfold_many
from gpunfold.gp import laplace, priors
from gpunfold.inference.results.intervals import ONE_SIGMA, interval
from gpunfold.validation.tally import Tally

CASES = ["bimodal", "falling", "twopeak", "jets"]


@pytest.mark.parametrize("name", CASES)
def test_the_benchmark_targets_are_met(name):
    case = benchmark_case(name)
    peers = pd.read_csv(CHECKOUT / "benchmarks" / "data" / "peers.csv").query("case == @name")
    default, conservative = (
        Tally.of(unfold_many(case.problem, case.toys, method=method), case.truth).scores(ONE_SIGMA)
        for method in (LogGP(), LogGP(intervals="conservative"))
    )
    assert default["error"] <= peers.error.min()
    assert default["interval_score"] <= peers.interval_score.min()
    assert default["coverage"] >= 0.66
    assert conservative["worst_coverage"] >= 0.64
    assert conservative["interval_score"] <= 2.5 * default["interval_score"]


def exact_posterior(case, draws=1_500_000):
    """Samples of μ and their weights, with no approximation.

    Shapes are drawn from the hierarchical prior. For a Poisson likelihood the normalisation,
    flat in its logarithm, integrates out to a multinomial, and is then gamma distributed.
    """
    rng, family = (
        np.random.default_rng(1),
        priors.Priors(case.problem.internal.truth, case.reference),
    )
    candidates = family.seeds()
    chances = np.exp([family.log_prior(candidate) for candidate in candidates])
    amplitude_prior = np.exp(priors.amplitude_log_prior())
    shapes = []
    for candidate, count in zip(
        candidates, rng.multinomial(draws, chances / chances.sum()), strict=True
    ):
        amplitudes = rng.choice(priors.AMPLITUDES, count, p=amplitude_prior / amplitude_prior.sum())
        unit = rng.multivariate_normal(
            0 * case.x, family.covariance(candidate), count, method="eigh"
        )
        shapes.append(np.clip(np.sqrt(amplitudes)[:, None] * unit, -40, 40))
    shapes = case.reference * np.exp(np.concatenate(shapes))
    folded = shapes @ case.response.T
    logs = np.log(folded / folded.sum(axis=1, keepdims=True)) @ case.data
    weights = np.exp(logs - logsumexp(logs))
    assert 1 / (weights**2).sum() > 5000
    return shapes * (rng.gamma(case.data.sum(), size=draws) / folded.sum(axis=1))[:, None], weights


@pytest.mark.parametrize(("events", "seed"), [(30, 0), (30, 1), (100, 2), (300, 3)])
def test_the_laplace_approximation_agrees_with_exact_sampling(events, seed):
    case = simple_case(bins=5, reco_bins=6, events=events, sigma=0.12, seed=seed)
    samples, weights = exact_posterior(case)
    result = unfold(case.problem, case.data, method=LogGP(local_features=False))
    assert np.abs((result.values - weights @ samples) / result.errors).max() < 0.15
    # A mixture over priors has heavy tails, so one standard deviation holds a little over 68 %.
    held = weights @ ((result.lower < samples) & (samples < result.upper))
    assert (held > ONE_SIGMA - 0.01).all()
    assert (held < 0.8).all()


@pytest.mark.parametrize("events", [100, 1e5, 1e11])
@pytest.mark.parametrize("reference", ["given", "none", "reversed"])
@pytest.mark.parametrize("name", ["bimodal", "jets"])
def test_any_size_and_any_reference_give_a_sound_result(name, reference, events):
    case = benchmark_case(name)
    truth = case.truth * events / case.truth.sum()
    wrong = 1e-7 * case.reference[::-1] * np.geomspace(1, 400, len(truth))
    shape = {"given": case.reference, "none": None, "reversed": wrong}[reference]
    toys = np.random.default_rng(0).poisson(case.response @ truth, (20, len(case.response)))
    batch = unfold_many(Problem(case.response, case.truth_edges, shape), toys, level=0.95)
    assert batch.converged.all()
    assert (batch.lower > 0).all()
    assert ((batch.lower < truth) & (truth < batch.upper)).mean() > 0.7
    refolded = (batch.values @ case.response.T).sum(axis=1)
    np.testing.assert_allclose(refolded, toys.sum(axis=1), rtol=0.1 / np.sqrt(events))


def test_a_rank_deficient_response_and_a_blind_bin_are_handled():
    case = simple_case(bins=16, reco_bins=6)
    response = case.response * (np.arange(16) != 0)
    result = unfold(Problem(response, case.edges, case.reference), (response @ case.truth).round())
    assert result.unmeasured.tolist() == [True] + [False] * 15
    assert result.data_fraction[0] == 0
    assert any("extrapolated" in warning for warning in result.warnings)
    assert np.abs((result.values - case.truth) / result.errors).max() < 1


def test_empty_bins_under_a_background_give_positive_asymmetric_intervals():
    case = simple_case(events=15)
    problem = Problem(case.response, case.edges, case.reference, np.full(12, 0.3))
    result = unfold(problem, [6, 4, 3, 1, 0, 2, 0, 0, 1, 0, 0, 0])
    lower, upper = result.interval(0.95)
    assert (lower > 0).all()
    assert (upper - result.values > 1.2 * (result.values - lower)).all()


def test_a_lone_count_has_the_gamma_posterior():
    for count in (2, 5, 40):
        result = unfold(Problem([[0.5]], [0, 1]), [count])
        expected = gamma(count, scale=2).interval(0.9)
        np.testing.assert_allclose(np.ravel(result.interval(0.9)), expected, atol=0.05 * count**0.5)


@pytest.mark.parametrize("deficit", [False, True])
def test_intervals_at_low_counts_are_those_of_exact_sampling(deficit):
    widths, limits = [], []
    for seed, events in enumerate((20, 40, 80, 160)):
        case = simple_case(events=events, seed=seed)
        background = np.full(12, deficit * events / 12)
        problem = Problem(case.response, case.edges, case.reference, background)
        data = case.rng.poisson(problem.fold(case.truth * ~(deficit & (case.x > 0.6))))
        own, exact = (unfold(problem, data, method=m) for m in ("log_gp", "fully_bayesian"))
        widths += list((own.upper - own.lower) / (exact.upper - exact.lower))
        limits += list(own.interval(0.95)[1] / exact.interval(0.95)[1])
    assert 0.97 < np.median(widths) < 1.12
    assert 0.97 < np.median(limits) < 1.08
    assert np.max(limits) < 1.4


def test_a_larger_error_never_narrows_an_interval():
    errors = np.geomspace(1e-6, 100, 400)
    for level in (ONE_SIGMA, 0.95, 0.9999):
        lower, upper = interval(np.ones(400), errors, level, "gamma")
        assert (np.diff(lower) <= 0).all()
        assert (np.diff(upper) > 0).all()


def test_the_result_does_not_depend_on_units():
    case = simple_case()
    plain = unfold(case.problem, case.data, covariance=case.data)
    problem = Problem(case.response, case.edges * 1e3, case.reference * 1e9)
    scaled = unfold(problem, case.data * 1e-6, covariance=case.data * 1e-12)
    np.testing.assert_allclose(scaled.values * 1e6, plain.values, rtol=1e-6)
    length = plain.hyperparameters["length_scale"]
    assert scaled.hyperparameters["length_scale"] == pytest.approx(1e3 * length, rel=1e-4)


def test_the_evidence_chooses_the_logarithmic_coordinate_for_structure_in_ln_x():
    edges = np.geomspace(1, 1000, 31)
    truth = 1e5 * np.exp(0.5 * np.sin(2 * np.log(edges[1:])))
    response = smearing(np.log(edges), np.log(edges), 0.2)
    result = unfold(Problem(response, edges, np.full(30, 1e5)), (response @ truth).round())
    assert result.hyperparameters["kernel"].endswith("ln x")


def test_each_axis_has_its_own_length_scale():
    edges = np.linspace(-1, 1, 11)
    x, y = np.meshgrid(edges[1:], edges[1:], indexing="ij")
    truth = (2000 * np.exp(0.3 * np.sin(5 * x) + 0.05 * y)).ravel()
    response = np.kron(*[smearing(edges, edges, 0.12)] * 2)
    data = np.random.default_rng(0).poisson(response @ truth)
    result = unfold(Problem(response, [edges, edges], np.ones((10, 10))), data.reshape(10, 10))
    assert result.hyperparameters["length_scale_1"] > 3 * result.hyperparameters["length_scale_0"]
    assert np.abs((result.values - truth) / result.errors).mean() < 1.2


def test_the_resolution_matrix_is_the_derivative_of_the_whole_estimator():
    case = simple_case(events=1e5)
    expected, step = case.response @ case.truth, 0.002 * case.truth
    result = unfold(case.problem, expected)
    up, down = (
        unfold_many(case.problem, expected + s * (case.response * step).T).values for s in (1, -1)
    )
    np.testing.assert_allclose((up - down).T / (2 * step), result.resolution, atol=0.03)
    assert result.effective_dof == pytest.approx(np.trace(result.resolution))


def test_sums_over_wider_bins_have_the_spread_that_toys_show():
    case = simple_case()
    totals = unfold_many(
        case.problem, case.rng.poisson(case.response @ case.truth, (600, 12))
    ).values.sum(axis=1)
    assert unfold(case.problem, case.data).merged([0, 1]).errors[0] == pytest.approx(
        totals.std(), rel=0.1
    )


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(laplace, "_MAX_ROUNDS", 1)
    case = simple_case()
    result = unfold(case.problem, case.data)
    assert not result.converged
    assert "did not converge" in result.warnings[0]


def test_conservative_intervals_add_little_where_the_data_decide():
    truth = np.array([4e4, 1e4, 9e4, 2e4, 6e4])
    problem = Problem(0.8 * np.eye(5), np.arange(6))
    result = unfold(problem, 0.8 * truth, method=LogGP(intervals="conservative"))
    np.testing.assert_allclose(result.errors, np.sqrt(truth / 0.8), rtol=0.02)


def test_the_upper_limit_of_an_empty_bin_is_of_the_order_of_one_event():
    result = unfold(Problem(0.5 * np.eye(8), np.arange(9)), [5000, 900, 60, 1, 0, 0, 0, 0])
    assert (result.upper[4:] < 1.84 / 0.5).all()
    assert (result.interval(0.95)[1][4:] > 2 * result.values[4:]).all()


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern32", "matern52"])
def test_one_kernel_can_be_chosen(kernel):
    case = simple_case()
    result = unfold(case.problem, case.data, method=LogGP(kernel=kernel))
    assert result.hyperparameters["kernel"].startswith(kernel)
    assert np.abs((result.values - case.truth) / result.errors).max() < 3
