"""How often each test rejects what is right, and how often it catches what is wrong.

Usage: python benchmarks/rates.py [tests] [predictions] [stress] [weighted]
"""

from common import CASES, SHARP_CASES, WIDE_CASES  # isort: skip
from common import Case, print_table, stored_case, wide_case  # isort: skip

import sys
from collections import Counter
from collections.abc import Iterator, Sequence

import hist
import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr
from spectra import density
from stress import FAULTS, stress_case

import gpunfold
from gpunfold.basics.arrays import Array
from gpunfold.inference.results.intervals import ONE_SIGMA
from gpunfold.validation.tally import Tally
from gpunfold.validation.verdicts import closure_verdict, coverage_verdict

Rows = Iterator[Sequence[object]]
SIZES, TRIALS = (1e2, 1e4, 1e6, 1e8), 200
EDGES, RECO_EDGES = np.linspace(0, 1, 13), np.linspace(0, 1, 19)
X = (EDGES[1:] + EDGES[:-1]) / 2
ML, QUICK = gpunfold.MaximumLikelihood(likelihood="gaussian"), gpunfold.Iterative()


def _trial(seed: int, events: float) -> dict[str, tuple[bool, bool]]:
    """By test: whether it rejects what is right, and whether it rejects what is wrong."""
    rng, kind = np.random.default_rng([seed, 5]), ("exponential", "hump", "peaks")[seed % 3]
    response = 0.8 * np.diff(ndtr((RECO_EDGES[:, None] - X) / rng.uniform(0.03, 0.07)), axis=0)
    truth, reference = (density(kind, seed, error)(X) for error in (0, 0.1))
    truth *= events / (response @ truth).sum()
    problem, expected = gpunfold.Problem(response, EDGES, reference), response @ truth
    data = rng.poisson(expected)
    result, fullest = gpunfold.unfold(problem, data), np.arange(18) == expected.argmax()

    def changed(shape: Array, sigmas: float) -> Array:
        size = np.sqrt(((response @ (truth * shape)) ** 2 / expected).sum())
        return truth * np.maximum(1 + sigmas / size * shape, 0.01)

    def fails(method: gpunfold.Iterative | gpunfold.LogGP | gpunfold.MaximumLikelihood) -> bool:
        checks = gpunfold.validate(problem, data, method=method, toys=0)
        return checks.verdicts[-1].status == "fail"

    def covers_badly(share: float) -> bool:
        toys = rng.normal(expected, np.sqrt(expected), (200, 18))
        batch = gpunfold.unfold_many(problem, toys, covariance=share**2 * expected, method=ML)
        tally = Tally.of(batch, truth)
        return coverage_verdict("", tally, result.internal.bins, ONE_SIGMA).status == "fail"

    hot = gpunfold.unfold(problem, (data + 8 * fullest * np.sqrt(expected)).round())
    peaked = changed(np.exp(-0.5 * ((X - rng.uniform(0.3, 0.7)) / 0.05) ** 2), 20)
    bumpy = gpunfold.unfold(problem, rng.poisson(response @ peaked))
    return {
        "Prediction": (
            result.test(truth).p_value < 0.05,
            result.test(changed(X - 0.5, 5)).p_value < 0.05,
        ),
        "Poor fit": (result.goodness_of_fit.p_value < 1e-3, hot.goodness_of_fit.p_value < 1e-3),
        "Local feature": (bool(result.features), bool(bumpy.features)),
        "Closure": (
            closure_verdict(result, truth).status == "fail",
            closure_verdict(result, changed(X**0, 5)).status == "fail",
        ),
        "Coverage": (covers_badly(1), covers_badly(1 / 1.4)),
        "Bottom line": (fails(ML) or fails(gpunfold.LogGP()), fails(gpunfold.Iterative(1))),
    }


def test_rows() -> Rows:
    trials = [[_trial(seed, events) for seed in range(TRIALS)] for events in SIZES]
    for name in trials[0][0]:
        rates = [100 * np.mean([trial[name] for trial in size], axis=0) for size in trials]
        yield name, *(f"{false:.3g} / {caught:.3g}" for false, caught in rates)


def _prediction_rates(case: Case, toys: int) -> list[float]:
    """The wrong prediction has the tilt that a plain χ² rejects half the time."""
    response, truth, data = case.problem.response, case.truth, case.toys[:toys]
    tilt, bins = truth * np.linspace(-0.5, 0.5, len(truth)), len(response)
    limit = stats.chi2.isf(0.05, bins)
    distance = optimize.brentq(lambda size: stats.ncx2.sf(limit, bins, size) - 0.5, 1, 100)
    wrong = truth + tilt * np.sqrt(distance / ((response @ tilt) ** 2 / (response @ truth)).sum())
    results = (gpunfold.unfold(case.problem, toy, method=QUICK) for toy in data)
    rejected = np.array([[r.test(t).p_value < 0.05 for t in (truth, wrong)] for r in results]).T
    plain = [((data - response @ t) ** 2 / (response @ t)).sum(1) > limit for t in (truth, wrong)]
    return [100 * float(verdicts.mean()) for verdicts in (*rejected, *plain)]


def prediction_rows() -> Rows:
    for name in CASES:
        yield name, *_prediction_rates(stored_case(name), 500)
    for name in (*WIDE_CASES, *SHARP_CASES):
        yield f"wide {name}", *_prediction_rates(wide_case(name, fine=False), 150)


def stress_rows() -> Rows:
    counts: dict[str, Counter[str]] = {fault: Counter() for fault in FAULTS}
    for fault, problem, data in map(stress_case, range(1000, 2000)):
        if data.any():
            result = gpunfold.unfold(problem, data)
            text = " ".join(result.warnings)
            counts[fault].update(
                problems=1,
                poor="does not describe" in text,
                allowed="No spectrum fits" in text,
                failed=not result.converged,
            )
    for fault, found in counts.items():
        yield fault, *(int(found[key]) for key in ("problems", "poor", "allowed", "failed"))


def weighted_rows() -> Rows:
    """With five events in each reco bin, on average."""
    rng, response = (
        np.random.default_rng(0),
        np.diff(ndtr((RECO_EDGES[:, None] - X) / 0.05), axis=0),
    )
    truth = 90 * np.exp(-X) / (response @ np.exp(-X)).sum()
    problem, expected = gpunfold.Problem(response, EDGES, np.exp(-1.3 * X)), response @ truth

    def weighted() -> Array:
        events = [rng.gamma(4, 0.25, count) for count in rng.poisson(expected)]
        return np.array([[weights.sum(), weights @ weights] for weights in events])

    def subtracted() -> Array:
        counts = rng.poisson(expected + 4.3)
        return np.column_stack([counts - 4.3, np.maximum(counts, 1)])

    for draw in (weighted, subtracted):
        totals = []
        for _ in range(400):
            data = hist.Hist(hist.axis.Variable(RECO_EDGES), storage="weight", data=draw())
            fits = (gpunfold.unfold(problem, data, likelihood=way) for way in ("auto", "gaussian"))
            totals.append([100 * (fit.values.sum() / truth.sum() - 1) for fit in fits])
        means, errors = np.mean(totals, axis=0), stats.sem(totals)
        yield draw.__name__, *(f"{m:+.1f} ± {e:.1f}" for m, e in zip(means, errors, strict=True))


TABLES = {
    "tests": (["Test", *(f"{size:.0e} events" for size in SIZES)], test_rows),
    "predictions": (
        ["Case", "Truth", "Tilt", "Plain χ²: truth", "Plain χ²: tilt"],
        prediction_rows,
    ),
    "stress": (["Fault", "Problems", "Poor fit", "Allowance", "Not converged"], stress_rows),
    "weighted": (["Data", "Bias of the total, %", "With `gaussian`"], weighted_rows),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        header, rows = TABLES[name]
        print_table(name, header, rows())
