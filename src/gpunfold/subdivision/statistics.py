"""The precision of the data, in steps so coarse that toys of one truth share their sub-bins."""

import numpy as np

from gpunfold.basics.arrays import Array, Indices, diagonal_of, ratio
from gpunfold.model.measurement import Measurement
from gpunfold.system.rates import signal_in


def decades(measurement: Measurement, data: Array, covariance: Array | None) -> Indices:
    """Return log₁₀ of the effective signal events in each row of `data[toy, reco]`, rounded."""
    signal = np.maximum(signal_in(measurement, data, covariance).sum(axis=1), 0)
    events = signal if covariance is None else signal**2 / diagonal_of(covariance).sum()
    return np.asarray(np.round(np.log10(np.maximum(events, 1))), int)


def precision(measurement: Measurement, decade: int, covariance: Array | None) -> Array:
    """Return for each reco bin the effective events in the data per simulated event.

    The data are taken to have the simulated shape, and 10^`decade` effective signal events.
    """
    assert measurement.generated is not None
    simulated = np.maximum(measurement.response_matrix @ measurement.generated, 0)
    events = 10.0**decade
    total = events if covariance is None else np.sqrt(events * diagonal_of(covariance).sum())
    scale = total / simulated.sum()
    signal = scale * simulated
    variances = signal + measurement.background if covariance is None else diagonal_of(covariance)
    return ratio(scale * signal, np.abs(variances))


def precision_of(measurement: Measurement, data: Array, covariance: Array | None) -> Array:
    """Return the `precision` of the first row of `data[toy, reco]`."""
    return precision(measurement, decades(measurement, data, covariance)[0], covariance)
