"""Peaks, dips, steps and kinks that the reference lacks."""

import numpy as np
import pytest
from problems import smearing

from gpunfold import LogGP, Problem, unfold, unfold_many

EDGES = np.linspace(0, 1, 41)
X = (EDGES[1:] + EDGES[:-1]) / 2
RESPONSE, REFERENCE = smearing(EDGES, EDGES, 0.025, 0.8), np.exp(-3 * X) / np.exp(-3 * X).sum()
PROBLEM = Problem(RESPONSE, 100 + 50 * EDGES, REFERENCE)


def bump(centre, width=0.03):
    return np.exp(-0.5 * ((X - centre) / width) ** 2)


def toys_of(factor, events, count):
    truth = events * REFERENCE * np.exp(0.3 * X) * factor
    return truth, np.random.default_rng(0).poisson(RESPONSE @ truth, (count, 40))


@pytest.mark.parametrize(
    ("factor", "events", "expected"),
    [
        (1 + 0.3 * bump(0.4), 1e5, {"peak": 120}),
        (1 - 0.4 * bump(0.6), 1e5, {"dip": 130}),
        (1 + 0.2 * (X > 0.6), 1e6, {"step": 130}),
        (np.exp(1.5 * np.maximum(X - 0.5, 0)), 1e7, {"kink": 125}),
        ((1 + 0.3 * bump(0.3)) * (1 + 0.3 * (X > 0.7)), 1e6, {"peak": 115, "step": 135}),
    ],
    ids=["peak", "dip", "step", "kink", "two"],
)
def test_a_clear_structure_is_named_and_halves_the_error(factor, events, expected):
    truth, toys = toys_of(factor, events, 20)
    named = 0
    for result in (unfold(PROBLEM, toy) for toy in toys[:10]):
        places = {f.kind: (f.low[0] + f.high[0]) / 2 for f in result.features}
        named += places == pytest.approx(expected, abs=1.3)
        assert all(str(feature) in result.warnings for feature in result.features)
    assert named >= 8
    local, smooth = (
        ((unfold_many(PROBLEM, toys, method=LogGP(local_features=on)).values - truth) ** 2 / truth)
        for on in (True, False)
    )
    assert local.mean() < smooth.mean() / 2


@pytest.mark.parametrize("events", [300, 1e5, 1e8])
@pytest.mark.parametrize("wiggle", [0, 0.1])
def test_smooth_spectra_seldom_raise_an_alarm(events, wiggle):
    _, toys = toys_of(np.exp(wiggle * np.sin(7 * X)), events, 30)
    assert sum(bool(unfold(PROBLEM, toy).features) for toy in toys) <= 1


def test_the_significance_is_that_of_a_plain_fit_with_the_true_form():
    truth, _ = toys_of(1 + 0.3 * bump(0.4, 0.035), 1e5, 0)
    expected = RESPONSE @ truth
    design = RESPONSE @ (truth * np.array([np.log1p(0.3 * bump(0.4, 0.035)), X**0, X])).T
    plain = np.linalg.inv(design.T / expected @ design)[0, 0] ** -0.5
    (feature,) = unfold(PROBLEM, expected.round()).features
    assert feature.significance == pytest.approx(plain, rel=0.15)


def test_a_toy_does_not_depend_on_the_others_in_its_batch():
    toys = np.vstack([toys_of(factor, 1e5, 2)[1] for factor in (1, 1 + 0.4 * bump(0.4))])
    alone = [unfold(PROBLEM, toy).values for toy in toys]
    np.testing.assert_allclose(unfold_many(PROBLEM, toys).values, alone, rtol=1e-6)


def test_a_spot_on_two_axes_is_located():
    edges = np.linspace(0, 1, 13)
    x, y = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2, indexing="ij")
    reference = 2000 * np.exp(-x - y)
    truth = reference * (1 + 0.6 * np.exp(-0.5 * ((x - 0.3) ** 2 + (y - 0.65) ** 2) / 0.08**2))
    response = np.kron(*[smearing(edges, edges, 0.05)] * 2)
    data = np.random.default_rng(0).poisson(response @ truth.ravel())
    (feature,) = unfold(Problem(response, [edges, edges], reference), data).features
    assert feature.kind == "peak"
    np.testing.assert_allclose(np.add(feature.low, feature.high) / 2, [0.3, 0.65], atol=0.07)
