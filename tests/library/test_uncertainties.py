import tracemalloc

import numpy as np
import pytest
from problems import histogram, simple_case, simulated_problem, smearing

import gpunfold
from gpunfold import (
    SVD,
    Background,
    Iterative,
    LinearGP,
    LogGP,
    MaximumLikelihood,
    Problem,
    Systematic,
    Tikhonov,
    unfold,
)

ML = MaximumLikelihood()
GPS = [LogGP(), LinearGP()]


def by_name(method):
    return method.name


def test_simulation_statistics_match_numerical_differentiation():
    case = simple_case(bins=4, reco_bins=4)
    matched = case.response * case.reference
    cells = np.vstack([matched, case.reference - matched.sum(axis=0)])
    variances = cells * case.rng.uniform(0.5, 2, cells.shape)

    def estimate(cells):
        return np.linalg.solve(cells[:-1] / cells.sum(axis=0), case.data)

    steps = 1e-3 * np.eye(cells.size).reshape(-1, *cells.shape)
    jacobian = np.array([(estimate(cells + s) - estimate(cells - s)) / 2e-3 for s in steps]).T
    problem = gpunfold.problem_from_simulation(
        histogram(matched, case.reco_edges, case.edges, variances=variances[:-1]),
        histogram(case.reference, case.edges, variances=variances.sum(axis=0)),
        truth_axis="y",
    )
    found = unfold(problem, case.data, method=ML).covariances["mc_statistics"]
    np.testing.assert_allclose(found, jacobian * variances.ravel() @ jacobian.T, rtol=1e-5)


# The paper's propagation holds at fixed hyperparameters. Its tuned totals are tested below.
HELD = LinearGP(tune="fixed", amplitude=3e8, length_scale=0.35)


@pytest.mark.parametrize(
    "method", [ML, Tikhonov(0.005), Iterative(), SVD(4), LogGP(subdivide=1), HELD], ids=by_name
)
@pytest.mark.slow
def test_simulation_statistics_match_toys_that_fluctuate_the_simulation(method):
    case = simple_case(events=1e5)
    data = case.response @ case.truth
    results = [
        unfold(simulated_problem(case, 2, case.rng), data, covariance=data, method=method)
        for _ in range(300)
    ]
    spread = np.std([result.values for result in results], axis=0)
    stated = np.mean([result.uncertainties["mc_statistics"] for result in results], axis=0)
    # On data without noise, log_gp retunes less than its derivative says, and states 9 % too much.
    expected = 1.09 if method.name == "log_gp" else 1
    assert (stated / spread).mean() == pytest.approx(expected, abs=0.1)
    np.testing.assert_allclose(stated, expected * spread, rtol=0.2)  # 300 toys know a bin to 4 %


def test_a_small_simulation_does_not_imprint_its_fluctuations():
    case = simple_case(bins=30, reco_bins=30, events=1e5, sigma=0.05)
    errors, lengths, covered = [], [], []
    for _ in range(25):
        problem, data = (
            simulated_problem(case, 0.2, case.rng),
            case.rng.poisson(case.response @ case.truth),
        )
        aware = unfold(problem, data)
        naive = unfold(Problem(problem.response, case.edges, problem.reference), data)
        errors.append([((r.values / case.truth - 1) ** 2).mean() for r in (aware, naive)])
        lengths.append(aware.hyperparameters["length_scale"])
        covered.append((aware.lower < case.truth) & (case.truth < aware.upper))
    aware_error, naive_error = np.sqrt(np.mean(errors, axis=0))
    assert aware_error < naive_error / 3
    assert min(lengths) > 0.3
    assert np.mean(covered) > 0.64


def test_simulation_errors_need_memory_of_order_bins_squared():
    case = simple_case(bins=300, reco_bins=300, events=1e7, sigma=0.001)
    problem = simulated_problem(case, 1, case.rng)
    tracemalloc.start()
    result = unfold(problem, case.data, method=Iterative())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.uncertainties["mc_statistics"].min() > 0
    assert peak < 50 * 8 * 300**2


def test_an_analytic_response_has_no_simulation_error():
    case = simple_case()
    assert not unfold(case.problem, case.data).covariances["mc_statistics"].any()


def test_backgrounds_and_normalisation_match_closed_forms():
    response, values, variances = (
        np.array([[0.6, 0.1], [0.2, 0.7]]),
        np.array([30, 50.0]),
        np.array([9, 4.0]),
    )
    problem = Problem(
        response,
        [0, 1, 2],
        background={"b": Background(values, variances=variances, uncertainty=0.1)},
        systematics={"lumi": Systematic(normalisation=0.02)},
    )
    result, inverse = unfold(problem, [300, 500], method=ML), np.linalg.inv(response)
    shift = -0.1 * inverse @ values
    np.testing.assert_allclose(result.shifts["b"], shift)
    np.testing.assert_allclose(
        result.covariances["b"], inverse * variances @ inverse.T + np.outer(shift, shift)
    )
    np.testing.assert_allclose(result.shifts["lumi"], -0.02 * result.values)


def test_variations_are_signed_mirrored_and_do_not_cancel():
    def scaled(factor):
        return Problem([[0.5 * factor]], [0, 1])

    systematics = {
        "both": Systematic(up=scaled(1 / 0.9), down=scaled(1 / 1.1)),
        "down only": Systematic(down=scaled(1 / 1.1)),
        "same side": Systematic(up=scaled(1 / 1.1), down=scaled(1 / 1.1)),
    }
    result = unfold(Problem([[0.5]], [0, 1], systematics=systematics), [100], method=ML)
    assert [result.shifts[name][0] for name in systematics] == pytest.approx([-20, -20, 0])
    assert [result.uncertainties[name][0] for name in systematics] == pytest.approx([20, 20, 20])


def test_a_marginalised_nuisance_matches_the_joint_gaussian_posterior():
    case = simple_case()
    background = 400 * np.exp(-8 * (case.reco_edges[1:] - 0.5) ** 2) * (np.arange(12) % 2)
    data = case.data + 1.2 * background
    prior = np.zeros((9, 9))
    prior[:8, :8], prior[8, 8] = (
        1e7 * np.exp(-0.5 * np.subtract.outer(case.x, case.x) ** 2 / 0.16),
        1,
    )
    design = np.column_stack([case.response, 0.2 * background])
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + np.diag(data))
    mean, covariance = gain @ (data - background), prior - gain @ design @ prior
    problem = Problem(
        case.response,
        case.edges,
        background={"b": Background(background, uncertainty=0.2, marginalise=True)},
    )
    result = unfold(
        problem,
        data,
        covariance=data,
        method=LinearGP(tune="fixed", amplitude=1e7, length_scale=0.4),
    )
    np.testing.assert_allclose(result.values, mean[:8], rtol=1e-7)
    np.testing.assert_allclose(result.covariance, covariance[:8, :8], rtol=1e-5)
    assert result.nuisances["b"].pull == pytest.approx(mean[8])
    assert result.nuisances["b"].constraint == pytest.approx(np.sqrt(covariance[8, 8]))
    assert result.nuisances["b"].constraint < 0.7


@pytest.mark.parametrize("method", GPS, ids=by_name)
@pytest.mark.parametrize("form", ["normalisation", "variation"])
def test_a_large_normalisation_uncertainty_does_not_pull_the_result_down(method, form):
    case = simple_case()
    lower = Problem(0.6 * case.response, case.edges, case.reference)
    options = {"normalisation": 0.4} if form == "normalisation" else {"down": lower}
    systematics = {"lumi": Systematic(**options, marginalise=True)}
    result = unfold(
        Problem(case.response, case.edges, case.reference, systematics=systematics),
        case.data,
        method=method,
    )
    np.testing.assert_allclose(
        result.values, unfold(case.problem, case.data, method=method).values, rtol=1e-4
    )
    np.testing.assert_allclose(result.shifts["lumi"], -0.4 * result.values, rtol=1e-6)
    assert result.nuisances["lumi"].pull == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("marginalise", [False, True])
@pytest.mark.parametrize("method", [LogGP(subdivide=1), LinearGP()], ids=by_name)
@pytest.mark.slow
def test_totals_match_toys_that_fluctuate_simulation_and_nuisances(method, marginalise):
    case = simple_case(events=1e5)
    background = {
        "b": Background(np.linspace(1500, 500, 12), uncertainty=0.1, marginalise=marginalise)
    }

    def response(shift):
        return smearing(case.edges, case.reco_edges - 0.004 * shift, 0.07)

    results = []
    for scale, lumi, rate in case.rng.standard_normal((250, 3)):
        seed = case.rng.integers(1 << 30)

        def simulated(seed=seed, **options):
            rng = np.random.default_rng(seed)
            return simulated_problem(case, 3, rng, background=background, **options)

        up, down = simulated(), simulated()
        up.response = up.response + response(1) - case.response
        down.response = down.response + response(-1) - case.response
        systematics = {
            "scale": Systematic(up=up, down=down, marginalise=marginalise),
            "lumi": Systematic(normalisation=0.01),
        }
        signal = (1 + 0.01 * lumi) * response(scale) @ case.truth
        data = case.rng.poisson(signal + (1 + 0.1 * rate) * up.background)
        results.append(unfold(simulated(systematics=systematics), data, method=method))
    spread = np.std([result.values for result in results], axis=0)
    stated = np.mean(
        [r.errors**2 - r.uncertainties["regularisation"] ** 2 for r in results], axis=0
    )
    assert (np.sqrt(stated) / spread).mean() == pytest.approx(1, abs=0.1)
    assert np.mean([(r.lower < case.truth) & (case.truth < r.upper) for r in results]) > 0.65


@pytest.mark.parametrize("nominal_flow", [0, 300])
def test_marginalising_keeps_a_variation_of_the_feed_in(nominal_flow):
    def problem(flow, **options):
        cells = np.zeros((5, 5))
        cells[1:4, 1:4], cells[1, 0] = 5000 * np.eye(3), flow
        edges = [0, 1, 2, 3]
        migration = histogram(cells, edges, edges, variances=0 * cells, flow=True)
        return gpunfold.problem_from_simulation(
            migration, histogram([1e4] * 3, edges), truth_axis="y", **options
        )

    systematics = {"s": Systematic(up=problem(nominal_flow + 10), marginalise=True)}
    method = LinearGP(tune="fixed", amplitude=1e10, length_scale=0.1)
    result = unfold(
        problem(nominal_flow, systematics=systematics),
        [5000 + nominal_flow, 5000, 5000],
        method=method,
    )
    assert result.shifts["s"] == pytest.approx([-1e5 / (5000 + nominal_flow), 0, 0], abs=0.1)


def test_derived_quantities_have_the_covariance_that_sampling_gives():
    edges = np.array([0, 1, 3, 7.0])
    problem = Problem(0.5 * np.eye(3), edges, systematics={"lumi": Systematic(normalisation=0.03)})
    result = unfold(problem, [4000, 9000, 2000], method=ML)
    samples = np.random.default_rng(0).multivariate_normal(
        result.values, result.covariance, 200_000
    )
    densities = samples / np.diff(edges)
    for derived, sampled in (
        (result.density(), densities),
        (result.cross_section(20), densities / 20),
        (result.normalised(), densities / samples.sum(axis=1, keepdims=True)),
        (
            result.density().merged([0, 3, 7]),
            samples @ np.array([[1 / 3, 0], [1 / 3, 0], [0, 1 / 4]]),
        ),
    ):
        np.testing.assert_allclose(derived.values, sampled.mean(axis=0), rtol=1e-3)
        np.testing.assert_allclose(derived.covariance, np.cov(sampled.T), rtol=0.04)
    np.testing.assert_allclose(result.normalised().shifts["lumi"], 0, atol=1e-15)


def test_chi2_with_a_singular_covariance_equals_dropping_a_bin():
    shape = unfold(Problem(np.eye(4), np.arange(5)), [400, 300, 200, 100], method=ML).normalised()
    prediction = np.array([0.38, 0.31, 0.22, 0.09])
    residual = (shape.values - prediction)[:3]
    test = shape.chi2(prediction)
    assert test.chi2 == pytest.approx(
        residual @ np.linalg.solve(shape.covariance[:3, :3], residual)
    )
    assert (test.ndf, round(test.outside_support, 6)) == (3, 0)
    assert shape.chi2(1.2 * prediction).outside_support > 1


def test_chi2_uses_the_correlations():
    result = unfold(
        Problem(np.eye(2), [0, 1, 2]), [5, 5], covariance=[[1, -0.9], [-0.9, 1]], method=ML
    )
    test = result.chi2([4, 4])
    assert (test.chi2, test.p_value) == pytest.approx((20, np.exp(-10)))
