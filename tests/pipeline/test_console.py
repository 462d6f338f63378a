"""What `gpunfold run` shows, and how it fails."""

import errno
import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from running import command, read_json, toy_analysis, write_config, write_matrix, write_table

import gpunfold
from gpunfold.basics.findings import finding
from gpunfold.cli import room
from gpunfold.cli.main import main
from gpunfold.pipeline import summary
from gpunfold.pipeline.engine.runner import JobContext
from gpunfold.storage.artefacts import save_json

pytestmark = pytest.mark.usefixtures("here")


def analysis(**sections):
    inputs = {
        "data": write_table("data.csv", [400.5, 300, 200]),
        "response": write_matrix("response.csv", np.eye(3)),
    }
    common = {"binning": {"truth": {"edges": [0, 1, 2, 3]}}, "validation": {"toys": 0}}
    return {"inputs": inputs, "method": "maximum_likelihood", **common, **sections}


def on_a_terminal(*arguments):
    reader, writer = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-m", "gpunfold", *arguments], stdout=writer, stderr=writer
    ) as run:
        os.close(writer)
        chunks = []
        with pytest.raises(OSError, match="Input/output"):  # which is how a terminal ends
            while chunks.append(os.read(reader, 65536)) or chunks[-1]:
                pass
    os.close(reader)
    assert run.returncode == 0
    return b"".join(chunks).decode()


def test_a_run_shows_a_bar_and_its_warnings_and_a_failed_one_keeps_the_results():
    write_config(a=analysis(publish={"theory": {"t": write_table("theory.csv", [4, 3, 2])}}))
    shown = on_a_terminal("run", "config.yaml")
    assert "[####" in shown
    assert shown.count("\n") < 10
    assert "warning: The data are not whole numbers" in shown
    assert "localrule" in Path(".snakemake/gpunfold.log").read_text()
    files = read_json("results/a/summary.json")["provenance"]["files"]
    assert [own["path"] for own in files if own["sha256"]] == [
        "data.csv",
        "response.csv",
        "theory.csv",
    ]

    def results():
        return {p: p.read_bytes() for p in Path("results/a").rglob("*.*") if "logs" not in p.parts}

    before = results()
    write_config(a=analysis(plot={"math": True, "title": r"$\pT \le 5$"}))
    (line,) = command("run", "config.yaml", succeeds=False).splitlines()
    assert r"$\pT \le 5$ cannot be typeset: the macro \pT is unknown" in line
    # A file too large to be read beforehand fails in its job, whose outputs Snakemake has deleted.
    write_config(a=analysis())
    Path("data.csv").write_text("low,high,value\n0,1,5\n1,2,x\n2,3,1\n#" + " " * 51_000_000)
    (line,) = command("run", "config.yaml", succeeds=False).splitlines()
    assert "'x' on line 3" in line
    assert results() == before
    write_config(a=analysis())
    assert "localrule" in command("run", "config.yaml", "results/a/response.npz", "--show-log")


@pytest.mark.parametrize("count", [1, 5, 12, 60])
def test_the_summary_has_a_limit_and_says_what_it_leaves_out(count, monkeypatch):
    class Done:
        stage = "combine"

        def is_done(self):
            return True

    class Plan:
        analyses = {f"a{n}": {"combine": Done(), "validate": Done()} for n in range(count)}  # noqa: RUF012
        results, derived, jobs = ".", {}, {("report", ""): Done()}

    notes = [finding("feed_in", str(number)) for number in range(50)]
    fit = {"goodness_of_fit": {"chi2": 1, "ndf": 1}, "method": "svd", "findings": notes}
    verdicts = [{"test": "closure", "status": "fail"}, {"test": "bump", "status": "pass"}]
    tests = {"verdicts": verdicts, "coverage": {}, "findings": [finding("closure", "Off.")]}
    for name in Plan.analyses:
        Path(name).mkdir()
        save_json(Path(name, "summary.json"), fit)
        save_json(Path(name, "validation.json"), tests)
    lines = summary.closing_summary(Plan).splitlines()
    assert 24 < len(lines) <= 34
    assert "more" in lines[-2]
    assert lines[0].startswith("FAILURE: do not publish a0 (closure)")
    assert sum("1 failure, 50 notes" in line for line in lines) == min(count, 31)


@pytest.mark.parametrize(
    ("number", "words"), [(errno.ENOSPC, "is full"), (errno.EROFS, "is read-only")]
)
def test_a_disk_that_takes_nothing_ends_in_one_line(number, words, monkeypatch, capsys, here):
    def refuse(**_):
        raise OSError(number, os.strerror(number))

    write_config(a=analysis())
    monkeypatch.setattr(room.tempfile, "TemporaryFile", refuse)
    assert main(["run", "config.yaml"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{here.resolve()} {words}" in line
    assert room.fault_in(["Traceback", f"OSError: {OSError(number, 'x')}"], Path()) in line


def test_too_little_disk_or_memory_is_known_before_any_job(monkeypatch, capsys):
    large = {side: {"bins": 6000, "range": [0, 1]} for side in ("truth", "reco")}
    write_config(a=toy_analysis(binning=large))
    monkeypatch.setattr(room, "_memory_limit_mb", lambda: 1000)
    assert main(["run", "config.yaml"]) == 1
    assert "too little memory" in capsys.readouterr().err
    monkeypatch.setattr(room.shutil, "disk_usage", lambda _: SimpleNamespace(total=9e9, free=9e4))
    assert main(["run", "config.yaml"]) == 1
    assert "nearly full" in capsys.readouterr().err
    assert not Path("results").exists()


def test_an_export_that_fails_leaves_the_others():
    outputs = [Path("first.txt"), Path("second.txt")]
    job = JobContext("export", {}, {}, [], False, "", "", Path(), Path(), {"output": outputs})
    with job.on_its_own("first.txt"):
        raise RuntimeError("too big")
    with job.on_its_own("second.txt") as path:
        path.write_text("kept")
    assert [path.read_text() for path in outputs] == ["", "kept"]
    assert "first.txt could not be written" in job.facts["failed"][0]


def test_an_archive_is_refused_once_a_large_input_has_changed_in_secret(capsys):
    write_config(a=analysis())
    data = Path("data.csv")
    data.write_text(f"{data.read_text()}#{' ' * 5_000_000}\n")
    command("run", "config.yaml")
    assert main(["archive", "config.yaml", "before.zip"]) == 0
    status = data.stat()
    data.write_text(data.read_text().replace("4.005", "9.005"))
    os.utime(data, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert main(["archive", "config.yaml", "after.zip"]) == 1
    assert "data.csv has changed since the run" in capsys.readouterr().err
    assert not Path("after.zip").exists()


def test_a_run_that_is_stopped_before_a_script_starts_keeps_its_earlier_outputs(
    monkeypatch, capsys
):
    write_config(a=analysis(plot={"title": "$a$", "math": True}))
    command("run", "config.yaml")
    assert gpunfold.load("results/a").internal.labels.plot["math"]
    before = {path: path.read_bytes() for path in Path("results/a/plots").glob("*.p*")}

    def stopped(*_):
        shutil.rmtree("results/a/plots")
        os.write(2, b"Terminating processes on user request, this might take some time.\n")
        return 1

    write_config(a=analysis(plot={"title": "b"}))
    monkeypatch.setattr("gpunfold.cli.run.snakemake", stopped)
    assert main(["run", "config.yaml"]) == 130
    assert capsys.readouterr().err.splitlines()[-1].startswith("Interrupted.")
    assert before == {path: path.read_bytes() for path in Path("results/a/plots").glob("*.p*")}
