"""Error and coverage on a family of problems, and on the stored cases.

Usage: python benchmarks/accuracy.py [family] [wide] [narrow] [exact] [low]
"""

from common import CASES, DATA, SHARP_CASES, WIDE_CASES  # isort: skip
from common import Case, print_table, run_pyunfold, stored_case, wide_case  # isort: skip

import sys
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from family import ALL_KINDS, exact_case, realistic_case
from scipy.special import ndtr
from spectra import KINDS

import gpunfold
from gpunfold.basics.arrays import Array
from gpunfold.inference.results.intervals import ONE_SIGMA
from gpunfold.methods.base import Method
from gpunfold.validation.tally import Tally

METHODS = {
    "log_gp": gpunfold.LogGP(),
    "log_gp, conservative": gpunfold.LogGP(intervals="conservative"),
    "linear_gp": gpunfold.LinearGP(),
    "iterative": gpunfold.Iterative(),
    "svd": gpunfold.SVD(),
    "tikhonov": gpunfold.Tikhonov(),
    "wiener_svd": gpunfold.WienerSVD(),
    "maximum_entropy": gpunfold.MaximumEntropy(),
    "fully_bayesian": gpunfold.FullyBayesian(),
    "fully_bayesian, flat": gpunfold.FullyBayesian(prior="flat"),
}
SAMPLED_TOYS = 100
SCORES = ("error", "interval_score", "coverage", "worst_coverage")
PLAIN = gpunfold.LogGP(subdivide=1, local_features=False)


def score(case: Case, method: Method) -> dict[str, float]:
    toys = case.toys[:SAMPLED_TOYS] if method.traits.samples else case.toys
    batch = gpunfold.unfold_many(case.problem, toys, method=method)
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
        findings={},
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


def wide_rows() -> Iterator[Sequence[object]]:
    for name in (*WIDE_CASES, *SHARP_CASES):
        coarse, fine = wide_case(name, fine=False), wide_case(name, fine=True)
        found = {
            "log_gp": score(coarse, METHODS["log_gp"]),
            "log_gp, fine migration": score(fine, METHODS["log_gp"]),
            "log_gp, conservative": score(coarse, METHODS["log_gp, conservative"]),
            "log_gp, plain": score(coarse, PLAIN),
            "iterative": score(coarse, METHODS["iterative"]),
            "maximum_likelihood": score(coarse, gpunfold.MaximumLikelihood()),
        }
        found |= {label: score(coarse, METHODS[label]) for label in list(METHODS)[-4:]}
        for label, scores in found.items():
            ratios = [scores[key] / found["iterative"][key] for key in SCORES[:2]]
            yield name, label, *ratios, scores["coverage"], scores["worst_coverage"]


def _compared(case: Case) -> dict[str, object]:
    default, conservative = (score(case, METHODS[label]) for label in list(METHODS)[:2])
    plain, peers = score(case, PLAIN), [score(case, gpunfold.Iterative(n)) for n in (2, 4)]
    error, interval = (default[key] / min(peer[key] for peer in peers) for key in SCORES[:2])
    return case.traits | {
        "kind": case.name,
        "error": np.log(error),
        "interval": np.log(interval),
        "plain": np.log(default["error"] / plain["error"]),
        "loses": error > 1,
        "coverage": default["coverage"],
        "short": default["coverage"] < 0.6,
        "worst": conservative["worst_coverage"] < 0.64,
    }


def _summary(label: str, part: pd.DataFrame) -> Sequence[object]:
    ratios = np.exp(part[["error", "interval", "plain"]].mean())
    loses, short, worst = (int(part[key].sum()) for key in ("loses", "short", "worst"))
    return label, len(part), *ratios, loses, part.coverage.mean(), short, worst


def family_rows() -> Iterator[Sequence[object]]:
    toys = [10 if kind == "two axes" else 40 for kind in ALL_KINDS]
    cases = (realistic_case(seed, toys[seed % len(toys)]) for seed in range(1000, 1180))
    table = pd.DataFrame(map(_compared, cases))
    for kind in ALL_KINDS:
        yield _summary(kind, table[table.kind == kind])
    for label, chosen in {
        "coarse migration": ~table.fine,
        "fine migration": table.fine,
        "bins under 2 resolutions": table.resolutions < 2,
        "bins over 2 resolutions": table.resolutions >= 2,
        "feed-in": table["feed-in"],
        "finite simulation": np.isfinite(table.simulation),
        "not Gaussian": table.detector != "gaussian",
    }.items():
        yield _summary(label, table[chosen])
    yield _summary("**all**", table)


def exact_rows() -> Iterator[Sequence[object]]:
    table = pd.DataFrame([_compared(exact_case(seed, 50)) for seed in range(1000, 1160)])
    for kind in KINDS:
        yield _summary(kind, table[table.kind == kind])
    yield _summary("**all**", table)


def _low_count_case(seed: int) -> tuple[gpunfold.Problem, Array, Array]:
    """Odd seeds have a background. In half of each, a stretch of the truth is empty."""
    rng = np.random.default_rng(seed)
    bins, deficit = rng.choice([4, 8, 12, 20]), seed % 4 > 1
    edges, reco = (
        np.linspace(0, 1, bins + 1),
        np.linspace(0, 1, int(bins * rng.choice([1, 1.5])) + 1),
    )
    x = (edges[1:] + edges[:-1]) / 2
    reference = np.exp(-rng.choice([0, 2, 5, 9]) * x)
    truth = reference * np.exp(
        rng.normal(0, 0.7) * x + rng.normal(0, 0.3) * np.sin(6 * x + rng.uniform(0, 6))
    )
    truth *= ~(deficit & (np.abs(x - rng.uniform(0.2, 1)) < rng.uniform(0.1, 0.3)))
    events = rng.choice([30, 100, 300, 1000] if deficit else [10, 30, 100, 300])
    truth *= events / truth.sum()
    response = 0.9 * np.diff(ndtr((reco[:, None] - x) / rng.choice([0.02, 0.05, 0.1])), axis=0)
    background = np.full(len(response), seed % 2 * events / len(response) * rng.choice([0.3, 1, 3]))
    problem = gpunfold.Problem(response, edges, reference, background)
    return problem, truth, rng.poisson(problem.fold(truth)).astype(float)


def low_count_rows() -> Iterator[Sequence[object]]:
    methods = {"log_gp": gpunfold.LogGP(), "without": gpunfold.LogGP(low_count_intervals=False)}
    tables, failed = [], 0
    for seed in range(1000, 1120):
        problem, truth, data = _low_count_case(seed)
        exact = gpunfold.unfold(problem, data, method="fully_bayesian")
        failed += not exact.converged
        for label, method in methods.items() if exact.converged else ():
            result = gpunfold.unfold(problem, data, method=method)
            columns = {
                "bins": np.where(truth > 0, "filled", "empty"),
                "background": ["without", "with"][seed % 2],
                "method": label,
                "width": (result.upper - result.lower) / (exact.upper - exact.lower),
                "limit": result.interval(0.95)[1] / exact.interval(0.95)[1],
                "covered": np.where(
                    truth > 0, (result.lower <= truth) & (truth <= result.upper), np.nan
                ),
            }
            tables.append(pd.DataFrame(columns))
    print(f"The sampler did not converge for {failed} problems, which are left out.")
    for keys, part in pd.concat(tables).groupby(["bins", "background", "method"]):
        ends = (part[key].quantile([0.5, 0.1, 0.9]) for key in ("width", "limit"))
        yield (
            *keys,
            *("{:.2f} ({:.2f} to {:.2f})".format(*quantiles) for quantiles in ends),
            part.covered.mean(),
        )


BY_CASE = ["Case", "Method", "Error", "Interval score", "Coverage", "Worst bin"]
BY_KIND = [
    "Problems",
    "Number",
    "Error",
    "Interval score",
    "Error over plain",
    "Larger error",
    "Coverage",
    "Coverage < 0.6",
    "Conservative: worst bin < 0.64",
]
# The method was developed on the family's seeds below 1000.
TABLES = {
    "family": (BY_KIND, family_rows),
    "wide": (BY_CASE, wide_rows),
    "narrow": (BY_CASE, benchmark_rows),
    "exact": (BY_KIND, exact_rows),
    "low": (["Truth", "Background", "Method", "Width", "Upper end", "Coverage"], low_count_rows),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        header, rows = TABLES[name]
        print_table(name, header, rows())
