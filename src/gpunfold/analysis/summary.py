"""The tables and the summary of a result."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.analysis.provenance import versions
from gpunfold.formats.csv_output import write_columns, write_matrix
from gpunfold.source_names import REGULARISATION
from gpunfold.unfolding.result import Result
from gpunfold.unfolding.spectrum import Spectrum


def write_tables(folder: Path, result: Result, quantity: Spectrum) -> None:
    write_columns(folder / "unfolded.csv", result._columns())
    write_matrix(folder / "covariance.csv", result.covariance)
    write_columns(folder / "uncertainties.csv", result._bins.columns() | result.uncertainties)
    write_columns(folder / "published.csv", quantity._columns())


def summarise(
    result: Result,
    theory: Mapping[str, Any],
    response: Mapping[str, Any],
    scan_job: Mapping[str, Any],
    unfold_job: Mapping[str, Any],
) -> dict[str, Any]:
    jobs = {"response": response["job"], "scan": scan_job, "unfold": unfold_job}
    fit = result.goodness_of_fit
    bayesian = REGULARISATION in result.sources
    return {
        "method": result.method,
        "hyperparameters": result.hyperparameters,
        "converged": result.converged,
        "level": result.level,
        "error_bars": "posterior covariance" if bayesian else "sampling covariance",
        "goodness_of_fit": {"chi2": fit.chi2, "ndf": fit.ndf, "p_value": fit.p_value},
        "effective_dof": result.effective_dof,
        "data_fraction": result.data_fraction,
        "unmeasured_bins": np.flatnonzero(result.unmeasured),
        "nuisances": {name: vars(pull) for name, pull in result.nuisances.items()},
        "theory": theory,
        "warnings": result.warnings,
        "provenance": {"versions": versions(), **response["origin"], "stages": jobs},
    }
