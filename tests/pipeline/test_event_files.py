"""Event lists of several files, each filled by a job of its own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import command, read_json, reran, write_config

from gpunfold.config.load import load_config
from gpunfold.formats.events import filling
from gpunfold.pipeline.planning.plan import Plan
from gpunfold.reading.analysis import read_experiment, read_variations
from gpunfold.reading.file_sums import filled
from gpunfold.storage.artefacts import load_artefact

pytestmark = pytest.mark.usefixtures("here")
EDGES = {"edges": [0, 0.2, 0.5, 1]}


def write_events(name, count, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    truth = rng.random(count) + shift
    columns = {"t": truth, "r": rng.normal(truth, 0.05), "w": rng.uniform(0.5, 1.5, count)}
    pd.DataFrame(columns | {"up": 1 + 0.1 * truth}).to_parquet(name)


def configured():
    """One file has no events, and one has none in range."""
    for number, (count, shift) in enumerate([(500, 9), (3000, 0), (0, 0), (5000, 0)]):
        write_events(f"mc_{number}.parquet", count, number, shift)
    for number in range(2):
        write_events(f"data_{number}.parquet", 400, 10 + number)
    inputs = {
        "data": {"source": "data_*.parquet", "reco": "r"},
        "mc_events": {"source": "mc_*.parquet", "truth": "t", "reco": "r", "weight": "w"},
    }
    analysis = {"inputs": inputs, "binning": {"truth": EDGES, "reco": EDGES}, "method": "iterative"}
    varied = {"trigger": {"up": {"mc_events": {"reco_weight": "up"}}}}
    return write_config(a=analysis | {"systematics": varied, "validation": {"toys": 0}})


def test_stored_sums_replace_the_reading_and_change_no_digit(monkeypatch):
    project = load_config(configured())
    study, stored = project.studies["a"], {}
    setup, binning, flow = study.analysis.setup, study.analysis.binning, study.analysis.flow

    def read(**options):
        nominal = read_experiment(setup, binning, flow, **options)
        (varied,) = read_variations(setup, study.variations, binning, flow, **options).values()
        return nominal.data, nominal.measurement.response_matrix, varied.measurement.response_matrix

    alone = read()
    for job in Plan(project).jobs.values():
        if job.stage == "fill":
            file = job.settings["file"]
            stored[file] = stored.get(file, {}) | filled(file, job.settings["requests"])
    partly = read(stored=lambda file: stored[file] if "1" in file else {})
    monkeypatch.setattr(filling, "read_chunks", None)
    for other in (partly, read(stored=stored.get)):
        for first, second in zip(alone, other, strict=True):
            np.testing.assert_array_equal(first, second)
    table = pd.concat(map(pd.read_parquet, Path().glob("mc_*")))
    pairs = np.histogram2d(table.r, table.t, [EDGES["edges"]] * 2, weights=table.w)[0]
    generated = np.histogram(table.t, EDGES["edges"], weights=table.w)[0]
    np.testing.assert_allclose(alone[1][:, :3], pairs / generated, rtol=1e-12)


def test_a_changed_file_reruns_only_its_own_fills():
    def fills():
        jobs = reran("run", "config.yaml", "results/a/unfolded.csv")
        return sorted(job.split("/")[-1].split("-")[0] for job in jobs if job.endswith(":fill"))

    configured()
    assert len(fills()) == 2 + 4 + 4
    before = load_artefact(Path("results/a/response.npz"))["response"]
    write_events("mc_1.parquet", 3000, 20)
    write_events("mc_4.parquet", 100, 21)
    Path("mc_0.parquet").unlink()
    assert fills() == ["mc_1", "mc_1", "mc_4", "mc_4"]
    assert not np.array_equal(before, load_artefact(Path("results/a/response.npz"))["response"])
    assert not list(Path("results/a/files").glob("mc_0*"))
    files = read_json("results/a/summary.json")["provenance"]["files"]
    assert {file["path"] for file in files} == {path.name for path in Path().glob("*.parquet")}
    pd.DataFrame({"t": [0.5]}).to_parquet("mc_4.parquet")
    assert "mc_4.parquet" in command("run", "config.yaml", succeeds=False)
