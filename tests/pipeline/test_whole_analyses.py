"""Channels, families, universes and derived quantities, from files."""

import shutil
from pathlib import Path

import analyses
import awkward as ak
import numpy as np
import pandas as pd
import pytest
from problems import histogram, smearing
from running import command, read_json, reran, write_matrix, write_root, write_table

import gpunfold
from gpunfold.cli.main import main
from gpunfold.formats.events import filling
from gpunfold.formats.files.yaml_text import dump_yaml

pytestmark = pytest.mark.usefixtures("here")
EDGES = [0, 1, 2, 3]


def write(**config):
    Path("config.yaml").write_text(dump_yaml(config), encoding="utf-8")


def write_channels(events):
    """The files of `analyses.problem`, and its config."""
    models = {"": {}} | {
        f"_{n}_{d}": {n: s} for n in ("scale", "slope") for d, s in (("up", 1), ("down", -1))
    }
    for suffix, moved in models.items():
        model = analyses.expectations(events, **moved)
        for name, response in model.responses.items():
            write_matrix(f"{name}{suffix}.csv", response)
        for name, own in model.backgrounds.items():
            np.savez(f"{name}{suffix}.npz", **own)
    data = analyses.drawn(np.random.default_rng(0), events)
    for name, counts in data.items():
        write_table(f"{name}_data.csv", counts, edges=analyses.RECO[name])
    write_table(
        "truth.csv", analyses.truth(events) * np.exp(0.3 * analyses.X), edges=analyses.EDGES
    )
    backgrounds = {
        "top": {"source": "{channel}.npz:top", "uncertainty": "free"},
        "qcd": {"source": "{channel}.npz:qcd", "uncertainty": 0.3},
    }
    control = {"data": "{channel}_data.csv", "backgrounds": backgrounds}
    signal = control | {"response": {"source": "{channel}.csv", "truth_axis": "columns"}}
    shape = {
        side: {
            "response": {"source": f"{{channel}}_{{each}}_{side}.csv", "truth_axis": "columns"},
            "backgrounds": {"top": f"{{channel}}_{{each}}_{side}.npz:top"},
        }
        for side in ("up", "down")
    }
    return data, {
        "channels": {"ee": signal, "mumu": signal | {"mc_truth": "truth.csv"}, "emu": control},
        "systematics": {
            "shape": {"each": ["scale", "slope"], **shape},
            "electron": {"normalisation": {"up": 0.08, "down": -0.04}, "channels": "ee"},
            "lumi": {"normalisation": 0.03, "applies_to": ["signal", "qcd"]},
        },
        "interpolation": "histfactory",
        "validation": {"toys": 0},
    }


@pytest.mark.slow
def test_channels_give_the_librarys_results_in_a_sweep_and_an_archive(capsys):
    data, analysis = write_channels(20_000)
    compare = [{"name": "maximum_likelihood", "profile": True}, "iterative"]
    sweep = {"treatment": ["refit", "marginalise"]}
    write(
        analyses={"z": analysis | {"compare": compare, "sweep": sweep, "ml_fit": {"profile": True}}}
    )
    command("run", "config.yaml")
    rows = pd.read_csv("results/z/sweep.csv")
    cases = [
        (f"results/z/{rows.folder[0]}", False, None),
        (f"results/z/{rows.folder[1]}", True, None),
        ("results/z/ml_fit.npz", False, gpunfold.MaximumLikelihood(profile=True)),
        (
            next(Path("results/z/compare").glob("maximum*")),
            False,
            gpunfold.MaximumLikelihood(profile=True),
        ),
    ]
    for path, marginalise, method in cases:
        problem = analyses.problem(20_000, "histfactory", marginalise)
        stored, expected = gpunfold.load(path), gpunfold.unfold(problem, data, method=method)
        np.testing.assert_allclose(stored.values, expected.values, rtol=1e-7)
        np.testing.assert_allclose(stored.covariance, expected.covariance, rtol=1e-4)
        np.testing.assert_allclose(
            stored.shifts["shape_scale"], expected.shifts["scale"], rtol=1e-4
        )
    truth = analyses.truth(20_000)
    assert stored.test(truth).chi2 == pytest.approx(expected.test(truth).chi2, rel=1e-5)
    assert "iterative cannot fit a background" in pd.read_csv("results/z/comparison.csv").reason[2]
    impacts, bins = pd.read_csv("results/z/impacts.csv"), pd.read_csv("results/z/channels.csv")
    np.testing.assert_allclose((impacts.iloc[:, 2:-1] ** 2).sum(axis=1), impacts.total**2)
    assert "shape" in impacts
    control, top = bins[bins.channel == "emu"], read_json("results/z/summary.json")["rates"]["top"]
    np.testing.assert_allclose(
        control["after:background:top"], top["value"] * control["before:background:top"]
    )
    assert {"ranking", "channel_2"} <= {path.stem for path in Path("results/z/plots").iterdir()}
    assert main(["archive", "config.yaml", "z.zip"]) == 0
    assert main(["verify", "z.zip"]) == 0
    analysis["systematics"]["lumi"]["group"] = "beam"
    write(analyses={"z": analysis | {"sweep": sweep}})
    assert reran("run", "config.yaml", "results/z/unfolded.csv") == {"z:combine"}


def test_universes_from_tables_arrays_and_histograms_are_the_same(monkeypatch):
    edges, count = np.linspace(0, 1, 4), 260
    shifts = np.random.default_rng(1).normal(0.004, 0.01, count)
    responses = np.array([smearing(edges + shift, edges, 0.1) for shift in (0, *shifts)])
    data = (responses[0] @ [3000, 2000, 1000]).round()
    for number, response in enumerate(responses[1:]):
        write_matrix(f"flux_{number:03d}.csv", response)
    np.save("flux.npy", responses[1:])
    cube = histogram(np.moveaxis(responses[1:], 0, -1), edges, edges, range(count + 1), variances=0)
    write_root("flux.root", flux=cube)
    universes = {
        "tables": {"source": "flux_{each:03d}.csv", "truth_axis": "columns"},
        "array": {"source": "flux.npy", "index": "{each}", "truth_axis": "columns"},
        "root": {"source": "flux.root:flux", "index": "{each}", "truth_axis": "y"},
    }
    defaults = {
        "inputs": {
            "data": write_table("data.csv", data, edges=edges),
            "response": write_matrix("nominal.csv", responses[0]),
        },
        "binning": {"truth": {"bins": 3, "range": [0, 1]}},
        "method": "maximum_likelihood",
        "systematics": {"flux": {"each": {"range": count}, "centre": "mean"}},
        "validation": {"toys": 0},
    }
    own = {
        name: {"systematics": {"flux": {"universe": {"response": u}}}}
        for name, u in universes.items()
    }
    write(defaults=defaults, analyses=own, derived={"r": {"ratio": ["tables", "root"]}})
    command("run", "config.yaml", "results/array/unfolded.csv", "results/r/published.csv")
    expected = np.cov(np.linalg.solve(responses[1:], data).T, bias=True)
    for name in universes:
        np.testing.assert_allclose(
            gpunfold.load(f"results/{name}").covariances["flux"], expected, rtol=1e-7
        )
    np.testing.assert_allclose(pd.read_csv("results/r/published.csv").error, 0, atol=1e-6)


def sample(rng, count):
    x = rng.uniform(0, 3, count)
    y = np.clip(x + rng.normal(0, 0.5, count), 0, 2.999)
    return {
        "x_true": x,
        "y_true": y,
        "x": x + rng.normal(0, 0.2, count),
        "y": y + rng.normal(0, 0.2, count),
        "found": rng.random(count) < 0.7,
    }


def observable(name):
    return {
        "inputs": {
            "data": {"source": "data.parquet", "reco": name, "passed_reco": "found"},
            "mc_events": {
                "source": "mc.parquet",
                "truth": f"{name}_true",
                "reco": name,
                "passed_reco": "found",
            },
        },
        "binning": {"truth": {"edges": EDGES}, "reco": {"edges": EDGES}},
        "method": "maximum_likelihood",
        "validation": {"toys": 0},
    }


def inverted(data, simulation, name):
    found = simulation["found"]
    cells = np.histogram2d(simulation[name][found], simulation[f"{name}_true"][found], [EDGES] * 2)[
        0
    ]
    response = cells / np.histogram(simulation[f"{name}_true"], EDGES)[0]
    return np.linalg.solve(response, np.histogram(data[name][data["found"]], EDGES)[0])


@pytest.mark.slow
def test_observables_of_the_same_events_have_the_correlations_of_toys():
    rng = np.random.default_rng(2)
    data, simulation = sample(rng, 6000), sample(rng, 9000)
    for name, columns in (("data", data), ("mc", simulation)):
        pd.DataFrame(columns).to_parquet(f"{name}.parquet")
    derived = {
        "r": {"ratio": ["x", "y"]},
        "apart": {"ratio": ["x", "y"], "shared_events": False},
        "a": {"asymmetry": ["x", "y"]},
        "both": {"joint": ["x", "a"]},
    }
    write(analyses={name: observable(name) for name in "xy"}, derived=derived)
    command("run", "config.yaml")
    toys = {
        "data_statistics": [(sample(rng, rng.poisson(6000)), simulation) for _ in range(500)],
        "mc_statistics": [(data, sample(rng, 9000)) for _ in range(500)],
    }
    found, apart = (pd.read_csv(f"results/{name}/uncertainties.csv") for name in ("r", "apart"))
    for source, pairs in toys.items():
        scatter = np.std([inverted(*pair, "x") / inverted(*pair, "y") for pair in pairs], axis=0)
        np.testing.assert_allclose(found[source], scatter, rtol=0.11)
        assert (apart[source] > 1.1 * found[source]).all()
    both, ratio = (
        pd.read_csv("results/both/published.csv"),
        pd.read_csv("results/r/published.csv").value,
    )
    np.testing.assert_allclose(both.value[both.result == "a"], (ratio - 1) / (ratio + 1))
    assert 'id="derived-4"' in Path("results/report.html").read_text(encoding="utf-8")
    assert main(["archive", "config.yaml", "all.zip", "--max-event-mb", "0"]) == 0
    assert main(["verify", "all.zip"]) == 0


@pytest.mark.slow
def test_a_vector_of_weights_is_read_once_and_survives_in_an_archive(monkeypatch):
    rng = np.random.default_rng(3)
    data, simulation = sample(rng, 4000), sample(rng, 20_000)
    weights = np.exp(np.outer(simulation["x"] - 1, rng.normal(0, 0.05, 12)))
    replicas = rng.poisson(1, (4000, 30))
    ak.to_parquet(ak.Array(data | {"boot": replicas}), "data.parquet")
    ak.to_parquet(ak.Array(simulation | {"flux": ak.from_regular(weights)}), "mc.parquet")
    systematics = {
        "flux": {
            "each": {"range": 12},
            "flux": "reference",
            "universe": {"mc_events": {"weight": "flux[{each}]"}},
        },
        "replicas": {
            "each": {"range": 30},
            "bootstrap": True,
            "universe": {"data": {"weight": "boot[{each}]"}},
        },
    }
    write(analyses={"x": observable("x") | {"systematics": systematics}})
    passes, read = [], filling.read_chunks
    monkeypatch.setattr(
        filling,
        "read_chunks",
        lambda source, sets: passes.append(source.path.name) or read(source, sets),
    )
    assert main(["check", "config.yaml"]) == 0
    assert sorted(passes) == ["data.parquet", "mc.parquet"]
    command("run", "config.yaml")
    result, found = gpunfold.load("results/x"), simulation["found"]

    def unfolded(flux, copies):
        columns = simulation["x"][found], simulation["x_true"][found]
        response = (
            np.histogram2d(*columns, [EDGES] * 2, weights=flux[found])[0]
            / np.histogram(simulation["x_true"], EDGES)[0]
        )
        return np.linalg.solve(
            response, np.histogram(data["x"], EDGES, weights=copies * data["found"])[0]
        )

    changes = np.array([unfolded(flux, 1) for flux in weights.T]) - result.values
    np.testing.assert_allclose(result.covariances["flux"], changes.T @ changes / 12, rtol=1e-6)
    replicated = np.array([unfolded(np.ones(20_000), copies) for copies in replicas.T])
    np.testing.assert_allclose(
        result.sampling_covariance, np.cov(replicated.T, bias=True), rtol=1e-6
    )
    assert "replicas" not in result.sources
    assert main(["archive", "config.yaml", "x.zip", "--max-event-mb", "0"]) == 0
    shutil.rmtree("results")
    assert main(["verify", "x.zip"]) == 0


def test_analyses_are_correlated_by_the_histograms_and_covariances_that_they_share():
    first, second = np.array([900.0, 400, 100, 64]), np.array([800.0, 500, 120, 50])
    root = np.random.default_rng(0).normal(0, 10, (8, 12))
    np.savetxt("covariance.csv", root @ root.T, delimiter=",")
    unit = write_matrix("unit.csv", np.eye(4))
    a, b = (
        {"data": write_table(f"{name}.csv", values), "response": unit}
        for name, values in (("a", first), ("b", second))
    )
    wide = {"truth": {"edges": [0, 2, 4]}, "reco": {"edges": [0, 2, 4]}}

    def block(inputs, rows):
        return {"inputs": inputs | {"data_covariance": {"source": "covariance.csv", "block": rows}}}

    write(
        defaults={
            "method": "maximum_likelihood",
            "validation": {"toys": 0},
            "binning": {"truth": {"bins": 4, "range": [0, 4]}},
        },
        analyses={
            "both": {"channels": {"a": a, "b": b}},
            "alone": {"inputs": a},
            "wide": {
                "inputs": a | {"response": write_matrix("two.csv", np.eye(2))},
                "binning": wide,
            },
            "upper": block(a, [0, 4]),
            "lower": block(b, [4, 8]),
        },
        derived={
            "part": {"joint": ["both", "alone", "wide"]},
            "blocks": {"joint": ["upper", "lower"]},
        },
    )
    command("run", "config.yaml", "results/part/covariance.csv", "results/blocks/covariance.csv")
    part, blocks = (
        np.loadtxt(f"results/{name}/covariance.csv", delimiter=",") for name in ("part", "blocks")
    )
    assert np.diag(part[:4, 4:8]) == pytest.approx(np.sqrt(first * (first + second) / 2) / 2)
    assert part[4:8, 8:] == pytest.approx(np.eye(2).repeat(2, axis=0) * first[:, None], abs=1e-3)
    assert blocks == pytest.approx(root @ root.T, rel=1e-4)
