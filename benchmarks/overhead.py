"""What the pipeline costs beyond the library, in CPU time.

Usage: python benchmarks/overhead.py [GPUNFOLD], where GPUNFOLD is the command of another
installation, such as an earlier release, to run side by side.
"""

from common import histogram, print_machine, print_table  # isort: skip

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

import numpy as np
import uproot
from scipy.special import ndtr

import gpunfold

THIS_RELEASE = [sys.executable, "-m", "gpunfold"]
AS_A_USER = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
SYSTEMATICS, TURNS = 30, 3
TRUTH_EDGES, RECO_EDGES = np.linspace(0, 1, 21), np.linspace(0, 1, 31)


def cpu_seconds(*commands: Sequence[str]) -> float:
    """Of these commands and all that they start, in an empty folder."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as scratch:
        for command in commands:
            subprocess.run(command, cwd=scratch, env=AS_A_USER, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_run(command: Sequence[str]) -> float:
    return cpu_seconds([*command, "init"], [*command, "run", "config.yaml"])


def write_inputs() -> None:
    rng, x = np.random.default_rng(0), (TRUTH_EDGES[1:] + TRUTH_EDGES[:-1]) / 2
    truth = 1e5 * np.exp(-3 * x)

    def migration(shift: np.ndarray | float) -> np.ndarray:
        return 0.8 * truth * np.diff(ndtr((RECO_EDGES[:, None] - x - shift) / 0.05), axis=0)

    with uproot.recreate("in.root") as file:
        file["truth"] = histogram(truth.round(), TRUTH_EDGES)
        file["data"] = histogram(rng.poisson(migration(0) @ np.exp(0.3 * x) / 20), RECO_EDGES)
        file["nominal"] = histogram(migration(0).round(), RECO_EDGES, TRUTH_EDGES)
        for number in range(SYSTEMATICS):
            shift = np.polyval(rng.normal(0, 0.001, 3), x)
            for side, sign in (("up", 1), ("down", -1)):
                file[f"{side}{number}"] = histogram(
                    migration(sign * shift).round(), RECO_EDGES, TRUTH_EDGES
                )


def in_pipeline(systematics: int) -> float:
    file = Path("in.root").resolve()

    def migration(name: str) -> dict[str, object]:
        return {"migration": {"source": f"{file}:{name}", "truth_axis": "y"}}

    analysis = {
        "inputs": {"data": f"{file}:data", "mc_truth": f"{file}:truth", **migration("nominal")},
        "systematics": {
            f"s{number}": {side: migration(f"{side}{number}") for side in ("up", "down")}
            for number in range(systematics)
        },
    }
    Path("config.yaml").write_text(json.dumps({"analyses": {"a": analysis}}))
    return cpu_seconds([*THIS_RELEASE, "run", str(Path("config.yaml").resolve())])


def in_library() -> float:
    start = time.process_time()
    with uproot.open("in.root") as file:

        def problem(name: str, systematics: dict[str, gpunfold.Systematic]) -> gpunfold.Problem:
            return gpunfold.problem_from_simulation(
                file[name], file["truth"], truth_axis="y", systematics=systematics
            )

        varied = {
            f"s{n}": gpunfold.Systematic(up=problem(f"up{n}", {}), down=problem(f"down{n}", {}))
            for n in range(SYSTEMATICS)
        }
        gpunfold.unfold(problem("nominal", varied), file["data"])
    return time.process_time() - start


def systematics_rows() -> Iterator[Sequence[object]]:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_inputs()
        turns = [(in_pipeline(SYSTEMATICS), in_pipeline(0), in_library()) for _ in range(TURNS)]
    full, bare, library = map(median, zip(*turns, strict=True))
    yield full, bare, library, full / (1.5 * bare + 2 * library)


def first_run_rows(other: Sequence[str]) -> Iterator[Sequence[object]]:
    turns = [(first_run(THIS_RELEASE), first_run(other) if other else np.nan) for _ in range(TURNS)]
    ours, theirs = map(median, zip(*turns, strict=True))
    yield ours, theirs, ours / theirs


if __name__ == "__main__":
    print_machine()
    header = ["This installation", "The other", "Ratio"]
    print_table("`gpunfold init`, then `run`", header, first_run_rows(sys.argv[1:]))
    header = ["Pipeline", "Without systematics", "Library", "Pipeline / (1.5 without + 2 library)"]
    print_table(f"{SYSTEMATICS} systematics, up and down", header, systematics_rows())
