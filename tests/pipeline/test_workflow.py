"""The workflow as Snakemake users drive it: as a module, and with merged configs."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import CHECKOUT
from running import command, read_json, toy_analysis, write_config, write_matrix, write_table

import gpunfold
from gpunfold.config.load import load_config
from gpunfold.config.merging import parse_overrides

pytestmark = pytest.mark.usefixtures("here")
TARGET = "results/a/unfolded.csv"


def snakemake(*arguments, **options):
    return command(*arguments, "--cores", 2, module="snakemake", **options)


@pytest.mark.slow
def test_the_module_example_runs_on_inputs_that_a_rule_makes(here):
    ignored = shutil.ignore_patterns("selected", "unfolding", "total.txt", ".*")
    shutil.copytree(CHECKOUT / "examples" / "module", here, ignore=ignored, dirs_exist_ok=True)
    assert "unfolding_refit" in snakemake("--dry-run")
    assert not Path("unfolding").exists()
    assert "Open unfolding/results/report.html" in snakemake()
    total, error = np.loadtxt("total.txt")
    assert total == pytest.approx(20_000 * 0.9873, abs=3 * error)
    assert read_json("unfolding/results/mass/validation.json")["coverage"]["tilted"]["toys"] == 50
    assert not Path("results").exists()
    assert "Nothing to be done" in snakemake()
    command("archive", "unfolding/results/logs/config.yaml", "out.zip")
    assert b"results/mass/unfolded.csv" in Path("out.zip").read_bytes()
    Path("unfolding/results/mass/covariance.csv").write_text("damaged")
    planned = snakemake("--dry-run")
    assert "unfolding_combine" in planned
    assert "unfolding_fit" not in planned


def layered_configs():
    """Each file's paths are relative to itself."""
    for folder in ("base", "site"):
        Path(folder).mkdir()
    write_matrix("base/r.csv", np.eye(2) / 2)
    write_table("base/data.csv", [10, 20])
    write_table("site/data.csv", [300, 400])
    inputs = {"data": "data.csv", "response": {"source": "r.csv", "truth_axis": "columns"}}
    analysis = {"inputs": inputs, "binning": {"truth": {"edges": [0, 1, 2]}}, "level": 0.9}
    write_config("base/config.yaml", a=analysis)
    Path("site/more.yaml").write_text(
        "analyses: {a: {inputs: {data: data.csv}, validation: {toys: 1e1, seed: 010}}}"
    )


@pytest.mark.parametrize("driver", ["snakemake", "gpunfold"])
def test_files_and_overrides_merge_and_the_merged_config_is_the_record(driver):
    layered_configs()
    override = ["--config", "analyses={a: {method: {name: iterative, iterations: 9}}}"]
    if driver == "snakemake":
        files = ["--configfile", "base/config.yaml", "site/more.yaml"]
        snakemake(TARGET, "--snakefile", CHECKOUT / "Snakefile", *files, *override)
    else:
        command("run", "base/config.yaml", TARGET, "--configfile", "site/more.yaml", *override)
    result = gpunfold.load("results/a")
    assert result.values == pytest.approx([600, 800])
    assert (result.level, result.hyperparameters) == (0.9, {"iterations": 9})
    recorded = load_config(Path("results/logs/config.yaml")).studies["a"].analysis
    assert (recorded.validation.toys, recorded.validation.seed) == (10, 10)
    assert recorded.inputs.data.source == ["site/data.csv"]
    assert "Nothing to be done" in command("run", "results/logs/config.yaml", TARGET)


def test_a_mistake_is_traced_to_the_layer_that_made_it():
    layered_configs()
    Path("site/bad.yaml").write_text("analyses:\n  a:\n    levl: 0.5\n")
    base = Path("base/config.yaml")
    with pytest.raises(gpunfold.InputError, match=r"site/bad.yaml, line 3, analyses.a.levl"):
        load_config(base, Path("site/bad.yaml"), Path("site/more.yaml"))
    with pytest.raises(gpunfold.InputError, match=r"^--config, analyses.a.level"):
        load_config(base, overrides=parse_overrides(["analyses.a.level=3"]))


def test_an_analysis_may_have_the_name_of_a_stage():
    write_config(generate=toy_analysis(), response=toy_analysis(), variations=toy_analysis())
    assert "report_page" in command("run", "config.yaml", "--dry-run")


def test_a_job_gives_the_same_in_a_fork_of_the_command_as_in_a_process_of_its_own():
    write_config(a=toy_analysis(method="log_gp"))
    command("run", "config.yaml", TARGET)
    forked = Path(TARGET).read_text()
    shutil.rmtree("results")
    snakemake(TARGET, "--snakefile", CHECKOUT / "Snakefile", "--configfile", "config.yaml")
    assert Path(TARGET).read_text() == forked


def test_reading_root_files_starts_no_thread_that_would_forbid_forking():
    code = (
        "import os; from gpunfold.cli import main; main._lighten(); import uproot; "
        "print(len(os.listdir('/proc/self/task')))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "1"
