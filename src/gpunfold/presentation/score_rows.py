"""The rows of the tables that compare methods, or the settings of a sweep."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpunfold.basics.arrays import ratio
from gpunfold.basics.finding_codes import FAILURE, NOT_CONVERGED
from gpunfold.basics.findings import unaccepted
from gpunfold.inference.results.result import Result
from gpunfold.storage.artefacts import plain
from gpunfold.validation.tally import STABLE_DIGITS, Tally, overall_scores


def failed_row(reason: str) -> dict[str, Any]:
    return {"status": "failed", "reason": reason}


def score_row(result: Result, tallies: Mapping[str, Tally]) -> dict[str, Any]:
    """Return a result's figures of merit. `tallies` sum up the toys of each test truth."""
    filled = result.values != 0
    failures = unaccepted(result.findings, FAILURE)
    # The status says that a fit did not converge, so the reason must say how.
    failures.sort(key=lambda found: found.code != NOT_CONVERGED)
    status = "do not publish" if failures else "ok"
    row = {
        "status": status if result.converged else "not converged",
        "reason": failures[0].text if failures else "",
        **overall_scores(tallies, result.level),
        "relative_error": np.median(ratio(result.errors, np.abs(result.values))[filled]),
        "chi2": result.goodness_of_fit.chi2,
        "ndf": result.goodness_of_fit.ndf,
        "effective_dof": result.effective_dof,
        **{f"fitted_{name}": value for name, value in result.hyperparameters.items()},
    }
    return dict(plain(row, STABLE_DIGITS))
