"""Problems that several tests share."""

import json
from pathlib import Path
from types import SimpleNamespace

import hist
import numpy as np
from scipy.special import ndtr

import gpunfold

CHECKOUT = Path(__file__).parents[1]
DATA = CHECKOUT / "tests" / "data"


def reference_case(name):
    stored = json.loads((DATA / "reference" / f"{name}.json").read_text())
    arrays = stored["inputs"] | {key: stored[key] for key in ("values", "covariance")}
    return SimpleNamespace(
        **{k: np.array(v) for k, v in arrays.items()}, settings=stored["settings"]
    )


def benchmark_case(name):
    with np.load(CHECKOUT / "benchmarks" / "data" / f"{name}.npz") as file:
        case = SimpleNamespace(**file)
    case.problem = gpunfold.Problem(case.response, case.truth_edges, case.reference)
    return case


def wide_case(name, fine=False):
    with np.load(CHECKOUT / "benchmarks" / "data" / "wide" / f"{name}.npz") as file:
        case = SimpleNamespace(**file)
    migration, generated, edges = (
        (case.fine_migration, case.fine_mc_truth, case.fine_edges)
        if fine
        else (case.migration, case.mc_truth, case.truth_edges)
    )
    case.problem = gpunfold.problem_from_simulation(
        analytic(migration, case.reco_edges, edges),
        analytic(generated, edges),
        truth_axis="y",
        truth_edges=case.truth_edges,
    )
    return case


def analytic(values, *edges, flow=False):
    return histogram(values, *edges, variances=0 * values, flow=flow)


def smearing(edges, reco_edges, sigma, efficiency=0.9):
    centres = (edges[1:] + edges[:-1]) / 2
    return efficiency * np.diff(ndtr((reco_edges[:, None] - centres) / sigma), axis=0)


def simple_case(bins=8, reco_bins=12, events=20_000, sigma=0.07, seed=0):
    """A falling spectrum with a shoulder, whose reference is tilted."""
    edges, reco_edges = np.linspace(0, 1, bins + 1), np.linspace(0, 1, reco_bins + 1)
    x = (edges[1:] + edges[:-1]) / 2
    truth = np.exp(-2 * x) + 0.3 * np.exp(-0.5 * ((x - 0.6) / 0.2) ** 2)
    truth *= events / truth.sum()
    response, reference = smearing(edges, reco_edges, sigma), truth * np.exp(0.3 * (x - 0.5))
    rng = np.random.default_rng(seed)
    return SimpleNamespace(
        x=x,
        edges=edges,
        reco_edges=reco_edges,
        truth=truth,
        response=response,
        reference=reference,
        problem=gpunfold.Problem(response, edges, reference),
        data=rng.poisson(response @ truth).astype(float),
        rng=rng,
    )


def histogram(values, *edges, variances=None, flow=False):
    """With `flow`, the values include under- and overflow."""
    made = hist.Hist(*map(hist.axis.Variable, edges), storage=hist.storage.Weight())
    view = made.view(flow=flow)
    view.value, view.variance = values, values if variances is None else variances
    return made


def simulated_problem(case, size, rng, **options):
    """From a finite simulation with `size` times the reference's events."""
    matched = rng.poisson(size * case.response * case.reference)
    missed = rng.poisson(size * (1 - case.response.sum(axis=0)) * case.reference)
    return gpunfold.problem_from_simulation(
        histogram(matched, case.reco_edges, case.edges),
        histogram(matched.sum(axis=0) + missed, case.edges),
        truth_axis="y",
        **options,
    )


def assert_within_errors(result, values, covariance, tolerance):
    sigma = np.sqrt(np.diag(covariance))
    assert np.abs((result.values - values) / sigma).max() < tolerance
    assert np.abs((result.covariance - covariance) / np.outer(sigma, sigma)).max() < tolerance
