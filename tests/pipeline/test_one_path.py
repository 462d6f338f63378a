"""The library and the pipeline give the same result, for every kind of source."""

import itertools

import numpy as np
import pandas as pd
import pytest
from problems import histogram, simple_case, smearing
from running import command, read_json, write_config, write_matrix, write_root, write_table

import gpunfold
from gpunfold import Background, Systematic

pytestmark = pytest.mark.usefixtures("here")
RECO_EDGES = np.linspace(0, 1, 10)
METHODS = {"log_gp": gpunfold.LogGP(), "linear_gp": gpunfold.LinearGP()}


def random_histograms(rng):
    """A simulation with feed-in and fakes, its variations, backgrounds and data."""
    edges = np.linspace(0, 1, rng.integers(5, 8))
    wide = np.concatenate([[-edges[1]], edges, [1 + edges[1]]])
    generated = rng.uniform(1e5, 1e6) * np.exp(-rng.uniform(1, 3) * wide[1:])
    sigma, tilt = rng.uniform(0.06, 0.12), np.exp(rng.normal(0, 0.2) * wide[1:] ** 2)

    def migration(shift=0.0, weights=1.0):
        cells = smearing(wide, RECO_EDGES - shift, sigma, 0.8) * generated * weights
        return np.pad(cells, [(1, 1), (0, 0)])

    reco, centres = 1.1 * migration().sum(axis=1), RECO_EDGES[1:]
    flat, peak = np.full(9, rng.uniform(20, 100)), 300 * np.exp(-50 * (centres - 0.5) ** 2)
    matrices = {
        "migration": migration(),
        "up": migration(0.004),
        "down": migration(-0.002),
        "small": 0.2 * migration(0.002),
        "reweighted": migration(0, tilt),
        "efficient": 1.03 * migration(),
    }
    truths = {"truth": generated, "small_truth": 0.2 * generated, "tilted": generated * tilt}
    recos = {"reco": reco, "efficient_reco": 1.03 * reco, "more_fakes": 1.02 * reco}
    return {
        **{name: histogram(m, RECO_EDGES, edges, flow=True) for name, m in matrices.items()},
        **{name: histogram(values, edges, flow=True) for name, values in truths.items()},
        **{name: histogram(values, RECO_EDGES, flow=True) for name, values in recos.items()},
        "flat": histogram(flat, RECO_EDGES, variances=0 * flat),
        "peak": histogram(peak, RECO_EDGES, variances=0.3 * peak),
        "moved": histogram(np.roll(peak, 1), RECO_EDGES, variances=0.3 * np.roll(peak, 1)),
        "data": histogram(rng.poisson(0.02 * reco[1:-1] + flat + 1.1 * peak), RECO_EDGES),
    }


NOMINAL = {"migration": "migration", "mc_truth": "truth", "mc_reco": "reco", "peak": "peak"}
VARIATIONS = {
    "scale": {"up": {"migration": "up"}, "down": {"migration": "down"}},
    "sample": {"down": {"migration": "small", "mc_truth": "small_truth"}},
    "generator": {"up": {"migration": "reweighted", "mc_truth": "tilted"}},
    "efficiency": {"up": {"migration": "efficient", "mc_reco": "efficient_reco"}},
    "fake_rate": {"up": {"mc_reco": "more_fakes"}},
    "shape": {"up": {"peak": "moved"}},
}


def as_config(file, objects):
    inputs = {key: f"{file}:{name}" for key, name in objects.items()}
    if "migration" in inputs:
        inputs["migration"] = {"source": inputs["migration"], "truth_axis": "y"}
    if "peak" in inputs:
        inputs["backgrounds"] = {"peak": {"source": inputs.pop("peak"), "uncertainty": 0.2}}
    return inputs


def analysis_of(file, method, treatment):
    inputs = as_config(file, NOMINAL | {"data": "data"})
    inputs["backgrounds"]["flat"] = f"{file}:flat"
    systematics = {
        name: {direction: as_config(file, objects) for direction, objects in sides.items()}
        for name, sides in VARIATIONS.items()
    }
    return {
        "inputs": inputs,
        "systematics": systematics | {"lumi": {"normalisation": 0.02}},
        "treatment": treatment,
        "method": method,
        "compare": ["iterative"],
        "validation": {"toys": 4, "seed": 3, "systematics": method == "linear_gp"},
    }


def problem_of(found, marginalise):
    def problem(objects, **options):
        parts = {key: found[name] for key, name in (NOMINAL | objects).items()}
        peak = Background(parts.pop("peak"), uncertainty=0.2, marginalise=marginalise)
        background = {"peak": peak, "flat": found["flat"]}
        return gpunfold.problem_from_simulation(
            **parts, truth_axis="y", background=background, **options
        )

    systematics = {
        name: Systematic(**{d: problem(o) for d, o in sides.items()}, marginalise=marginalise)
        for name, sides in VARIATIONS.items()
    }
    lumi = Systematic(normalisation=0.02, marginalise=marginalise)
    return problem({}, systematics=systematics | {"lumi": lumi})


def assert_same(stored, result):
    assert set(stored.sources) == set(result.sources)
    assert stored.nuisances.keys() == result.nuisances.keys()
    assert len(stored.warnings) == len(result.warnings)
    assert stored.goodness_of_fit.chi2 == pytest.approx(result.goodness_of_fit.chi2, rel=1e-3)
    tests = [each.test(result.values * 1.02).chi2 for each in (stored, result)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-3)
    tolerance = 1e-3 * result.errors.min()
    np.testing.assert_allclose(stored.values, result.values, atol=tolerance, rtol=0)
    for name, sizes in result.uncertainties.items():
        np.testing.assert_allclose(stored.uncertainties[name], sizes, atol=tolerance, err_msg=name)
        assert sizes.any() or name == "flat", f"{name} was dropped"


@pytest.mark.parametrize(
    ("seed", "method", "treatment"),
    [(i, *pair) for i, pair in enumerate(itertools.product(METHODS, ["refit", "marginalise"]))],
)
def test_library_and_pipeline_agree(seed, method, treatment):
    found = random_histograms(np.random.default_rng(seed))
    write_root("in.root", **found)
    analysis = analysis_of("in.root", method, treatment)
    write_config(a=analysis)
    command("run", "config.yaml", "results/a/comparison.csv", "results/a/validation.json")

    problem, data = problem_of(found, treatment == "marginalise"), found["data"]
    assert_same(gpunfold.load("results/a"), gpunfold.unfold(problem, data, method=METHODS[method]))
    compared = gpunfold.unfold(problem, data, method=gpunfold.Iterative())
    assert_same(gpunfold.load("results/a/compare/iterative"), compared)
    row = pd.read_csv("results/a/comparison.csv").iloc[1]
    assert row.relative_error == pytest.approx(np.median(compared.errors / compared.values))

    checks = gpunfold.validate(problem, data, method=METHODS[method], **analysis["validation"])
    stored = read_json("results/a/validation.json")
    assert [v["status"] for v in stored["verdicts"]] == [v.status for v in checks.verdicts]
    for name, study in checks.coverage.items():
        for figure in ("bias", "interval_width"):
            difference = stored["coverage"][name][figure] - study[figure]
            assert np.abs(difference / study["interval_width"]).max() < 1e-3


def test_a_variation_of_the_data_is_refitted_even_if_it_is_to_be_marginalised():
    found = random_histograms(np.random.default_rng(0))
    write_root("in.root", **found)
    inputs = as_config("in.root", NOMINAL | {"data": "data"})
    sides = {"up": {"data": {"scale": 1.1}}, "treatment": "marginalise"}
    write_config(a={"inputs": inputs, "systematics": {"s": sides}}, b={"inputs": inputs})
    command("run", "config.yaml", "results/a/unfolded.csv", "results/b/unfolded.csv")
    varied, plain = gpunfold.load("results/a"), gpunfold.load("results/b")
    np.testing.assert_array_equal(varied.values, plain.values)
    assert varied.shifts["s"].sum() / plain.values.sum() == pytest.approx(0.11, abs=0.015)
    assert "refitted, not marginalised" in " ".join(varied.warnings)


def test_library_and_pipeline_marginalise_a_varied_reference_alike():
    case = simple_case()
    other = case.reference * np.linspace(0.8, 1.2, 8)
    moved = case.response * np.linspace(0.97, 1.03, 12)[:, None]
    alone = {"reference": write_table("other.csv", other, edges=case.edges)}
    inputs = {
        "data": write_table("data.csv", case.data),
        "response": write_matrix("response.csv", case.response),
        "reference": write_table("reference.csv", case.reference, edges=case.edges),
    }
    sides = {"alone": alone, "with_scale": alone | {"response": write_matrix("moved.csv", moved)}}
    write_config(
        a={
            "inputs": inputs,
            "binning": {"truth": {"edges": case.edges.tolist()}},
            "systematics": {name: {"up": up} for name, up in sides.items()},
            "treatment": "marginalise",
        }
    )
    command("run", "config.yaml", "results/a/unfolded.csv")

    sources = {
        name: Systematic(up=gpunfold.Problem(response, case.edges, other), marginalise=True)
        for name, response in (("alone", case.response), ("with_scale", moved))
    }
    problem = gpunfold.Problem(case.response, case.edges, case.reference, systematics=sources)
    result = gpunfold.unfold(problem, case.data)
    stored = gpunfold.load("results/a")
    np.testing.assert_allclose(stored.values, result.values, rtol=1e-6)
    np.testing.assert_allclose(stored.errors, result.errors, rtol=1e-6)
    assert stored.warnings == result.warnings
    assert list(result.nuisances) == ["with_scale"]
    assert "alone up: It changes the data or the reference" in " ".join(result.warnings)


@pytest.mark.slow
def test_samples_and_smearing_matrices_survive_the_pipeline():
    found = random_histograms(np.random.default_rng(4))
    write_root("in.root", **found)
    analysis = analysis_of("in.root", {"name": "fully_bayesian", "prior": "flat"}, "refit")
    others = ["wiener_svd", "maximum_entropy"]
    write_config(a=analysis | {"compare": others, "validation": {"toys": 0}})
    command("run", "config.yaml", "results/a/comparison.csv")

    problem, data = problem_of(found, marginalise=False), found["data"]
    for name in others:
        stored, own = (
            gpunfold.load(f"results/a/compare/{name}"),
            gpunfold.unfold(problem, data, method=name),
        )
        assert_same(stored, own)
        np.testing.assert_allclose(stored.resolution, own.resolution, atol=1e-4)
    stored = gpunfold.load("results/a")
    own = gpunfold.unfold(problem, data, method=gpunfold.FullyBayesian(prior="flat"))
    assert stored.converged
    assert stored.nuisances.keys() == own.nuisances.keys()
    # Rounding differs between the two paths, so their chains are independent.
    assert np.abs((stored.values - own.values) / own.errors).max() < 0.15
    np.testing.assert_allclose(stored.errors, own.errors, rtol=0.1)
    ends = np.quantile(stored.samples, [0.158655, 0.841345], axis=0)
    np.testing.assert_allclose([stored.lower, stored.upper], ends, rtol=1e-4)
