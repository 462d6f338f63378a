"""What was written for, and stored by, the second release still gives that release's numbers."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import program_2
import pytest
import yaml
from pinning import assert_same, job_identities
from problems import DATA

import gpunfold
from gpunfold.cli.main import main

STORED = DATA / "release_2"
PINNED = json.loads((STORED / "numbers.json").read_text())
EXACT_PARTS = [part for part in program_2.PARTS if part is not program_2.sampled]
# Corrected since: fits with nuisances, and all tests of data that have systematics.
CORRECTED = (
    "^systematics, (marginalise, (?!iterative)|profiled|refit, validated)"
    "|^several_channels, (?!rows)"
    "|^(systematics|stored), .*, test|goodness_of_fit"
    # Predictions are folded with the corrected shape within bins, whatever the method.
    "|^(methods|systematics), (?!default|refit, expected).*, (test|expected)"
)


def test_the_program_uses_every_public_name_of_its_release():
    source = Path(program_2.__file__).read_text(encoding="utf-8")
    names = json.loads((STORED / "public_names.json").read_text())
    assert set(names) <= set(gpunfold.__all__)
    assert [name for name in names if name not in source] == []


@pytest.fixture
def as_released(monkeypatch):
    """Turn off the correction that moves nearly every number a little."""
    for method in (gpunfold.LogGP, gpunfold.FullyBayesian):
        monkeypatch.setitem(method.__init__.__kwdefaults__, "adaptive_reference", False)


def test_the_adaptive_reference_moves_the_default_by_less_than_its_error():
    new, old = program_2.numbers(program_2.methods)["default"], PINNED["methods"]["default"]
    assert (np.abs(np.subtract(new["values"], old["values"])) < new["errors"]).all()


@pytest.mark.usefixtures("as_released")
@pytest.mark.parametrize("part", EXACT_PARTS, ids=lambda part: part.__name__)
def test_the_numbers_are_those_of_the_release(part):
    assert_same(program_2.numbers(part), PINNED[part.__name__], part.__name__, CORRECTED)


@pytest.mark.usefixtures("as_released")
def test_the_sampled_numbers_are_those_of_the_release_within_their_noise():
    for prior, found in program_2.numbers(program_2.sampled).items():
        values, errors = (np.array(PINNED["sampled"][prior][key]) for key in ("values", "errors"))
        assert np.abs((found["values"] - values) / errors).max() < 0.2
        np.testing.assert_allclose(found["errors"], errors, rtol=0.15)


@pytest.mark.slow
def test_the_archive_differs_only_by_the_corrections_that_verify_names(here, capsys):
    assert main(["verify", str(STORED / "most_keys.zip")]) == 1
    printed = "".join(capsys.readouterr())
    assert "before the correction of: nuisances beyond first order" in printed
    assert "does not reproduce" not in printed


@pytest.fixture
def unpacked(here):
    with zipfile.ZipFile(STORED / "most_keys.zip") as archive:
        archive.extractall()


def test_stored_results_load_whole(unpacked):
    tables = list(Path("results").rglob("uncertainties.csv"))
    assert len(tables) == 6
    for table in (table for table in tables if table.parent.name != "ratio"):
        result, stored = gpunfold.load(table.parent), pd.read_csv(table.with_name("unfolded.csv"))
        pd.testing.assert_frame_equal(result.to_pandas(), stored)
        for name, sizes in pd.read_csv(table).iloc[:, 2:].items():
            np.testing.assert_allclose(result.uncertainties[name], sizes, atol=1e-9)


def test_the_fits_keep_their_identities_which_name_the_folders_of_a_sweep(unpacked):
    # With the defaults that the release had, as an archive is rerun.
    config = yaml.safe_load(Path("config.yaml").read_text())
    for analysis in config["analyses"].values():
        analysis.setdefault("interpolation", "linear")
        analysis.setdefault("validation", {}).setdefault("systematics", False)
    Path("config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    found = job_identities(Path("config.yaml"))
    # The combination now has a further job before it, and `w` marginalises a varied reference.
    changed = r"^(combine|compare|sweep|export|plots|validate|toys|report)|derive| in w\b"
    for job, identity in json.loads((STORED / "jobs.json").read_text()).items():
        assert re.search(changed, job) or found[job] == identity, job
