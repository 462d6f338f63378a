"""Files of real analyses, read where they are."""

import numpy as np
import pandas as pd
import pytest
import uproot
from running import command, measure, read_json, unfolded, write_config

from gpunfold import InputError

pytestmark = pytest.mark.usefixtures("here")
SLICES = [f"Standard/Eta_{low:.1f}-{low + 0.5:.1f}" for low in np.arange(0, 3, 0.5)]
JETS, TTBAR = "cms_jets/output-DATA-3.root", "cms_ttbar/unfolding_merged_asymmetric.root"


def root_inputs(prefix, data, migration, truth, reco):
    return {
        "data": f"{prefix}/{data}",
        "migration": {"source": f"{prefix}/{migration}", "truth_axis": "y"},
        "mc_truth": f"{prefix}/{truth}",
        "mc_reco": f"{prefix}/{reco}",
    }


def jets(real, folder):
    return root_inputs(f"{real / JETS}:{folder}", "hreco", "mt", "mx", "my")


def ttbar(real, folder):
    return root_inputs(
        f"{real / TTBAR}:{folder}", "measured", "response_without_fakes", "truth", "measured"
    )


def miniboone(real, **covariance):
    folder = real / "miniboone"
    rows = [{"source": str(folder / "input_data.txt"), "row": row} for row in range(3)]
    return {
        "inputs": {
            "data": rows[0],
            "backgrounds": {"other": rows[1], "irreducible": rows[2]},
            "response": {"source": str(folder / "response_mat.txt"), "truth_axis": "rows"},
            "data_covariance": {"source": str(folder / "ErrorMatrix.tab"), **covariance},
        },
        "binning": {
            "truth": {"bins": 50, "range": [0, 900]},
            "reco": {"bins": 51, "range": [40, 650]},
        },
        "flow": {"truth_includes": "overflow"},
    }


def analysers_result(real, folder, low, high):
    with uproot.open(real / JETS) as file:
        stored = file[f"{folder}/hcorrpt_dag"]
        rows = np.searchsorted(stored.axis().edges(), low)
        return stored.values()[rows] * (high - low), stored.errors()[rows] * (high - low)


def test_ml_unfolding_of_the_top_pair_simulation_returns_its_truth(real):
    with uproot.open(real / TTBAR) as file:
        truths = {
            key: file[key]["truth"].values()
            for key in file.keys(recursive=False, cycle=False)
            if key.startswith("unfolding")
        }
    assert len(truths) == 10
    for folder, truth in truths.items():
        np.testing.assert_allclose(unfolded(ttbar(real, folder)).values, truth, rtol=1e-4)


@pytest.mark.parametrize("folder", SLICES)
def test_the_default_method_is_sound_on_every_slice_of_the_jet_data(real, folder):
    result = unfolded(jets(real, folder), "log_gp")
    values, errors = analysers_result(real, folder, result.low[:, 0], result.high[:, 0])
    compared = (result.low[:, 0] >= 74) & (errors > 0)
    assert result.converged
    assert result.goodness_of_fit.p_value > 0.01
    assert (np.diff(result.density().values[~result.unmeasured]) < 0).all()
    assert (np.abs(result.values - values) < 3 * np.hypot(errors, result.errors))[compared].all()


def test_miniboones_covariance_needs_its_upper_triangle(real):
    with pytest.raises(InputError, match="not symmetric"):
        measure(**miniboone(real))
    with pytest.raises(InputError, match="not positive definite"):
        measure(**miniboone(real, triangle="lower"))


@pytest.mark.slow
def test_every_folder_runs_through_the_pipeline(real):
    stored = real / "roounfold_response" / "response.root"
    paper = {"name": "linear_gp", "kernel": "matern52", "mean": "reference", "relative": True}
    analyses = {
        "jets": {"inputs": jets(real, SLICES[0]), "compare": [paper]},
        "ttbar": {"inputs": ttbar(real, "unfolding_HT_analyser_muon_channel")},
        "miniboone": miniboone(real, triangle="upper"),
        "roounfold": {
            "inputs": {"data": f"{stored}:data_2d", "roounfold": f"{stored}:response_2d"}
        },
    }
    write_config(
        **{name: analysis | {"validation": {"toys": 5}} for name, analysis in analyses.items()}
    )
    command("run", "config.yaml")
    for name in analyses:
        summary = read_json(f"results/{name}/summary.json")
        assert summary["converged"]
        assert summary["goodness_of_fit"]["p_value"] > 0.01
    table = pd.read_csv("results/jets/unfolded.csv")
    _, linear = read_json("results/jets/comparison.json")["estimates"].values()
    inside = (table.low >= 74) & (table.high <= 1032)
    expected = analysers_result(real, SLICES[0], table.low, table.high)[0]
    np.testing.assert_allclose(np.array(linear["values"])[inside], expected[inside], rtol=0.05)
    with np.load("results/jets/ml_fit.npz") as ml_fit:
        assert "No maximum-likelihood estimate exists" in str(ml_fit["meta"])
