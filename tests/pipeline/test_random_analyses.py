"""What must hold for every analysis. Set GPUNFOLD_SEEDS=START:STOP for a longer hunt."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import uhi.io.json
from random_analyses import BACKGROUND_ERROR, LUMINOSITY_ERROR, NAMES, SHIFT, Analysis
from running import command, write_config

import gpunfold

SEEDS = range(*map(int, os.environ.get("GPUNFOLD_SEEDS", "0:8").split(":")))


def assert_same(result, other, order=lambda values: values):
    """To a twentieth of an error, which allows for the tolerances of the fits."""
    np.testing.assert_allclose((order(other.values) - result.values) / result.errors, 0, atol=0.05)
    np.testing.assert_allclose(order(other.errors), result.errors, rtol=0.05)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_result_is_sane_and_warns_if_it_is_far_off(seed):
    analysis = Analysis.drawn(seed)
    problem, data, truth = analysis.problem(), analysis.data(), analysis.truth()
    result = gpunfold.unfold(problem, data, method=analysis.method)
    assert result.converged
    assert np.isfinite(result.covariance).all()
    assert np.linalg.eigvalsh(result.covariance / np.outer(*[result.errors] * 2)).min() > -1e-6
    # No bin is known much better than the total, nor far worse than its own count and a third.
    filled = truth > 30
    assert (result.errors / truth)[filled].min() > 0.3 / np.sqrt(truth.sum())
    assert (result.errors < 10 * np.sqrt(truth) + truth / 3)[filled].all()

    checks = gpunfold.validate(problem, data, method=analysis.method, toys=0)
    assert np.abs(checks.own_sample_closure["pulls"]).max() < 1
    if np.abs((result.values - truth) / result.errors)[filled].max() > 4.5:
        findings = (
            *result.findings,
            *gpunfold.validate(problem, data, method=analysis.method, toys=100).findings,
        )
        assert any(found.severity != "note" for found in findings)


@pytest.mark.parametrize("seed", SEEDS)
def test_units_and_orders_do_not_matter(seed):
    analysis = Analysis.drawn(seed)
    result = analysis.result()
    assert_same(result, analysis.restated(unit=1024.0, weight_unit=2.0**-12).result())
    orders = {"channels": analysis.channels[::-1], "systematics": analysis.systematics[::-1]}
    reordered = analysis.restated(swapped=True, **orders)
    assert_same(result, reordered.result(), reordered.in_plain_order)


def event_table(analysis, kind, channel):
    events = analysis.sample(kind, channel)
    columns = {key: events[key] for key in ("found", "fiducial", "w")}
    for level in ("truth", "reco"):
        columns |= {f"{level}_{n}": row for n, row in zip(NAMES, events[level], strict=False)}
    table = pd.DataFrame(columns)
    return table.assign(up=table.reco_a + SHIFT, down=table.reco_a - SHIFT)


def written(table, name, parts):
    """Write the table in several files, and return the pattern that matches them."""
    for part in range(parts):
        table[part::parts].to_parquet(f"{name}_{parts}_{part}.parquet")
    return f"{name}_{parts}_*.parquet"


def binning(analysis):
    levels = {"truth": analysis.edges(), "reco": analysis.edges(2)}
    return {level: [{"edges": e.tolist()} for e in axes] for level, axes in levels.items()}


def sections(analysis, inputs, sides):
    sources = {"lumi": {"normalisation": LUMINOSITY_ERROR}, "scale": sides}
    return {
        **({"channels": inputs} if len(inputs) > 1 else {"inputs": inputs["e"]}),
        "binning": binning(analysis),
        "systematics": {name: sources[name] for name in analysis.systematics},
        "treatment": "marginalise" if analysis.marginalise else "refit",
        "method": analysis.method,
    }


def from_events(analysis, parts):
    truth, reco = (
        [f"{level}_{n}" for n in NAMES[: len(analysis.n_bins)]] for level in ("truth", "reco")
    )
    inputs = {}
    for channel in analysis.channels:
        kinds = ("mc", "data", "background", "background_mc")
        mc, signal, other, template = (event_table(analysis, kind, channel) for kind in kinds)
        data = pd.concat([signal, other][: 1 + analysis.background])
        selected = {"reco": reco, "where": "found"}
        inputs[channel] = {
            "data": {"source": written(data, f"data_{channel}", parts), **selected},
            "mc_events": {
                "source": written(mc, f"mc_{channel}", parts),
                "truth": truth,
                "reco": reco,
                "passed_reco": "found",
                "passed_truth": "fiducial",
                "weight": "w",
            },
        }
        if analysis.background:
            source = written(template, f"other_{channel}", parts)
            entry = {"source": source, "weight": "w", "uncertainty": BACKGROUND_ERROR, **selected}
            inputs[channel]["backgrounds"] = {"other": entry}
    sides = {side: {"mc_events": {"reco": [side, *reco[1:]]}} for side in ("up", "down")}
    return sections(analysis, inputs, sides)


def from_histograms(analysis):
    def saved(name, histogram):
        Path(f"{name}.json").write_text(json.dumps(histogram, default=uhi.io.json.default))
        return f"{name}.json"

    def simulation(channel, shift, label):
        histograms = analysis.histograms(channel, shift).items()
        inputs = {key: saved(f"{label}_{key}_{channel}", each) for key, each in histograms}
        return inputs | {"migration": {"source": inputs["migration"], "truth_axis": "y"}}

    inputs, data = {}, analysis.data()
    for channel in analysis.channels:
        own = data[channel] if len(analysis.channels) > 1 else data
        inputs[channel] = simulation(channel, 0, "nominal") | {
            "data": saved(f"data_{channel}", own)
        }
        if analysis.background:
            source = saved(f"other_{channel}", analysis.reco_of("background_mc", channel))
            entry = {"source": source, "uncertainty": BACKGROUND_ERROR}
            inputs[channel]["backgrounds"] = {"other": entry}
    sides = {}
    for side, shift in (("up", SHIFT), ("down", -SHIFT)):
        varied = {channel: simulation(channel, shift, side) for channel in analysis.channels}
        sides[side] = {"channels": varied} if len(varied) > 1 else varied["e"]
    return sections(analysis, inputs, sides)


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("seed", SEEDS[4::12])
@pytest.mark.slow
def test_the_pipeline_gives_the_librarys_result_however_its_inputs_are_split(seed):
    analysis = Analysis.drawn(seed)
    analyses = {
        "binned": from_histograms(analysis),
        "whole": from_events(analysis, 1),
        "split": from_events(analysis, 3),
    }
    write_config(**analyses)
    command("run", "config.yaml", *(f"results/{name}/unfolded.npz" for name in analyses))
    binned, whole, split = (gpunfold.load(f"results/{name}") for name in analyses)
    assert_same(analysis.result(), binned)
    assert_same(whole, split)
    # Events give a finer response than the histograms, so these two agree only within errors.
    assert np.abs((whole.values - binned.values) / binned.errors).max() < 1.5
