"""The tables and the summary of a result."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.formats.csv_output import write_columns, write_matrix
from gpunfold.inference.result import Result
from gpunfold.inference.spectrum import Spectrum, table_columns
from gpunfold.source_names import REGULARISATION


def write_tables(folder: Path, result: Result, quantity: Spectrum) -> None:
    write_columns(folder / "unfolded.csv", table_columns(result))
    write_matrix(folder / "covariance.csv", result.covariance)
    write_columns(
        folder / "uncertainties.csv", result.internal.bins.columns() | result.uncertainties
    )
    write_columns(folder / "published.csv", table_columns(quantity))


def summarise(result: Result, theory: Mapping[str, Any]) -> dict[str, Any]:
    fit = result.goodness_of_fit
    bayesian = REGULARISATION in result.sources
    return {
        "converged": result.converged,
        "method": result.method,
        "hyperparameters": result.hyperparameters,
        "level": result.level,
        "error_bars": "posterior covariance" if bayesian else "sampling covariance",
        "goodness_of_fit": {"chi2": fit.chi2, "ndf": fit.ndf, "p_value": fit.p_value},
        "effective_dof": result.effective_dof,
        "data_fraction": result.data_fraction,
        "unmeasured_bins": np.flatnonzero(result.unmeasured),
        "nuisances": {name: vars(pull) for name, pull in result.nuisances.items()},
        "features": [vars(feature) for feature in result.features],
        "theory": theory,
        "warnings": result.warnings,
    }
