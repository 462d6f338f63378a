"""gpunfold bins."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from running import toy_analysis, unfolded, write_config, write_matrix, write_table

from gpunfold.cli.main import main

pytestmark = pytest.mark.usefixtures("here")


def proposal(capsys, *options):
    assert main(["bins", "config.yaml", *map(str, options)]) == 0
    return yaml.safe_load(capsys.readouterr().out)["binning"]


def events(count, seed=0):
    rng = np.random.default_rng(seed)
    pt, y = 80 + rng.exponential(60, count), rng.uniform(0, 2, count)
    measured = {"pt": pt * rng.normal(1, 0.06, count), "y": y + rng.normal(0, 0.05, count)}
    return pd.DataFrame({"PT": pt, "Y": y, **measured})


@pytest.mark.parametrize("axes", [["pt"], ["y", "pt"]])
@pytest.mark.parametrize(("precision", "purity"), [(0.05, 0.5), (0.2, 0.7)])
def test_the_proposed_bins_have_the_precision_and_purity_in_other_events(
    axes, precision, purity, capsys
):
    events(300_000).to_parquet("mc.parquet")
    ranges = [{"bins": 2, "range": {"pt": [100, 500], "y": [0, 2]}[name]} for name in axes]
    simulation = {"source": "mc.parquet", "truth": [name.upper() for name in axes], "reco": axes}
    inputs = {"data": {"source": "blinded.parquet", "reco": axes}, "mc_events": simulation}
    write_config(a={"inputs": inputs, "binning": {"truth": ranges, "reco": ranges}})
    other = events(300_000, seed=1)
    seen = np.histogramdd(other[axes].to_numpy(), range=[own["range"] for own in ranges])[0].sum()
    sides = proposal(capsys, "--precision", precision, "--purity", purity, "--events", seen / 10)
    edges, reco = ([own["edges"] for own in np.atleast_1d(side)] for side in sides.values())
    pairs = np.histogramdd(other[axes + simulation["truth"]].to_numpy(), edges * 2)[0]
    found = np.histogramdd(other[axes].to_numpy(), edges)[0].ravel()
    pairs = pairs.reshape(len(found), -1)
    assert (np.diag(pairs) / found).min() > purity - 0.03
    data = np.histogramdd(other[axes].to_numpy(), reco)[0].reshape(-1, 1) / 10
    signal = np.histogramdd(other[axes + simulation["truth"]].to_numpy(), reco + edges)[0] / 10
    weighted = signal.reshape(len(data), -1) / np.sqrt(np.maximum(data, 1e-9))
    errors = np.sqrt(np.diag(np.linalg.inv(weighted.T @ weighted)))
    assert errors.max() < 1.06 * precision
    # Nor are they needlessly wide.
    assert np.median(np.maximum(errors / precision, purity * found / np.diag(pairs))) > 0.8


def test_histograms_give_their_own_edges_whatever_the_data_hold(capsys):
    sample, edges = events(200_000), np.linspace(100, 500, 41)
    migration = np.histogram2d(sample.pt, sample.PT, [edges, edges])[0]
    inputs = {
        "data": "data.csv",
        "migration": write_matrix("m.csv", migration),
        "mc_truth": write_table("t.csv", np.histogram(sample.PT, edges)[0], edges=edges),
    }
    write_config(a={"inputs": inputs})
    found = []
    for data in (np.zeros(40), migration.sum(axis=1)):
        write_table("data.csv", data, edges=edges)
        found.append(proposal(capsys, "--precision", 0.03))
    assert found[0] == found[1]
    result = unfolded(inputs, binning=found[0])
    assert (result.uncertainties["data_statistics"] / result.values).max() < 0.0305
    assert len(result.values) > 5
    Path("data.csv").unlink()
    assert len(proposal(capsys, "--precision", 0.1)["truth"]["edges"]) > len(result.values) + 1


@pytest.mark.parametrize("count", [5, 20, 50])
def test_one_bin_of_few_events_has_the_error_of_a_count(count, capsys):
    events(20_000).to_parquet("mc.parquet")
    simulation, whole = {"source": "mc.parquet", "truth": "Y", "reco": "y"}, {"edges": [-1, 3]}
    inputs = {"data": {"source": "blinded.parquet", "reco": "y"}, "mc_events": simulation}
    write_config(a={"inputs": inputs, "binning": {"truth": whole, "reco": whole}})
    options = ["--events", str(count), "--precision", str(1.1 / count**0.5)]
    assert main(["bins", "config.yaml", *options]) == 0
    text = capsys.readouterr().out
    assert f"{count**-0.5:.1%}" in text
    assert "Not even" not in text


def test_what_cannot_be_had_is_said(capsys):
    write_config(a=toy_analysis())
    assert main(["bins", "config.yaml", "--precision", "0.001"]) == 0
    assert "Not even a single bin" in capsys.readouterr().out
    assert main(["bins", "config.yaml", "--precision", "5"]) == 1
    assert "fractions below 1" in capsys.readouterr().err
