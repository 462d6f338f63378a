"""Wiener-SVD against the linear GP that it is."""

import numpy as np
import pytest
from problems import simple_case, smearing

from gpunfold import Background, InputError, Problem, Systematic, WienerSVD, unfold


def difference_matrix(size, order):
    if order < 2:
        return np.eye(size) if order == 0 else np.eye(size, k=1) - np.eye(size)
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - (2 - 1e-6) * np.eye(size)
    matrix[[0, -1], [0, -1]] += 1
    return matrix


def gp_gain(response, covariance, signal, order):
    inverse = np.linalg.inv(differences := difference_matrix(len(signal), order))
    modes = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(covariance), response @ inverse))[2].T
    root = inverse @ modes * (modes.T @ differences @ signal)
    prior = root @ root.T
    return prior @ response.T @ np.linalg.inv(response @ prior @ response.T + covariance)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("events", [300, 20_000])
def test_it_is_the_zero_mean_gp_and_its_resolution_is_the_smearing_matrix(order, events):
    case = simple_case(events=events)
    problem = Problem(case.response, case.edges, 7 * case.reference)
    result = unfold(problem, case.data, method=WienerSVD(derivative=order))
    covariance = np.diag(np.maximum(case.data, 1))
    signal = case.reference * case.data.sum() / (case.response @ case.reference).sum()
    gain = gp_gain(case.response, covariance, signal, order)
    np.testing.assert_allclose(result.values, gain @ case.data, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, gain @ covariance @ gain.T, 1e-4, 1e-6 * events)
    np.testing.assert_allclose(result.resolution, gain @ case.response, atol=1e-5)
    np.testing.assert_allclose(result.expected(case.truth), result.resolution @ case.truth, 1e-6)


def test_the_filter_has_every_source_in_its_covariance_and_each_is_carried_through_it():
    case, background = simple_case(), np.linspace(300, 100, 12)
    backgrounds = {"b": Background(background, uncertainty=0.2)}
    shifted = smearing(case.edges, case.reco_edges - 0.01, 0.07)
    systematics = {
        "scale": Systematic(up=Problem(shifted, case.edges, case.reference, backgrounds))
    }
    problem = Problem(
        case.response, case.edges, case.reference, backgrounds, systematics=systematics
    )
    data = case.data + background.round()
    result = unfold(problem, data, method=WienerSVD(normalise_reference=False))
    shifts = {"b": 0.2 * background, "scale": (shifted - case.response) @ case.reference}
    covariance = np.diag(data) + sum(np.outer(shift, shift) for shift in shifts.values())
    gain = gp_gain(case.response, covariance, case.reference, 2)
    np.testing.assert_allclose(result.values, gain @ (data - background), rtol=1e-5)
    np.testing.assert_allclose(result.covariance, gain @ covariance @ gain.T, rtol=1e-4)
    for name, shift in shifts.items():
        np.testing.assert_allclose(result.shifts[name], -gain @ shift, rtol=1e-4)
    residual = data - background - case.response @ result.values
    assert result.goodness_of_fit.chi2 == pytest.approx(
        residual @ np.linalg.solve(covariance, residual), rel=0.05
    )


def test_it_refuses_what_it_cannot_do():
    case = simple_case()
    with pytest.raises(InputError, match="needs a reference"):
        unfold(Problem(case.response, case.edges), case.data, method="wiener_svd")
    with pytest.raises(InputError, match="0, 1 or 2"):
        WienerSVD(derivative=3)
