"""Driving gpunfold from tests: in this process, or as a user does."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import uproot

import gpunfold
from gpunfold.config.load import load_config
from gpunfold.formats.files.yaml_text import dump_yaml
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.inference.results.intervals import ONE_SIGMA
from gpunfold.methods.registry import method_from_settings
from gpunfold.reading.analysis import read_experiment


def write_config(path="config.yaml", **analyses):
    Path(path).write_text(dump_yaml({"analyses": analyses}), encoding="utf-8")
    return Path(path)


def measure(inputs, **sections):
    """What the response stage makes of these inputs."""
    analysis = load_config(write_config(a={"inputs": inputs, **sections})).studies["a"].analysis
    return read_experiment(analysis.setup, analysis.binning, analysis.flow)


def fit(experiment, method):
    observation = experiment.observation
    procedure = Procedure(experiment.measurement, method, observation.covariance)
    return procedure.result(observation, ONE_SIGMA)


def unfolded(inputs, method="maximum_likelihood", **sections):
    settings = {"name": method} if isinstance(method, str) else method
    return fit(measure(inputs, **sections), method_from_settings(settings))


def write_table(name, values, errors=None, edges=None):
    edges = np.arange(len(values) + 1) if edges is None else edges
    columns = [edges[:-1], edges[1:], values] + ([] if errors is None else [errors])
    header = "low,high,value" + ("" if errors is None else ",error")
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")
    return name


def write_matrix(name, values, **options):
    np.savetxt(name, values, delimiter=",")
    return {"source": name, "truth_axis": "columns", **options}


def write_root(name, **objects):
    with uproot.recreate(name) as file:
        for key, stored in objects.items():
            file[key] = stored


def command(*arguments, module="gpunfold", succeeds=True, **options):
    done = subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
        check=False,
        **options,
    )
    assert (done.returncode == 0) == succeeds, done.stdout[-4000:]
    assert "Traceback" not in done.stdout, done.stdout[done.stdout.find("Traceback") :][:3000]
    return done.stdout


def receipts():
    """When each job last finished, by its folder and stage."""
    return {
        f"{'/'.join(path.parts[1:-2])}:{path.stem}": path.stat().st_mtime_ns
        for path in Path("results").rglob("logs/*.json")
    }


def reran(*arguments, **options):
    """The jobs that a command runs."""
    before = receipts()
    command(*arguments, **options)
    return {job for job, time in receipts().items() if before.get(job) != time}


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def toy_analysis(**sections):
    return {
        "toy": {
            "spectrum": {"shape": "exponential", "slope": 2},
            "range": [0, 1],
            "detector": {"resolution": 0.06, "efficiency": 0.8},
            "events": 5000,
            "simulated_events": 50_000,
        },
        "binning": {"truth": {"bins": 6, "range": [0, 1]}, "reco": {"bins": 8, "range": [0, 1]}},
        "method": {"name": gpunfold.LinearGP.name},
        "validation": {"toys": 0},
    } | sections
