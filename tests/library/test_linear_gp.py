import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_within_errors, benchmark_case, reference_case, simple_case, smearing
from scipy import integrate, optimize, stats

import gpunfold
from gpunfold import LinearGP, MaximumLikelihood, Problem, unfold
from gpunfold.kernels.registry import KERNELS


def squared_exponential(x, amplitude, length):
    return amplitude * np.exp(-0.5 * np.subtract.outer(x, x) ** 2 / length**2)


def fixed(**settings):
    return LinearGP(**{"tune": "fixed", "amplitude": 1e6, "length_scale": 0.3} | settings)


def test_the_papers_two_peak_example_is_reproduced():
    paper = reference_case("paper_bimodal")
    problem = Problem(paper.R, paper.truth_edges)
    result = unfold(problem, paper.n, covariance=np.diag(paper.n_variance), method=LinearGP())
    assert result.hyperparameters["length_scale"] == pytest.approx(0.14052, rel=1e-3)
    assert_within_errors(result, paper.values, paper.covariance, 0.01)


def test_the_gibbs_length_scale_grows_along_the_falling_example():
    case = benchmark_case("falling")
    found = unfold(case.problem, case.toys[0], method=LinearGP(kernel="gibbs")).hyperparameters
    assert found["b"] > 0
    assert found["b"] * 1 + found["c"] == pytest.approx(found["length_scale_low"])
    assert found["b"] * 5 + found["c"] == pytest.approx(found["length_scale_high"])


def test_estimate_and_both_covariances_follow_the_papers_equations():
    case = simple_case(reco_bins=8)
    background = np.linspace(300, 100, 8)
    data, inverse = case.data + background, np.linalg.inv(case.response)
    prior = squared_exponential(case.x, 1e6, 0.3)
    ml, ml_covariance = inverse @ (data - background), inverse @ np.diag(data) @ inverse.T
    filter_ = prior @ np.linalg.inv(prior + ml_covariance)
    problem = Problem(case.response, case.edges, case.reference, background)
    result = unfold(problem, data, covariance=data, method=fixed(mean="reference"))
    values = filter_ @ (ml - case.reference) + case.reference
    assert_within_errors(result, values, prior - filter_ @ prior, 1e-6)
    sampling = filter_ @ ml_covariance @ filter_.T
    np.testing.assert_allclose(result.sampling_covariance, sampling, rtol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("reco_bins", [8, 13])
def test_the_route_through_the_ml_estimate_agrees_with_reco_space(kernel, reco_bins):
    case = simple_case(reco_bins=reco_bins)
    direct, through = (
        unfold(case.problem, case.data, method=LinearGP(kernel=kernel, route=route))
        for route in ("reco", "ml")
    )
    assert_within_errors(through, direct.values, direct.covariance, 0.02)
    ml = unfold(case.problem, case.data, covariance=case.data, method=MaximumLikelihood())
    held = fixed(kernel=kernel, length_scale=None if kernel == "thin_plate" else 0.3)
    by_hand = unfold(
        Problem(np.eye(8), case.edges), ml.values, covariance=ml.covariance, method=held
    )
    exact = unfold(case.problem, case.data, covariance=case.data, method=held)
    assert_within_errors(by_hand, exact.values, exact.covariance, 1e-6)


def _marginal_likelihood(case, total):
    return stats.multivariate_normal(cov=total).logpdf(case.data)


def _leave_one_out(case, total):
    logs = 0
    for left in range(len(total)):
        rest = np.arange(len(total)) != left
        weights = np.linalg.solve(total[np.ix_(rest, rest)], total[rest, left])
        sigma = np.sqrt(total[left, left] - weights @ total[rest, left])
        logs += stats.norm.logpdf(case.data[left], weights @ case.data[rest], sigma)
    return logs


@pytest.mark.parametrize(
    ("tune", "criterion"),
    [("marginal_likelihood", _marginal_likelihood), ("leave_one_out", _leave_one_out)],
)
def test_tuning_finds_the_maximum_of_a_plain_implementation(tune, criterion):
    case = simple_case(bins=12, reco_bins=16, sigma=0.04)

    def score(logs):
        prior = squared_exponential(case.x, *np.exp(logs))
        return criterion(case, case.response @ prior @ case.response.T + np.diag(case.data))

    found = unfold(case.problem, case.data, covariance=case.data, method=LinearGP(tune=tune))
    start = np.log([found.hyperparameters[name] for name in ("amplitude", "length_scale")])
    best = max(
        -optimize.minimize(
            lambda p: -score(p), x0, method="Nelder-Mead", bounds=[(5, 24), (-3, 1)]
        ).fun
        for x0 in ([15, -1.5], [17, -0.5], [13, -2.5])
    )
    assert score(start) > best - 0.01


def test_of_two_hills_of_the_marginal_likelihood_the_higher_is_chosen():
    case = simple_case(bins=20, reco_bins=20, events=6000, sigma=0.04)
    truth = 300 * np.exp(-case.x) * (1 + 0.12 * np.sin(9 * case.x))
    variances = case.response @ truth
    toys = case.rng.normal(variances, np.sqrt(variances), (60, 20))

    def scores(**settings):
        batch = gpunfold.unfold_many(
            case.problem, toys, covariance=variances, method=LinearGP(**settings)
        )
        priors = [
            squared_exponential(case.x, *point)
            for point in zip(*batch.hyperparameters.values(), strict=True)
        ]
        totals = case.response @ priors @ case.response.T + np.diag(variances)
        return [
            stats.multivariate_normal(cov=c).logpdf(toy)
            for c, toy in zip(totals, toys, strict=True)
        ]

    profile = np.array([scores(length_scale=length) for length in np.geomspace(0.1, 3, 25)])
    assert np.ptp(profile.argmax(axis=0)) > 8
    assert (scores() > profile.max(axis=0) - 0.02).all()


def test_closure_tuning_minimises_the_error_on_the_simulation():
    case = simple_case(bins=12, reco_bins=16)
    expected = case.response @ case.reference
    toys = case.rng.normal(expected, np.sqrt(expected), (2000, 16))
    tuned = unfold(case.problem, expected, covariance=expected, method=LinearGP(tune="closure"))

    def error(amplitude, length_scale):
        method = fixed(amplitude=amplitude, length_scale=length_scale)
        batch = gpunfold.unfold_many(case.problem, toys, covariance=expected, method=method)
        return ((batch.values - case.reference) ** 2 / case.reference).mean()

    amplitude, length = tuned.hyperparameters.values()
    others = [
        (amplitude * 20, length),
        (amplitude / 20, length),
        (amplitude, length / 2),
        (amplitude, length * 2),
    ]
    assert all(error(amplitude, length) < error(*other) for other in others)


def test_an_optimum_at_a_bound_is_reported():
    case = simple_case()
    data = case.response @ case.reference
    result = unfold(case.problem, data, covariance=data, method=LinearGP(mean="reference"))
    assert any("amplitude is at its lower bound" in warning for warning in result.warnings)


def test_the_variance_comes_from_the_fit_so_low_counts_are_not_biased_down():
    case = simple_case(events=80, reco_bins=20)
    toys = case.rng.poisson(case.response @ case.truth, (300, 20))
    assert (toys == 0).any()
    batch = gpunfold.unfold_many(case.problem, toys, method=LinearGP())
    assert batch.values.sum(axis=1).mean() == pytest.approx(80, rel=0.05)


def test_a_flat_density_stays_flat_where_the_bin_widths_jump():
    edges = np.array([0, 1, 2, 3, 4, 8, 12, 16, 17, 18.0])
    response, truth = smearing(edges, np.linspace(0, 18, 10), 2.0), 1000 * np.diff(edges)
    result = unfold(Problem(response, edges), response @ truth, method=LinearGP())
    np.testing.assert_allclose(result.values, truth, rtol=0.01)


@pytest.mark.parametrize("kernel", KERNELS)
@given(seed=st.integers(0, 10_000))
def test_kernels_are_positive_semidefinite_with_unit_variance(kernel, seed):
    rng = np.random.default_rng(seed)
    lengths = np.exp(rng.uniform(-4, 2, len(KERNELS[kernel].length_names(1))))
    matrix = KERNELS[kernel](rng.random((15, 1)), lengths)
    np.testing.assert_allclose(np.diag(matrix), 1)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


@pytest.mark.parametrize(("kernel", "order"), [("matern32", 1.5), ("matern52", 2.5)])
def test_matern_kernels_match_their_bessel_form(kernel, order):
    from scipy.special import gamma, kv

    s = np.sqrt(2 * order) * 0.3 / 0.2
    found = KERNELS[kernel](np.array([[0.1], [0.4]]), np.array([0.2]))[0, 1]
    assert found == pytest.approx(2 ** (1 - order) / gamma(order) * s**order * kv(order, s))


def test_gibbs_with_equal_ends_is_the_squared_exponential():
    x = np.linspace(0, 1, 7)
    found = KERNELS["gibbs"](x[:, None], np.array([0.3, 0.3]))
    np.testing.assert_allclose(found, squared_exponential(x, 1, 0.3))


def test_student_t_matches_direct_integration_in_one_bin():
    dof, amplitude, measured = 4.0, 100.0, 60.0
    prior = stats.t(dof, scale=np.sqrt(amplitude * (dof - 2) / dof))

    def moment(power):
        return integrate.quad(
            lambda m: m**power * prior.pdf(m) * stats.norm.pdf(measured, m, 15), -200, 300
        )[0]

    method = fixed(amplitude=amplitude, student_t=dof)
    result = unfold(Problem([[1.0]], [0, 1]), [measured], covariance=[225], method=method)
    mean = moment(1) / moment(0)
    assert result.values[0] == pytest.approx(mean, rel=2e-3)
    assert result.errors[0] ** 2 == pytest.approx(moment(2) / moment(0) - mean**2, rel=5e-3)


def test_student_t_with_many_degrees_of_freedom_is_the_gaussian_process():
    case = simple_case()
    plain, heavy = (
        unfold(case.problem, case.data, method=LinearGP(student_t=t)) for t in (None, 1e5)
    )
    assert_within_errors(heavy, plain.values, plain.covariance, 0.02)


@pytest.mark.parametrize("method", [LinearGP(), LinearGP(mean="reference", relative=True)])
def test_prediction_conserves_events_on_finer_and_wider_bins(method):
    case = simple_case()
    result = unfold(case.problem, case.data, method=method)
    fine = gpunfold.predict(case.problem, case.data, np.linspace(0, 1, 25), method=method)
    assert_within_errors(fine.merged(case.edges), result.values, result.covariance, 1e-6)
    assert np.linalg.eigvalsh(fine.covariance)[0] > -1e-6 * fine.errors.max() ** 2
    wide = gpunfold.predict(case.problem, case.data, [0, 0.3, 1], method=method)
    assert wide.values.sum() == pytest.approx(result.values.sum())


def test_prediction_follows_the_papers_predictive_equations():
    case = simple_case(bins=20, reco_bins=20, sigma=0.04)
    new = np.linspace(0, 1, 41)
    joint = squared_exponential(np.concatenate([case.x, (new[1:] + new[:-1]) / 2]), 1e6, 0.3)
    cross = joint[20:, :20] @ case.response.T / 2  # the new bins are half as wide
    total = case.response @ joint[:20, :20] @ case.response.T + np.diag(case.data)
    values = cross @ np.linalg.solve(total, case.data)
    covariance = joint[20:, 20:] / 4 - cross @ np.linalg.solve(total, cross.T)
    found = gpunfold.predict(case.problem, case.data, new, covariance=case.data, method=fixed())
    assert_within_errors(found, values, covariance, 0.2)


def test_prediction_outside_the_range_is_refused():
    case = simple_case()
    with pytest.raises(gpunfold.InputError, match="within"):
        gpunfold.predict(case.problem, case.data, [0, 2])
