"""One row of a comparison of methods, or of a sweep."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gpunfold.analysis.toy_study import STABLE_DIGITS, merge_chunks, overall_scores
from gpunfold.arrays import ratio
from gpunfold.formats.artefacts import plain
from gpunfold.unfolding.result import Result


def failed_row(reason: str) -> dict[str, Any]:
    return {"status": "failed", "reason": reason}


def overview_row(result: Result, chunks: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    filled = result.values != 0
    row = {
        "status": "ok" if result.converged else "not converged",
        "reason": "" if result.converged else result.warnings[0],
        **overall_scores(merge_chunks(chunks), result.level),
        "relative_error": np.median(ratio(result.errors, np.abs(result.values))[filled]),
        "chi2": result.goodness_of_fit.chi2,
        "ndf": result.goodness_of_fit.ndf,
        "effective_dof": result.effective_dof,
        **{f"fitted_{name}": value for name, value in result.hyperparameters.items()},
    }
    return dict(plain(row, STABLE_DIGITS))
