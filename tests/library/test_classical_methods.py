import numpy as np
import pytest
from problems import assert_within_errors, reference_case, simple_case
from scipy import optimize

from gpunfold import (
    SVD,
    FitError,
    InputError,
    Iterative,
    MaximumLikelihood,
    Problem,
    Tikhonov,
    unfold,
)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("bimodal_bayes4", Iterative(iterations=4)),
        ("falling_bayes4", Iterative(iterations=4)),
        ("bimodal_tsvdunfold", SVD(k=6)),
        ("bimodal_tunfold", Tikhonov(tau=0.005)),
        ("bimodal_tunfold_nobias", Tikhonov(tau=0.005)),
        ("falling_tunfold", Tikhonov(tau=0.3)),
        ("falling_tunfold_nobias", Tikhonov(tau=0.3)),
    ],
)
def test_the_established_tools_are_matched(name, method):
    case = reference_case(name)
    problem = Problem(case.R, case.truth_edges, None if "nobias" in name else case.prior)
    result = unfold(problem, case.n, covariance=case.n_variance, method=method)
    np.testing.assert_allclose(result.values, case.values, rtol=1e-8)
    assert_within_errors(result, case.values, case.covariance, 1e-8)


def test_the_l_curve_corner_matches_a_plain_scan():
    case = simple_case(bins=20, reco_bins=30, events=1e5)
    problem = Problem(case.response, case.edges)
    tau = unfold(problem, case.data, method=Tikhonov()).hyperparameters["tau"]
    taus, points = np.geomspace(tau / 5, tau * 5, 81), []
    for other in taus:
        values = unfold(problem, case.data, method=Tikhonov(other)).values
        chi2 = ((case.data - case.response @ values) ** 2 / case.data).sum()
        points.append(np.log([chi2, (np.diff(values, 2) ** 2).sum()]))
    dx, dy = np.gradient(points, axis=0).T
    bend = (dx * np.gradient(dy) - dy * np.gradient(dx)) / (dx**2 + dy**2) ** 1.5
    assert taus[bend.argmax()] == pytest.approx(tau, rel=0.15)


@pytest.mark.parametrize("solver", ["auto", "minuit"])
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_ml_inverts_a_square_response(solver, likelihood):
    case = simple_case(reco_bins=8)
    inverse = np.linalg.inv(case.response)
    result = unfold(
        case.problem, case.data, method=MaximumLikelihood(likelihood=likelihood, solver=solver)
    )
    assert result.converged
    assert_within_errors(
        result, inverse @ case.data, inverse @ np.diag(case.data) @ inverse.T, 1e-3
    )


@pytest.mark.parametrize("solver", ["auto", "minuit"])
def test_gaussian_ml_is_generalised_least_squares(solver):
    case = simple_case()
    covariance = np.diag(case.data) + 1e-4 * np.outer(case.data, case.data)
    weighted = case.response.T @ np.linalg.inv(covariance)
    expected = np.linalg.inv(weighted @ case.response)
    result = unfold(
        case.problem, case.data, covariance=covariance, method=MaximumLikelihood(solver=solver)
    )
    assert_within_errors(result, expected @ weighted @ case.data, expected, 1e-3)


def test_poisson_ml_matches_another_minimiser_and_the_exact_hessian():
    case = simple_case(bins=4, events=150)

    def cost(truth):
        return (case.response @ truth - case.data * np.log(case.response @ truth)).sum()

    best = optimize.minimize(cost, case.truth, bounds=[(1, None)] * 4, tol=1e-14).x
    hessian = case.response.T * (case.data / (case.response @ best) ** 2) @ case.response
    result = unfold(case.problem, case.data, method=MaximumLikelihood())
    assert_within_errors(result, best, np.linalg.inv(hessian), 5e-3)


def test_a_poisson_maximum_on_the_boundary_is_reported():
    problem = Problem([[0.5, 0], [0.4, 0.1], [0, 0.8]], [0, 1, 2])
    result = unfold(problem, [30, 10, 0], method=MaximumLikelihood())
    assert any("bound" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("response", "reason"),
    [
        ([[0.4, 0.3, 0.1], [0.1, 0.3, 0.4]], "only 2 usable"),
        ([[0.2] * 3, [0.3] * 3, [0.1] * 3], "rank 1"),
    ],
)
def test_ml_says_why_no_estimate_exists(response, reason):
    with pytest.raises(FitError, match=reason):
        unfold(Problem(response, [0, 1, 2, 3]), [50] * len(response), method=MaximumLikelihood())


def test_a_poisson_likelihood_is_refused_for_weighted_data():
    case = simple_case()
    with pytest.raises(InputError, match="plain counts"):
        unfold(
            case.problem,
            case.data,
            covariance=2 * case.data,
            method=MaximumLikelihood(likelihood="poisson"),
        )


def test_tikhonov_warns_of_an_unnormalised_reference_or_normalises_it():
    case = simple_case()
    large = Problem(case.response, case.edges, 10 * case.reference)
    assert any(
        "not normalised" in w for w in unfold(large, case.data, method=Tikhonov(0.01)).warnings
    )
    method = Tikhonov(0.01, normalise_reference=True)
    result = unfold(large, case.data, covariance=case.data, method=method)
    np.testing.assert_allclose(result.values, case.truth, rtol=0.05)
    moved = [
        unfold(large, case.data + step, covariance=case.data, method=method).values
        for step in np.eye(12)
    ]
    jacobian = (moved - result.values).T
    np.testing.assert_allclose(result.covariance, jacobian * case.data @ jacobian.T, rtol=1e-6)


def test_the_default_svd_keeps_the_yield_of_a_small_problem():
    result = unfold(Problem(np.eye(2) / 2, [0, 1, 2], [100, 100]), [100, 100], method=SVD())
    assert result.values == pytest.approx([200, 200])
