"""The rows of the tables that compare methods, or the settings of a sweep."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpunfold.basics.arrays import ratio
from gpunfold.inference.results.result import Result
from gpunfold.storage.artefacts import plain
from gpunfold.validation.tally import STABLE_DIGITS, Tally, overall_scores


def failed_row(reason: str) -> dict[str, Any]:
    return {"status": "failed", "reason": reason}


def score_row(result: Result, tallies: Mapping[str, Tally]) -> dict[str, Any]:
    """Return a result's figures of merit. `tallies` sum up the toys of each test truth."""
    filled = result.values != 0
    row = {
        "status": "ok" if result.converged else "not converged",
        "reason": "" if result.converged else result.warnings[0],
        **overall_scores(tallies, result.level),
        "relative_error": np.median(ratio(result.errors, np.abs(result.values))[filled]),
        "chi2": result.goodness_of_fit.chi2,
        "ndf": result.goodness_of_fit.ndf,
        "effective_dof": result.effective_dof,
        **{f"fitted_{name}": value for name, value in result.hyperparameters.items()},
    }
    return dict(plain(row, STABLE_DIGITS))
