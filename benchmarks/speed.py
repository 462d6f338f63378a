"""Time and memory, on one thread, as ratios within one run.

Usage: python benchmarks/speed.py [toys] [wide] [size] [large] [scaling] [rerun] [events]

`largest` needs 20 GB, and runs only if it is named.
"""

import contextlib
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from pathlib import Path

import numpy as np
from common import (
    CASES,
    WIDE_CASES,
    in_own_process,
    peak_megabytes,
    print_machine,
    print_table,
    run_pyunfold,
    seconds,
    stored_case,
    wide_case,
)  # isort: skip
from scipy.special import ndtr

import gpunfold
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.inference.results.intervals import ONE_SIGMA
from gpunfold.validation.samples import Samples
from gpunfold.validation.toys import run_study

Rows = Iterator[Sequence[object]]


def toy_rows() -> Rows:
    for case in map(stored_case, CASES):
        each = [seconds(partial(run_pyunfold, case.problem, toy), 2) for toy in case.toys[:50]]
        peer, row = float(np.median(each)), []
        for method in (gpunfold.LinearGP(), gpunfold.LogGP()):
            work = partial(gpunfold.unfold_many, case.problem, case.toys, method=method)
            ours = seconds(work) / len(case.toys)
            row += [1e3 * ours, peer / ours]
        yield case.name, 1e3 * peer, *row


def wide_rows() -> Rows:
    for name in WIDE_CASES:
        coarse, fine = wide_case(name, fine=False), wide_case(name, fine=True)
        each = [seconds(partial(run_pyunfold, coarse.problem, toy), 2) for toy in coarse.toys[:50]]
        peer, row = float(np.median(each)), []
        for case in (coarse, fine):
            ours = seconds(partial(gpunfold.unfold_many, case.problem, case.toys)) / len(case.toys)
            row += [1e3 * ours, ours / peer]
        yield name, 1e3 * peer, *row


def unfold_large(*counts: str) -> None:
    """With twice as many reco bins, a resolution of about a bin, and a mis-modelled reference."""

    def axis(bins: int, reco_bins: int) -> tuple[np.ndarray, ...]:
        edges = np.linspace(0, 1, bins + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        cumulative = ndtr((np.linspace(0, 1, reco_bins + 1)[:, None] - centres) * bins)
        return edges, centres, np.diff(cumulative, axis=0)

    axes = [axis(int(n), int(n) * (1 if number else 2)) for number, n in enumerate(counts)]
    edges, centres, responses = zip(*axes, strict=True)
    x, y, *others = np.meshgrid(*centres, indexing="ij")
    reference = 5000 * np.exp(-4 * x - 6 * (y - 0.5) ** 2)
    truth = reference * np.exp(0.5 * x + 0.2 * x * np.sin(5 * y) + sum(0.2 * z**2 for z in others))
    edges = [20 + 100 * edges[0], *(axis - 0.5 for axis in edges[1:])]
    problem = gpunfold.Problem(0.9 * reduce(np.kron, responses), edges, reference)
    data = np.random.default_rng(0).poisson(problem.fold(truth))
    runs = [
        seconds(lambda: gpunfold.unfold(problem, data), 1)
        for _ in range(1 if truth.size > 1000 else 3)
    ]
    elapsed, memory, square = np.median(runs), peak_megabytes(), np.eye(truth.size) + 1e-3
    print(elapsed, memory, elapsed / seconds(lambda: np.linalg.cholesky(square), 5))


def size_rows(*shapes: tuple[int, ...]) -> Rows:
    for shape in shapes:
        elapsed, memory, ratio = in_own_process(__file__, "unfold_large", *shape)
        bins = math.prod(shape)
        yield f"{bins} × {2 * bins}", len(shape), elapsed, round(memory), round(ratio)


def study(toys: str) -> None:
    case = stored_case("bimodal")
    procedure = Procedure(case.problem.internal, gpunfold.LogGP(), None)
    samples = Samples({"truth": case.truth}, None, {}, False, None)
    work = partial(run_study, procedure, samples, range(int(toys)), 0, ONE_SIGMA, refits=False)
    print(seconds(work), peak_megabytes())


def scaling_rows() -> Rows:
    few, many = (in_own_process(__file__, "study", toys) for toys in (1000, 10_000))
    yield 1000, few[0], round(few[1]), 1.0
    yield 10_000, many[0], round(many[1]), many[0] / few[0]


def rerun_rows() -> Rows:
    def run(*words: object) -> None:
        subprocess.run([sys.executable, "-m", *map(str, words)], check=True, capture_output=True)

    checkout = Path(__file__).resolve().parents[1]
    commands = {
        "`snakemake`, empty Snakefile": ["snakemake", "--snakefile", "empty.smk", "--cores", 1],
        "`snakemake`, config.yaml": [
            "snakemake",
            "--snakefile",
            checkout / "Snakefile",
            "--cores",
            1,
        ],
        "`gpunfold run config.yaml --cores 1`": [
            "gpunfold",
            "run",
            checkout / "config.yaml",
            "--cores",
            1,
        ],
        "`gpunfold run config.yaml`": ["gpunfold", "run", checkout / "config.yaml"],
    }
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("empty.smk").write_text("rule all:\n    input: 'empty.smk'\n")
        run("gpunfold", "run", checkout / "config.yaml")
        # In turns, so that a busy spell of the machine touches all alike.
        turns = [
            [seconds(partial(run, *words), 1) for words in commands.values()] for _ in range(9)
        ]
        times = dict(zip(commands, np.min(turns, axis=0), strict=True))
    for label, elapsed in times.items():
        yield label, elapsed, elapsed / next(iter(times.values()))


def write_events(path: str, count: str) -> None:
    import uproot

    rng, size = np.random.default_rng(0), 100_000
    with uproot.recreate(path) as file:
        tree = file.mktree("events", {"t": "f8", "r": "f8", "w": "f8", "found": "?"})
        for _ in range(int(count) // size):
            truth, found = rng.exponential(1, size), rng.random(size) < 0.8
            reco, weight = rng.normal(truth, 0.2), rng.normal(1, 0.1, size)
            tree.extend({"t": truth, "r": reco, "w": weight, "found": found})
    print(0)


def read_events(path: str) -> None:
    import uproot

    from gpunfold.config.sections.sources import EventSource
    from gpunfold.histograms.binning import Binning
    from gpunfold.histograms.lookup import BinLookup
    from gpunfold.reading.files import Files

    def only_read() -> None:
        with uproot.open(path) as file:
            for _ in file["events"].iterate(step_size=300_000, library="np"):
                pass

    source = EventSource(source=path, truth="t", reco="r", weight="w", passed_reco="found")
    truth, reco = (BinLookup(Binning.from_edges(np.geomspace(0.1, 8, n))) for n in (31, 61))
    ours, memory = (
        seconds(lambda: Files().simulated_events(source, truth, reco, truth, [])),
        peak_megabytes(),
    )
    print(ours, memory, ours / seconds(only_read))


def event_rows() -> Rows:
    with tempfile.TemporaryDirectory() as scratch:
        for count in (1_000_000, 10_000_000):
            path = Path(scratch, f"{count}.root")
            in_own_process(__file__, "write_events", path, count)
            elapsed, memory, ratio = in_own_process(__file__, "read_events", path)
            yield f"{count:.0e}", elapsed, round(memory), ratio


BY_SIZE = ["Truth × reco bins", "Axes", "Seconds", "MB", "Cholesky factorisations"]
TABLES = {
    "toys": (
        ["Case", "PyUnfold, ms", "LinearGP, ms", "× faster", "LogGP, ms", "× faster"],
        toy_rows,
    ),
    "wide": (
        ["Case", "PyUnfold, ms", "Coarse migration, ms", "Calls", "Fine migration, ms", "Calls"],
        wide_rows,
    ),
    "size": (BY_SIZE, partial(size_rows, (10, 10), (20, 15), (40, 25), (10, 10, 10))),
    "large": (BY_SIZE, partial(size_rows, (80, 50), (20, 20, 10))),
    "largest": (BY_SIZE, partial(size_rows, (100, 100))),
    "scaling": (["Toys", "Seconds", "MB", "Ratio"], scaling_rows),
    "rerun": (["Command", "Seconds", "Ratio"], rerun_rows),
    "events": (["Events", "Seconds", "MB", "Ratio to reading with uproot"], event_rows),
}
WORKERS = {work.__name__: work for work in (unfold_large, study, write_events, read_events)}

if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in WORKERS:
        WORKERS[sys.argv[1]](*sys.argv[2:])
    else:
        print_machine()
        for name in sys.argv[1:] or [name for name in TABLES if name != "largest"]:
            header, rows = TABLES[name]
            print_table(name, header, rows())
