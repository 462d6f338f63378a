import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from running import command, reran, toy_analysis, write_config

pytestmark = pytest.mark.usefixtures("here")
TABLE = "results/a/sweep.csv"


def stages(jobs):
    return sorted(job.split(":")[1] for job in jobs)


def test_a_sweep_shares_artefacts_grows_by_its_new_jobs_and_marks_failures():
    sweep = {"binning.truth.bins": [6, 12], "method": ["maximum_likelihood", "nonesuch"]}
    analysis = toy_analysis(validation={"toys": 10}, sweep=sweep)
    write_config(a=analysis)
    first = stages(reran("run", "config.yaml", TABLE))
    assert (first.count("generate"), first.count("response"), first.count("fit")) == (1, 2, 2)
    table = pd.read_csv(TABLE)
    assert table.status.tolist() == ["ok", "failed", "failed", "failed"]
    assert "There is no method 'nonesuch'" in table.reason[1]
    assert "No maximum-likelihood estimate exists" in table.reason[2]
    assert len(pd.read_csv(Path("results/a", table.folder[0], "unfolded.csv"))) == 6

    sweep["method"].append("iterative")
    write_config(a=analysis)
    assert stages(reran("run", "config.yaml", TABLE)) == sorted(
        ["fit", "toys", "combine"] * 2 + ["sweep"]
    )
    grown = pd.read_csv(TABLE)
    assert grown.error[0] == table.error[0] > grown.error[2]

    del analysis["sweep"]
    write_config(a=analysis)
    command("run", "config.yaml", "results/a/unfolded.csv")
    assert not Path(TABLE).exists()


@pytest.mark.slow
def test_a_sweep_on_slurm_equals_the_local_run(here):
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged", "ip", "unshare"))):
        pytest.skip("Slurm is not installed")
    if os.geteuid() != 0 or subprocess.run(["unshare", "-nm", "true"], check=False).returncode:
        pytest.skip("a private Slurm needs root and network namespaces")
    analysis = toy_analysis(
        validation={"toys": 20, "chunk": 10}, sweep={"method.kernel": ["matern32", "matern52"]}
    )
    for name in ("local", "cluster"):
        Path(name).mkdir()
        write_config(f"{name}/config.yaml", a=analysis)
    command("run", "config.yaml", TABLE, cwd="local")
    polling = (
        "--slurm-status-command squeue --slurm-init-seconds-before-status-checks 2 "
        "--seconds-between-status-checks 2"
    )
    run = [
        sys.executable,
        "-m",
        "gpunfold",
        "run",
        "config.yaml",
        TABLE,
        "--profile",
        "slurm",
        "--cores",
        "2",
        *polling.split(),
    ]
    script = Path(__file__).with_name("with_slurm.sh")
    done = subprocess.run(
        ["unshare", "-nm", "bash", script, *run],
        cwd="cluster",
        capture_output=True,
        text=True,
        timeout=500,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    log = Path("cluster/.snakemake/gpunfold.log").read_text(encoding="utf-8")
    submitted = log.count("has been submitted with SLURM jobid")
    assert 0 < submitted < len(list(Path("cluster/results").rglob("logs/*.json"))) / 2
    assert (here / "cluster" / TABLE).read_text() == (here / "local" / TABLE).read_text()
