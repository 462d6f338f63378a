"""What reruns after each kind of change, seen by running Snakemake itself."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from problems import CHECKOUT
from running import command, receipts, reran, toy_analysis, write_config, write_matrix, write_table

pytestmark = pytest.mark.usefixtures("here")
NUMBERS = ["results/a/unfolded.csv", "results/a/validation.json"]
PRESENTATION = {"a:export", "a:plots", ":report"}


def snakemake(*targets, checkout=CHECKOUT, cores=2, **options):
    arguments = [
        "--snakefile",
        checkout / "Snakefile",
        "--configfile",
        "config.yaml",
        "--cores",
        cores,
    ]
    return reran(*targets, *arguments, module="snakemake", **options)


def numbers():
    return [Path(name).read_text() for name in NUMBERS]


def test_a_changed_setting_reruns_only_what_depends_on_it():
    analysis = toy_analysis()
    write_config(a=analysis)
    everything = snakemake()
    assert sorted(path.name for path in Path("results").iterdir()) == ["a", "logs", "report.html"]
    assert snakemake() == set()

    analysis["plot"] = {"labels": "Energy [GeV]"}
    write_config(a=analysis)
    assert snakemake() == {"a:plots", ":report"}

    analysis["method"] = {"kernel": "matern52", "name": "linear_gp"}
    write_config(a=analysis)
    assert snakemake() == {"a:fit", "a:combine", "a:validate", *PRESENTATION}

    analysis["binning"]["truth"]["bins"] = 5
    write_config(a=analysis)
    assert snakemake() == everything - {"a:generate"}


@pytest.mark.slow
def test_edited_code_reruns_the_stages_that_use_it(here):
    copy = here / "checkout"
    for name in ("src", "scripts", "workflow"):
        shutil.copytree(CHECKOUT / name, copy / name)
    for name in ("Snakefile", "environment.yml"):
        shutil.copy(CHECKOUT / name, copy)
    write_config(a=toy_analysis())
    snakemake(*NUMBERS)
    options = {"checkout": copy, "env": os.environ | {"PYTHONPATH": str(copy / "src")}}
    assert snakemake(*NUMBERS, **options) == set()

    def edit(module):
        with (copy / "src" / "gpunfold" / module).open("a") as file:
            file.write("\n# edited\n")
        return snakemake(*NUMBERS, **options)

    assert edit("presentation/plots/maps.py") == set()
    assert edit("validation/findings.py") == {"a:validate"}
    assert edit("methods/linear_gp/newton.py") == {"a:fit", "a:combine", "a:validate"}


@pytest.mark.slow
def test_results_are_never_stale_without_snakemakes_records_or_after_truncation():
    write_config(a=toy_analysis())
    snakemake(*NUMBERS)
    first = numbers()
    shutil.rmtree(".snakemake")
    assert snakemake(*NUMBERS) == set()

    for name, stage in (("response.npz", "a:response"), ("covariance.csv", "a:combine")):
        path = Path("results/a", name)
        status = path.stat()
        os.truncate(path, 100)
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        assert stage in snakemake(*NUMBERS)
        assert numbers() == first

    shutil.rmtree(".snakemake")
    write_config(a=toy_analysis(method="iterative"))
    assert snakemake(*NUMBERS) == {"a:fit", "a:combine", "a:validate"}
    assert numbers() != first


@pytest.mark.slow
def test_toys_do_not_depend_on_chunks_or_cores_and_more_toys_run_only_new_chunks():
    write_config(a=toy_analysis(validation={"toys": 60, "chunk": 60}))
    snakemake(*NUMBERS, cores=1)
    whole = numbers()
    shutil.rmtree("results")
    write_config(a=toy_analysis(validation={"toys": 46, "chunk": 23}))
    snakemake(*NUMBERS)
    write_config(a=toy_analysis(validation={"toys": 60, "chunk": 23}))
    assert snakemake(*NUMBERS) == {"a/toys/46-60:toys", "a:validate"}
    assert numbers() == whole


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_numbers():
    write_config(a=toy_analysis(validation={"toys": 200, "chunk": 100}))
    command("run", "config.yaml", *NUMBERS)
    expected = numbers()
    shutil.rmtree("results")
    arguments = [sys.executable, "-m", "gpunfold", "run", "config.yaml", *NUMBERS]
    for finished in (1, 3, 4):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(arguments, start_new_session=True, **quiet) as process:
            while (
                not Path("results").exists()
                or len(list(Path("results").glob("**/logs/[a-z]*.json"))) < finished
            ):
                assert process.poll() is None
                time.sleep(0.02)
            os.killpg(process.pid, signal.SIGKILL)
    assert "a:validate" not in receipts()
    command("run", "config.yaml", *NUMBERS)
    assert numbers() == expected


def test_a_new_systematic_reruns_its_batch_and_the_checks_but_not_the_fit():
    migration = np.array([[300, 100], [50, 200]])
    analysis = {
        "inputs": {
            "data": write_table("data.csv", [400, 250]),
            "migration": write_matrix("migration.csv", migration),
            "mc_truth": write_table("truth.csv", [500, 400]),
        },
        "validation": {"toys": 5},
        "systematics": {"first": {"up": {"migration": {"scale": 1.1}}}},
    }
    write_config(a=analysis)
    snakemake(*NUMBERS)
    analysis["systematics"]["second"] = {
        "down": {"migration": write_matrix("down.csv", migration - 10)}
    }
    write_config(a=analysis)
    own = {f"a/variations/refitted-0:{stage}" for stage in ("variations", "refit")}
    checks = {"a/variations/agreement:refit", "a/toys/0-5:toys", "a:validate"}
    assert snakemake(*NUMBERS) == {*own, *checks, "a:combine"}
    write_table("data.csv", [410, 250])
    assert "a:response" in snakemake(*NUMBERS)


def test_bad_input_is_refused_before_any_result_is_replaced():
    inputs = {
        "data": write_table("data.csv", [70, 50]),
        "response": write_matrix("r.csv", np.eye(2) / 2),
    }
    write_config(
        a={"inputs": inputs, "binning": {"truth": {"edges": [0, 1, 2]}}, "validation": {"toys": 0}}
    )
    command("run", "config.yaml", *NUMBERS)
    before = numbers()
    Path("data.csv").write_text("low,high,value\n0,1,70\n1,2,5O\n")
    assert "data (data.csv): '5O' on line 3" in command("run", "config.yaml", succeeds=False)
    assert numbers() == before
    arguments = ["--snakefile", CHECKOUT / "Snakefile", "--configfile", "config.yaml", "--cores", 1]
    assert "'5O' on line 3" in command(*arguments, module="snakemake", succeeds=False)


def test_results_that_are_dated_in_the_future_are_still_made_again():
    inputs = {
        "data": write_table("d.csv", [900, 400]),
        "response": write_matrix("r.csv", np.eye(2)),
    }
    write_config(a={"inputs": inputs, "binning": {"truth": {"edges": [0, 1, 2]}}, "method": "svd"})
    snakemake("results/a/response.npz")
    for path in Path("results").rglob("*"):
        os.utime(path, (time.time() + 600,) * 2)
    write_table("d.csv", [1800, 400])
    assert snakemake("results/a/response.npz") == {"a:response"}
