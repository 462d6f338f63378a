"""Checks of a prediction that a user gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, correlation
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.objects import as_covariance, as_histogram
from gpunfold.model.assembly.observing import check_symmetric

# An eigenvalue of a correlation matrix may be this far below zero through rounding.
_EIGENVALUE_TOLERANCE = 1e-6


def on_same_bins(prediction: Any, bins: Binning, axis_names: Sequence[str]) -> Histogram:
    """Return the prediction as a histogram without flow bins. Refuse it unless it has `bins`."""
    given = as_histogram(prediction, "prediction", axis_names).in_range()
    if len(given.values) != len(bins):
        raise InputError(f"The prediction has {len(given.values)} bins, not {len(bins)}.")
    given.check_shape(bins)
    if given.bins is not None and not given.bins.matches(bins):
        raise InputError(
            "The prediction has other bin edges than the result. Rebin it; or if its axis only "
            "numbers the bins, give its values as an array."
        )
    return given


def prediction_covariance(given: Histogram, covariance: Any) -> Array:
    """Return the prediction's covariance matrix: `covariance`, or else from its own variances."""
    size = len(given.values)
    if covariance is None:
        covariance = np.zeros(size) if given.variances is None else given.variances
    matrix = as_covariance(covariance, given.bins, "The prediction's covariance", [])
    if matrix.shape not in ((size,), (size, size)):
        raise InputError(f"The prediction has {size} bins, but its covariance {matrix.shape}.")
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    check_symmetric(matrix)
    negative_variance = (np.diag(matrix) < 0).any()
    if negative_variance or np.linalg.eigvalsh(correlation(matrix))[0] < -_EIGENVALUE_TOLERANCE:
        raise InputError("The prediction's covariance has a negative variance or eigenvalue.")
    return matrix
