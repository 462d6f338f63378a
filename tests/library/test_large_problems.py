"""The shortcuts for many bins give what the plain algebra gives."""

import sys

import numpy as np
import pytest
from problems import histogram, smearing

import gpunfold
from gpunfold.histograms.binning import Binning
from gpunfold.kernels.registry import KERNELS
from gpunfold.system.banded import Banded


def with_large(monkeypatch, rows):
    for module in list(sys.modules.values()):
        if module.__name__.startswith("gpunfold.") and "LARGE" in vars(module):
            monkeypatch.setattr(module, "LARGE", rows)


@pytest.mark.parametrize("kind", ["smooth", "ripples", "peak", "simulated", "few reco bins"])
def test_a_fit_at_reduced_rank_is_the_full_one(kind, monkeypatch):
    rng, edges = np.random.default_rng(0), [np.linspace(0, 1, 19), np.linspace(0, 1, 13)]
    reco = [np.linspace(0, 1, 13 if kind == "few reco bins" else 25), edges[1]]
    x, y = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges), indexing="ij")
    reference = 3000 * np.exp(-3 * x - y)
    change = {
        "ripples": 0.4 * np.sin(25 * x) * np.cos(18 * y),
        "peak": 0.5 * np.exp(-(((x - 0.4) / 0.05) ** 2)),
    }
    truth = reference * np.exp(0.4 * x * y + change.get(kind, 0))
    response = np.kron(
        *(smearing(own, other, 0.03) for own, other in zip(edges, reco, strict=True))
    )
    problem = gpunfold.Problem(response, edges, reference)
    if kind == "simulated":
        matched = rng.poisson(5 * response * reference.ravel()).reshape(24, 12, 18, 12)
        generated = histogram(matched.sum(axis=(0, 1)) + rng.poisson(reference), *edges)
        migration = histogram(matched, *reco, *edges)
        problem = gpunfold.problem_from_simulation(migration, generated, truth_axis="y")
    data = rng.poisson(response @ truth.ravel())
    full = gpunfold.unfold(problem, data)
    with_large(monkeypatch, 100)
    reduced = gpunfold.unfold(problem, data)
    assert 0 < np.abs((reduced.values - full.values) / full.errors).max() < 0.02
    for name in ("data_statistics", "total"):
        np.testing.assert_allclose(reduced.uncertainties[name], full.uncertainties[name], rtol=0.01)
    assert [f.kind for f in reduced.features] == [f.kind for f in full.features]


def test_banded_products_keep_a_faint_tail_that_a_steep_spectrum_fills():
    rng, edges = np.random.default_rng(0), np.linspace(0, 1, 301)
    response, shape = smearing(edges, np.linspace(0, 1, 451), 0.01), np.exp(-60 * edges[1:])
    response[-1, 0] = 1e-25
    banded, weights = Banded(response, shape), rng.random((2, 450))
    right = shape[:, None] * rng.random((2, 300, 3))
    np.testing.assert_allclose(banded.times(right), response @ right, rtol=1e-12)
    np.testing.assert_allclose(
        banded.gram(weights), response.T * weights[:, None] @ response, atol=1e-13
    )


@pytest.mark.parametrize("left_out", [0, 7])
def test_a_kernel_on_a_grid_is_that_of_its_points(left_out, monkeypatch):
    grid = Binning.grid([np.geomspace(1, 9, 6), np.arange(5.0), np.arange(4.0)])
    points, lengths = grid.unit_positions()[left_out:], np.array([0.3, 1, 0.1])
    plain = KERNELS["matern52"](points, lengths)
    with_large(monkeypatch, 10)
    np.testing.assert_allclose(KERNELS["matern52"](points, lengths), plain, atol=1e-12)
