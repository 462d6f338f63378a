"""`check` questions inputs that are possible, but most likely a mistake."""

import numpy as np
import pandas as pd
import pytest
from running import write_config, write_matrix, write_table

from gpunfold.cli.main import main

pytestmark = pytest.mark.usefixtures("here")
BINS = {"truth": {"edges": [0, 1, 2]}, "reco": {"edges": [0, 1, 2]}}


def checked(capsys, inputs, **sections):
    write_config(a={"inputs": inputs, "binning": BINS, **sections})
    assert main(["check", "config.yaml"]) == 0
    return capsys.readouterr().out


def histograms(**others):
    return {
        "data": write_table("data.csv", [400, 100]),
        "migration": write_matrix("migration.csv", np.diag([400, 100])),
        "mc_truth": write_table("truth.csv", [800, 200]),
    } | others


@pytest.mark.parametrize(
    ("events", "uncertainty", "phrases"),
    [
        (100, 1.0, []),
        (270, 0.1, []),  # above the data, but within its error
        (600, 0.1, ["and so exceed the 500 of the data"]),
        (100, 10, ["for 10 %, give 0.1"]),
    ],
)
def test_a_background_of_an_unlikely_size(events, uncertainty, phrases, capsys):
    background = {
        "source": write_table("b.csv", [1.6 * events, 0.4 * events]),
        "uncertainty": uncertainty,
    }
    printed = checked(capsys, histograms(backgrounds={"b": background}))
    assert printed.count("warning:") + printed.count("failure:") == len(phrases)
    assert all(phrase in printed for phrase in phrases)


@pytest.mark.parametrize(
    ("up", "down", "phrase"),
    [(1.1, 0.9, None), (1.1, 1.1, "same as up"), (1.1, 0.1, "by a factor of 0.1")],
)
def test_a_variation_with_unlikely_sides(up, down, phrase, capsys):
    sides = {"up": {"migration": {"scale": up}}, "down": {"migration": {"scale": down}}}
    printed = checked(capsys, histograms(), systematics={"s": sides})
    assert phrase in printed if phrase else "warning:" not in printed


@pytest.mark.parametrize("placeholder", [-999, -1, None])
@pytest.mark.parametrize("flagged", [False, True])
def test_a_placeholder_among_the_truth_values(placeholder, flagged, capsys):
    rng = np.random.default_rng(0)
    truth = rng.normal(1, 0.6, 4000)
    reco, matched = rng.normal(truth, 0.2), rng.random(4000) > 0.1
    if placeholder is not None:
        truth[~matched] = placeholder
    pd.DataFrame({"gen": truth, "det": reco, "ok": 1 * matched}).to_csv("mc.csv", index=False)
    events = {"source": "mc.csv", "truth": "gen", "reco": "det"}
    inputs = {
        "data": write_table("data.csv", [400, 380]),
        "mc_events": events | ({"passed_truth": "ok"} if flagged else {}),
    }
    suspected = f"have gen = {placeholder}," in checked(capsys, inputs)
    assert suspected == (placeholder is not None and not flagged)


@pytest.mark.parametrize("remedy", [None, "edge cut", "passed_reco", "placeholder", "efficiency"])
def test_an_event_list_in_which_nothing_is_lost(remedy, capsys):
    rng = np.random.default_rng(0)
    truth = rng.uniform(0, 2, 1000)
    pd.DataFrame({"t": truth, "r": rng.normal(truth, 0.1), "u": rng.random(1000)}).to_csv("mc.csv")
    events = {"source": "mc.csv", "truth": "t", "reco": "r"}
    inputs = {"data": write_table("data.csv", [400, 300]), "mc_events": events}
    if remedy == "passed_reco":
        events["passed_reco"] = "u > 0.2"
    elif remedy == "edge cut":
        events["passed_reco"] = "r > 0"
    elif remedy == "placeholder":
        events["reco"] = "u > 0.2 ? r : -999"
    elif remedy == "efficiency":
        inputs["efficiency"] = write_table("efficiency.csv", [0.8, 0.8])
    assert ("[nothing_lost]" in checked(capsys, inputs)) == (remedy in (None, "edge cut"))


@pytest.mark.parametrize("scale", [1.5, 10])
@pytest.mark.parametrize("key", ["data", "backgrounds"])
def test_a_variation_that_multiplies_the_data_or_a_background(key, scale, capsys):
    inputs = histograms(backgrounds={"b": write_table("b.csv", [10, 5])})
    change = {"scale": scale} if key == "data" else {"b": {"scale": scale}}
    printed = checked(capsys, inputs, systematics={"s": {"up": {key: change}}})
    assert ("[variation_size]" in printed) == (scale == 10)


def test_a_background_above_the_data_in_one_bin(capsys):
    printed = checked(capsys, histograms(backgrounds={"b": write_table("b.csv", [10, 300])}))
    assert "warning: The backgrounds clearly exceed the data in 1 reco bin" in printed
