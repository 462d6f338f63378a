"""What the benchmarks share. Import it first: it limits BLAS to one thread."""

import os

os.environ.update(
    dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
)

import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hist
import numpy as np

import gpunfold
from gpunfold.basics.arrays import Array

DATA = Path(__file__).with_name("data")
CASES = ("bimodal", "falling", "twopeak", "jets")
WIDE_CASES = ("peaks", "jets", "boson", "top")
# Further ones, with structure that their coarse migration hardly shows.
SHARP_CASES = ("resonance", "decades")
UNCERTAIN_CASES = ("jets", "boson", "top", "line")


@dataclass(frozen=True)
class Case:
    """Methods see the `problem` and the toys, never the truth."""

    name: str
    problem: gpunfold.Problem
    truth: Array
    toys: Array
    traits: dict[str, Any] = field(default_factory=dict)


def stored_case(name: str) -> Case:
    with np.load(DATA / f"{name}.npz") as file:
        problem = gpunfold.Problem(file["response"], file["truth_edges"], file["reference"])
        return Case(name, problem, file["truth"], file["toys"].astype(float))


def histogram(values: Array, *edges: Array, flow: bool = False) -> hist.Hist:
    """Integers are counts, and other values exact. With `flow`, they include the flow bins."""
    made = hist.Hist(*map(hist.axis.Variable, edges), storage=hist.storage.Weight())
    view = made.view(flow=flow)
    view.value, view.variance = values, values * (values.dtype.kind == "i")
    return made


def wide_case(name: str, fine: bool) -> Case:
    """With `fine`, the migration has four times the reported bins."""
    with np.load(DATA / "wide" / f"{name}.npz") as file:
        prefix, edges = ("fine_", file["fine_edges"]) if fine else ("", file["truth_edges"])
        problem = gpunfold.problem_from_simulation(
            histogram(file[f"{prefix}migration"], file["reco_edges"], edges),
            histogram(file[f"{prefix}mc_truth"], edges),
            truth_axis="y",
            truth_edges=file["truth_edges"],
        )
        return Case(name, problem, file["truth"], file["toys"].astype(float))


@dataclass(frozen=True, kw_only=True)
class UncertainCase:
    """A simulation with its variations, and toys whose detector is off by them."""

    name: str
    # Of the reco bins, the migration's truth bins, and the reported bins.
    edges: tuple[Array, Array, Array]
    migration: Array
    generated: Array
    # Each source's migrations, up and down.
    sides: dict[str, tuple[Array, Array]]
    truth: Array
    toys: Array
    # Its events, and their relative uncertainty.
    background: tuple[Array, float] | None = None
    traits: dict[str, Any] = field(default_factory=dict)

    def _problem(self, migration: Array, marginalise: bool, **options: Any) -> gpunfold.Problem:
        reco_edges, fine_edges, truth_edges = self.edges
        if self.background is not None:
            values, uncertainty = self.background
            entry = gpunfold.Background(values, uncertainty=uncertainty, marginalise=marginalise)
            options["background"] = {"background": entry}
        return gpunfold.problem_from_simulation(
            histogram(migration, reco_edges, fine_edges),
            histogram(self.generated, fine_edges),
            truth_axis="y",
            truth_edges=truth_edges,
            **options,
        )

    def treated(self, marginalise: bool, **options: Any) -> Case:
        """Return the case with all sources refitted, or all marginalised."""
        systematics = {
            name: gpunfold.Systematic(
                up=self._problem(up, marginalise),
                down=self._problem(down, marginalise),
                marginalise=marginalise,
                **options,
            )
            for name, (up, down) in self.sides.items()
        }
        problem = self._problem(self.migration, marginalise, systematics=systematics)
        return Case(self.name, problem, self.truth, self.toys, self.traits)


def stored_uncertain_case(name: str) -> UncertainCase:
    with np.load(DATA / "uncertain" / f"{name}.npz") as file:
        sources = ("scale", "resolution", "efficiency")
        return UncertainCase(
            name=name,
            edges=(file["reco_edges"], file["fine_edges"], file["truth_edges"]),
            migration=file["fine_migration"],
            generated=file["fine_mc_truth"],
            sides={source: (file[f"{source}_up"], file[f"{source}_down"]) for source in sources},
            truth=file["truth"],
            toys=file["toys"].astype(float),
        )


def run_pyunfold(problem: gpunfold.Problem, data: Array) -> tuple[Array, Array]:
    """Values and errors, with the reference as prior and PyUnfold's default stopping rule."""
    from pyunfold import iterative_unfold

    response = problem.response
    assert problem.reference is not None
    with warnings.catch_warnings(action="ignore"):
        found = iterative_unfold(
            data=data,
            data_err=np.sqrt(np.maximum(data, 1)),
            response=response,
            response_err=np.zeros_like(response),
            efficiencies=response.sum(axis=0),
            efficiencies_err=np.zeros(response.shape[1]),
            prior=problem.reference / problem.reference.sum(),
        )
    return found["unfolded"], found["stat_err"]


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The fastest of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def in_own_process(script: str, *arguments: object) -> list[float]:
    """The numbers that a script prints last, for work whose peak memory is to be measured."""
    command = [sys.executable, script, *map(str, arguments)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [float(word) for word in printed.splitlines()[-1].split()]


def peak_megabytes() -> float:
    """Of this process. Unlike getrusage, it does not inherit the parent's peak."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)


def print_machine() -> None:
    print(f"{platform.platform()}, Python {platform.python_version()}, NumPy {np.__version__}")
