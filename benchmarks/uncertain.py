"""Accuracy, false alarms and the test of predictions, with a detector off by its systematics.

Usage: python benchmarks/uncertain.py [stored] [family]
"""

from common import UNCERTAIN_CASES, UncertainCase, print_table, stored_uncertain_case  # isort: skip

import sys
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from accuracy import score
from family import uncertain_case

import gpunfold

TREATMENTS = {"refit": False, "marginalise": True}
# The method was developed on the seeds below 1000.
SEEDS = range(1000, 1066)
FAMILY_TOYS = 40
ALARMS = {"poor_fit", "local_feature", "rough_spectrum", "reference_far_off"}


def scores(case: UncertainCase) -> dict[str, dict[str, float]]:
    """Score each treatment. Error and interval score are over the better of 2 and 4 iterations."""
    iterations = [score(case.treated(False), gpunfold.Iterative(count)) for count in (2, 4)]
    found = {}
    for treatment, marginalise in TREATMENTS.items():
        own = score(case.treated(marginalise), gpunfold.LogGP())
        ratios = {
            key: own[key] / min(each[key] for each in iterations)
            for key in ("error", "interval_score")
        }
        found[treatment] = own | ratios
    return found


def stored_rows() -> Iterator[Sequence[object]]:
    for name in UNCERTAIN_CASES:
        case = stored_uncertain_case(name)
        problem = case.treated(False).problem
        alarmed, rejected = [], []
        for toy in case.toys:
            result = gpunfold.unfold(problem, toy)
            alarmed.append(any(found.code in ALARMS for found in result.findings))
            rejected.append(result.test(case.truth).p_value < 0.05)
        rates = [100 * float(np.mean(toys)) for toys in (alarmed, rejected)]
        for treatment, own in scores(case).items():
            keys = ("error", "interval_score", "coverage", "worst_coverage")
            yield name, treatment, *(own[key] for key in keys), *rates


def family_rows() -> Iterator[Sequence[object]]:
    rows = []
    for seed in SEEDS:
        case = uncertain_case(seed, FAMILY_TOYS)
        truth = "imitates" if case.traits["imitating"] else "does not imitate"
        rows += [{"truth": truth, "treatment": key, **own} for key, own in scores(case).items()]
    table = pd.DataFrame(rows)
    with_all = pd.concat([table, table.assign(truth="**all**")])
    with_all = with_all.sort_values("treatment", ascending=False, kind="stable")
    for (treatment, truth), part in with_all.groupby(["treatment", "truth"], sort=False):
        ratios = (float(np.exp(np.log(part[key]).mean())) for key in ("error", "interval_score"))
        short = int((part.coverage < 0.6).sum())
        yield treatment, truth, len(part), *ratios, float(part.coverage.mean()), short


SCORES = ["Error", "Interval score", "Coverage"]
TABLES = {
    "stored": (
        ["Case", "Treatment", *SCORES, "Worst bin", "Alarms, %", "Truth rejected, %"],
        stored_rows,
    ),
    "family": (["Treatment", "The truth", "Number", *SCORES, "Coverage < 0.6"], family_rows),
}

if __name__ == "__main__":
    for table_name in sys.argv[1:] or TABLES:
        header, find_rows = TABLES[table_name]
        print_table(table_name, header, find_rows())
