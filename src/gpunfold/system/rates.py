"""Rough rates of the free backgrounds before any fit, and whether the data determine them.

A *free* background has no constraint on its normalisation. Its *rate* is the factor on it.
"""

from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, diagonal_of, ratio
from gpunfold.errors import FitError
from gpunfold.histograms.lookup import sum_into
from gpunfold.model.measurement import Measurement

# The share of a background's significance that nothing else may be able to imitate.
_LEAST_DISTINCT = 1e-4
# A bin where the reference is empty gets this share of its maximum, so that it keeps its column.
_EMPTY_BIN_WEIGHT = 1e-9
# Combinations of the signal's columns with a smaller relative singular value count as zero.
_RANK_TOLERANCE = 1e-9
# Keeps the normal equations solvable when a background can be imitated entirely.
_RIDGE = 1e-14
# A rate stays positive, so that a background that is scaled by it keeps its shape.
_LEAST_RATE = 1e-9


class _RateFit(NamedTuple):
    """The rate of each free background, its error, and how `distinct` the background is.

    `distinct` is the share of its significance that neither the signal nor the other free
    backgrounds can imitate.
    """

    rates: Array
    errors: Array
    distinct: Array


def _signal_columns(measurement: Measurement) -> Array:
    """Return the signal's shape in reco from each truth bin, as [reco, bin], with sub-bins summed.

    A flow bin that has a simulated size is tied to its neighbour in range.
    """
    folding, truth = measurement.folding, measurement.truth
    reference, refinement = measurement.reference, measurement.refinement
    groups = np.arange(len(truth)) if refinement is None else refinement.parents
    if reference is None:
        return sum_into(folding, groups, groups.max() + 1, axis=1)
    populated = reference > 0
    groups = np.where(populated, groups[truth.nearest(populated & ~truth.outside)], groups)
    weights = np.where(populated, reference, _EMPTY_BIN_WEIGHT * reference.max())
    return sum_into(folding * weights, groups, groups.max() + 1, axis=1)


def _fit_rates(measurement: Measurement, data: Array, covariance: Array | None) -> _RateFit:
    """Fit the rates to one data set by least squares, with every truth bin left free."""
    errors = np.sqrt(np.maximum(data, 1) if covariance is None else diagonal_of(covariance))
    signal = _signal_columns(measurement) / errors[:, None]
    signal = signal[:, signal.any(axis=0)]
    signal /= np.linalg.norm(signal, axis=0)
    free = np.column_stack(
        [measurement.backgrounds[name].values for name in measurement.free_backgrounds]
    )
    # The last column is the data's excess over the nominal backgrounds.
    columns = np.column_stack([free, data - measurement.background]) / errors[:, None]
    significances = np.linalg.norm(columns[:, :-1], axis=0)
    # Only what no signal can imitate says anything about the rates.
    unlike_signal = columns - signal @ np.linalg.lstsq(signal, columns, rcond=_RANK_TOLERANCE)[0]
    shapes, excess = ratio(unlike_signal[:, :-1], significances), unlike_signal[:, -1]
    inverse = np.linalg.inv(shapes.T @ shapes + _RIDGE * np.eye(len(significances)))
    inflation = np.sqrt(np.abs(np.diag(inverse)))
    return _RateFit(
        rates=1 + ratio(inverse @ shapes.T @ excess, significances),
        errors=ratio(inflation, significances),
        distinct=1 / inflation,
    )


def rough_rates(
    measurement: Measurement, data: Array, covariance: Array | None
) -> dict[str, float]:
    """Return each free background's rate in one data set. It stays near 1 unless clearly not 1."""
    if not (names := measurement.free_backgrounds):
        return {}
    rates, errors, _ = _fit_rates(measurement, data, covariance)
    trusted_share = np.maximum(1 - ratio(errors, rates - 1) ** 2, 0)
    rates = np.maximum(1 + trusted_share * (rates - 1), _LEAST_RATE)
    return dict(zip(names, rates.tolist(), strict=True))


def check_determined(measurement: Measurement, data: Array, covariance: Array | None) -> None:
    """Refuse a free background that can be imitated, or whose error exceeds all the data."""
    if not (names := measurement.free_backgrounds):
        return
    _, errors, distinct = _fit_rates(measurement, data, covariance)
    events = np.array([np.abs(measurement.backgrounds[name].values).sum() for name in names])
    undetermined = (distinct < _LEAST_DISTINCT) | (errors * events > np.abs(data).sum())
    if undetermined.any():
        listed = ", ".join(map(repr, np.array(names)[undetermined].tolist()))
        raise FitError(
            f"The data cannot determine the free normalisation of {listed}: it is empty, or the "
            "signal and the other free backgrounds can imitate it. Add a control region for it, "
            "or give it an uncertainty."
        )


def signal_in(measurement: Measurement, data: Array, covariance: Array | None) -> Array:
    """Return `data[toy, reco]` less the backgrounds, with the free ones at their rough rates.

    With several channels, the bins that no signal reaches are set to zero.
    """
    signal = data - measurement.background
    if measurement.free_backgrounds:
        for toy_signal, toy_data in zip(signal, data, strict=True):
            for name, rate in rough_rates(measurement, toy_data, covariance).items():
                toy_signal -= (rate - 1) * measurement.backgrounds[name].values
    if len(measurement.channels) > 1:
        return signal * measurement.folding.any(axis=1)
    return signal
