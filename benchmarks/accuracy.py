"""Error and coverage on the four benchmark cases, and on a family of other spectra.

Usage: python benchmarks/accuracy.py
"""

from common import CASES, DATA, Case, print_table, run_pyunfold, stored_case  # isort: skip

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from family import KINDS, make_case

import gpunfold
from gpunfold.inference.intervals import ONE_SIGMA
from gpunfold.methods.base import Method
from gpunfold.validation.tally import Tally

METHODS = {
    "log_gp": gpunfold.LogGP(),
    "log_gp, conservative": gpunfold.LogGP(intervals="conservative"),
    "linear_gp": gpunfold.LinearGP(),
    "iterative": gpunfold.Iterative(),
    "svd": gpunfold.SVD(),
    "tikhonov": gpunfold.Tikhonov(),
}
SCORES = ("error", "interval_score", "coverage", "worst_coverage")
# The hyperpriors were chosen on the seeds below 160.
FRESH_SEEDS = range(1000, 1160)


def score(case: Case, method: Method) -> dict[str, float]:
    batch = gpunfold.unfold_many(case.problem, case.toys, method=method)
    return Tally.of(batch, case.truth).scores(ONE_SIGMA)


def score_pyunfold(case: Case) -> dict[str, float]:
    """Toys for which it gives no finite result are left out, which can only flatter it."""
    results = np.array([run_pyunfold(case.problem, toy) for toy in case.toys])
    values, errors = results[np.isfinite(results).all(axis=(1, 2))].swapaxes(0, 1)
    batch = gpunfold.Batch(
        values=values,
        errors=errors,
        lower=values - errors,
        upper=values + errors,
        hyperparameters={},
        converged=np.ones(len(values), bool),
        warnings={},
    )
    return Tally.of(batch, case.truth).scores(ONE_SIGMA)


def benchmark_rows() -> Iterator[Sequence[object]]:
    peers = pd.read_csv(DATA / "peers.csv")
    for name in CASES:
        case, best = stored_case(name), peers[peers.case == name][list(SCORES[:2])].min()
        found = {label: score(case, method) for label, method in METHODS.items()}
        for label, scores in (found | {"PyUnfold": score_pyunfold(case)}).items():
            ratios = [scores[key] / best[key] for key in SCORES[:2]]
            yield name, label, *ratios, scores["coverage"], scores["worst_coverage"]


def family_rows() -> Iterator[Sequence[object]]:
    rows = []
    for seed in FRESH_SEEDS:
        case = make_case(seed, toys=100)
        default, conservative = (score(case, METHODS[label]) for label in list(METHODS)[:2])
        peers = [score(case, gpunfold.Iterative(count)) for count in (2, 4)]
        error, interval = (default[key] / min(peer[key] for peer in peers) for key in SCORES[:2])
        rows.append(
            {
                "kind": case.name,
                "error": np.log(error),
                "interval": np.log(interval),
                "loses": error > 1,
                "coverage": default["coverage"],
                "short": default["coverage"] < 0.66,
                "worst": conservative["worst_coverage"] < 0.64,
                "cost": conservative["interval_score"] > 2.5 * default["interval_score"],
            }
        )
    table = pd.DataFrame(rows)
    for kind in (*KINDS, "all"):
        part = table if kind == "all" else table[table.kind == kind]
        ratios = np.exp(part[["error", "interval"]].mean())
        counts = [
            f"{part[key].sum()} of {len(part)}" for key in ("loses", "short", "worst", "cost")
        ]
        yield kind, *ratios, counts[0], part.coverage.mean(), *counts[1:]


if __name__ == "__main__":
    print_table(
        "The four cases; error and interval score over the best established tool's",
        ["Case", "Method", "Error", "Interval score", "Coverage", "Worst bin"],
        benchmark_rows(),
    )
    print_table(
        "log_gp on other spectra; geometric means over the better of 2 and 4 iterations",
        [
            "Spectra",
            "Error",
            "Interval score",
            "Larger error",
            "Coverage",
            "Coverage < 0.66",
            "Conservative: worst bin < 0.64",
            "Conservative: score > 2.5 ×",
        ],
        family_rows(),
    )
