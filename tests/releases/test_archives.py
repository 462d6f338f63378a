"""What the first release stored opens and verifies."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from problems import DATA

import gpunfold
from gpunfold.cli.main import main
from gpunfold.config.defaults import completed_config, current_defaults
from gpunfold.config.load import load_config, parse_config
from gpunfold.pipeline.planning.plan import Plan
from gpunfold.storage import differences
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.measurements import unpack_experiment
from gpunfold.storage.releases import COMPARISON, defaults_of
from gpunfold.storage.studies import unpack_samples

pytestmark = pytest.mark.usefixtures("here")
STORED = DATA / "release_1"


def verified(name, capsys, status):
    """The corrections that verify names, and all that it prints."""
    assert main(["verify", str(STORED / f"{name}.zip")]) == status
    printed = "".join(capsys.readouterr())
    lines = [line for line in printed.splitlines() if line.startswith("correction: ")]
    return {line.removeprefix("correction: ").split(".")[0] for line in lines}, printed


def test_only_the_analysis_that_marginalises_differs_from_the_release(capsys):
    names, printed = verified("most_keys", capsys, 1)
    assert names == {
        "nuisances beyond first order",
        "refolded nuisances",
        "feed-in of test truths",
        "shape of test truths",
    }
    assert set(re.findall(r"Up to .* \((\w+), (?!.* toys)", printed)) == {"tables"}
    assert "does not reproduce" not in printed


def test_binned_event_lists_still_stand_in(capsys):
    assert verified("binned_events", capsys, 0)[0] == set()


def test_a_corrected_result_fails_and_the_correction_is_named(capsys):
    names, printed = verified("corrected_results", capsys, 1)
    assert {"size of a varied simulation", "marginalised common shift"} <= names
    assert "does not reproduce" not in printed


def test_corrected_cross_checks_are_named_and_the_result_verifies(capsys, monkeypatch):
    # Its result has been corrected too. Here only the cross-checks are to differ.
    monkeypatch.setattr(differences, "_in_result", lambda old, new: ())
    monkeypatch.setattr(differences, "_in_comparison", lambda old, new: [(COMPARISON, "all", 1.0)])
    names, printed = verified("corrected_studies", capsys, 0)
    assert {"marginalised toys", "compared systematics"} <= names
    assert "reproduces, apart from" in printed


@pytest.fixture
def unpacked():
    with zipfile.ZipFile(STORED / "most_keys.zip") as archive:
        archive.extractall()


def test_stored_results_load_whole(unpacked):
    tables = list(Path("results").rglob("uncertainties.csv"))
    tables = [table for table in tables if table.stat().st_size]
    assert len(tables) == 5
    for table in tables:
        result, stored = gpunfold.load(table.parent), pd.read_csv(table.with_name("unfolded.csv"))
        pd.testing.assert_frame_equal(result.to_pandas(), stored)
        for name, sizes in pd.read_csv(table).iloc[:, 2:].items():
            np.testing.assert_allclose(result.uncertainties[name], sizes, atol=1e-9)
    assert gpunfold.load("results/toy/ml_fit.npz").method == "maximum_likelihood"
    assert gpunfold.load(next(Path("results/toy/compare").iterdir())).method in (
        "iterative",
        "log_gp",
    )
    experiment = unpack_experiment(load_artefact(Path("results/options/response.npz")))
    assert experiment.measurement.fixed_fakes
    assert unpack_samples(load_artefact(Path("results/histograms/truths.npz"))).closure.truth.any()


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("results", "Choose one of: histograms, options"),
        ("results/nonesuch", "There is no"),
        ("results/toy/response.npz", "holds no result"),
        ("config.yaml", "damaged"),
        (STORED / "binned_events.zip", "is an archive"),
    ],
)
def test_load_says_why_there_is_no_result(unpacked, path, message):
    with pytest.raises(gpunfold.InputError, match=message):
        gpunfold.load(path)


def jobs(project):
    return {key: job.identity for key, job in Plan(project).jobs.items()}


def test_a_completed_config_means_the_same_whatever_the_defaults_become(unpacked):
    project = load_config(Path("config.yaml"))
    complete, changed = completed_config(project), current_defaults()
    assert jobs(parse_config(complete, Path())) == jobs(project)
    changed["Flow"]["truth"], changed["Inputs"]["mc_statistics"] = "fakes", False
    changed["log_gp"]["intervals"] = "conservative"
    for raw in (project.raw, complete):
        later = parse_config(raw, Path(), defaults=changed).studies["histograms"].analysis
        same = later == project.studies["histograms"].analysis
        assert same == (raw is complete)


def test_recorded_defaults_reach_the_values_of_a_sweep(unpacked):
    defaults = current_defaults()
    defaults["log_gp"]["intervals"] = "conservative"
    study = parse_config(load_config(Path("config.yaml")).raw, Path(), defaults=defaults)
    method = study.studies["options"].combinations[0].study.analysis.method
    assert method["intervals"] == "conservative"


def test_every_setting_has_a_value_for_archives_of_format_1():
    then = defaults_of({})
    for name, keys in current_defaults().items():
        assert set(keys) <= set(then[name]), name
