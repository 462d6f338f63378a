"""Maximum entropy against a general-purpose optimiser and finite differences."""

import numpy as np
import pytest
from problems import simple_case
from scipy.optimize import minimize
from scipy.special import rel_entr, xlogy

from gpunfold import Background, FitError, MaximumEntropy, Problem, unfold, unfold_many


def optimised(case, background, alpha, log_likelihood):
    signal, efficiency = (case.data - background).sum(), case.response.sum(axis=0)

    def truth(logs):
        shape = case.reference * np.exp(logs)
        return shape * signal / (efficiency @ shape)

    def cost(logs):
        own = truth(logs)
        entropy = -rel_entr(own / own.sum(), case.reference / case.reference.sum()).sum()
        return -log_likelihood(case.response @ own + background) - entropy / alpha

    return truth(minimize(cost, np.zeros(len(efficiency)), jac="3-point", tol=1e-9).x)


@pytest.mark.parametrize("strength", [0.3, 30])
@pytest.mark.parametrize("events", [200, 20_000])
@pytest.mark.parametrize("gaussian", [False, True])
def test_it_finds_the_maximum(strength, events, gaussian):
    case, background = simple_case(events=events), np.full(12, events / 100)
    case.data += background
    problem = Problem(case.response, case.edges, case.reference, {"b": Background(background)})
    covariance = np.diag(case.data) + events / 20 if gaussian else None

    def log_likelihood(expected):
        residual = case.data - expected
        if gaussian:
            return -residual @ np.linalg.solve(covariance, residual) / 2
        return (xlogy(case.data, expected / case.data) + residual).sum()

    method = MaximumEntropy(alpha=strength / events)
    result = unfold(problem, case.data, covariance=covariance, method=method)
    found = optimised(case, background, strength / events, log_likelihood)
    assert result.converged
    assert np.abs((result.values - found) / result.errors).max() < 1e-3


def finite_jacobian(case, alpha):
    steps = np.eye(len(case.data))
    values = unfold_many(
        case.problem,
        [*(case.data + steps), *(case.data - steps)],
        method=MaximumEntropy(alpha=alpha),
    ).values
    return np.subtract(*np.split(values, 2)).T / 2


def test_the_rule_makes_the_biases_compatible_with_zero_and_the_errors_follow_the_derivative():
    case = simple_case()
    result = unfold(case.problem, case.data, method="maximum_entropy")
    jacobian = finite_jacobian(case, result.hyperparameters["alpha"])
    covariance = jacobian * result.refolded @ jacobian.T
    np.testing.assert_allclose(result.errors**2, np.diag(covariance), rtol=1e-3)
    # ν̂ − n has the slope R J − 1, so b = J (ν̂ − n) has (J R − 1) J.
    unresolved = jacobian @ case.response - np.eye(8)
    biases = jacobian @ (result.refolded - case.data)
    variances = np.diag(unresolved @ covariance @ unresolved.T)
    assert (biases**2 / variances).sum() == pytest.approx(8, rel=0.1)


def test_the_other_rule_reaches_a_deviance_of_one_for_each_bin():
    case = simple_case()
    expected = unfold(case.problem, case.data, method=MaximumEntropy(rule="chi2")).refolded
    assert 2 * rel_entr(case.data, expected).sum() == pytest.approx(12, rel=0.05)


def test_bounds_and_impossible_data_are_reported():
    case = simple_case()
    result = unfold(
        case.problem, (case.response @ case.reference).round(), method="maximum_entropy"
    )
    assert any("lower bound" in text for text in result.warnings)
    noise = {"b": Background(2 * case.data)}
    with pytest.raises(FitError, match="more events"):
        unfold(Problem(case.response, case.edges, None, noise), case.data, method="maximum_entropy")
