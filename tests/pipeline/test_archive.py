import hashlib
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from problems import DATA
from running import command, write_config, write_table

from gpunfold.cli.main import main

pytestmark = pytest.mark.usefixtures("here")
STORED = DATA / "archive_format_1.zip"


def altered(changes, resign=False):
    """The stored archive with members replaced, added or (for None) removed."""
    with zipfile.ZipFile(STORED) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    for name, change in changes.items():
        members[name] = change(members[name]) if callable(change) else change
        if resign:
            manifest["members"][name] = {
                "bytes": len(members[name]),
                "sha256": hashlib.sha256(members[name]).hexdigest(),
            }
            members["manifest.json"] = json.dumps(manifest)
    with zipfile.ZipFile("altered.zip", "w") as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(name, content)
    return "altered.zip"


def test_an_archive_of_format_1_still_reproduces(here, capsys):
    assert main(["verify", str(STORED)]) == 0
    assert "reproduces" in capsys.readouterr().out
    assert not list(here.iterdir())


@pytest.mark.slow
def test_an_archive_verifies_with_its_inputs_gone_and_large_event_files_binned(here):
    rng, project = np.random.default_rng(0), Path("my project")
    project.mkdir()
    for part in "ab":
        truth = rng.exponential(1, 3000)
        pd.DataFrame({"t": truth, "r": truth + rng.normal(0, 0.2, 3000), "w": 1.02}).to_parquet(
            project / f"mc_{part}.parquet"
        )
    write_table(project / "data: 2018.csv", [600, 250, 90])
    write_table(project / "other.csv", [610, 240, 80])
    edges = {"edges": [0, 1, 2, 3]}
    analysis = {
        "inputs": {
            "data": "data: 2018.csv",
            "mc_events": {"source": "mc_*.parquet", "truth": "t", "reco": "r"},
        },
        "binning": {"truth": edges, "reco": edges},
        "systematics": {
            "s": {"up": {"mc_events": {"reco_weight": "w"}}, "treatment": "marginalise"}
        },
        "validation": {"toys": 0},
        "sweep": {"inputs.data": ["other.csv"]},
    }
    config = write_config(project / "config.yaml", a=analysis)
    assert "not finished" in command("archive", config, "out.zip", succeeds=False)
    command("run", config)
    assert "2 event file(s)" in command("archive", config, "out.zip", "--max-event-mb", 0.01)
    with zipfile.ZipFile("out.zip") as archive:
        manifest = json.loads(archive.read("manifest.json"))
        assert not any(name.endswith(".parquet") for name in archive.namelist())
        assert str(here) not in archive.read("config.yaml").decode()
    checksum = hashlib.sha256((project / "mc_a.parquet").read_bytes()).hexdigest()
    assert checksum in [entry["sha256"] for entry in manifest["omitted"].values()]
    assert manifest["versions"]["numpy"] == np.__version__
    for folder in (project, "results", ".snakemake"):
        shutil.rmtree(folder)
    assert "The largest difference is 0 of the error" in command("verify", "out.zip")


@pytest.mark.parametrize(
    ("changes", "resign", "message"),
    [
        (
            {"results/a/unfolded.csv": lambda old: old.replace(b"1", b"2")},
            False,
            "results/a/unfolded.csv is damaged",
        ),
        ({"results/a/unfolded.npz": None}, False, "results/a/unfolded.npz is missing"),
        ({"extra.txt": b"x"}, False, "extra.txt is not in the manifest"),
        ({"../outside.txt": b"x"}, True, "points outside"),
        ({"profiles/default/profile.yaml": b"cores: 1"}, True, "has no place"),
        ({"manifest.json": b"{"}, False, "manifest.json is damaged"),
        (
            {
                "manifest.json": lambda old: old.replace(
                    b'"format_version": 1', b'"format_version": 99'
                )
            },
            False,
            "Upgrade gpunfold",
        ),
        (
            {"config.yaml": lambda old: old.replace(b"inputs/0/data.csv", b"../outside.csv")},
            True,
            "outside",
        ),
        (
            {"inputs/0/data.csv": lambda old: old.replace(b"400", b"500")},
            True,
            "does not reproduce",
        ),
    ],
)
def test_a_faulty_archive_is_refused_and_nothing_is_left(changes, resign, message, here, capsys):
    write_table("outside.csv", [1, 2, 3])
    assert main(["verify", altered(changes, resign)]) == 1
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in here.iterdir()) == ["altered.zip", "outside.csv"]


def test_a_truncated_archive_is_refused(capsys):
    Path("cut.zip").write_bytes(STORED.read_bytes()[:5000])
    assert main(["verify", "cut.zip"]) == 1
    assert "not a complete zip" in capsys.readouterr().err
