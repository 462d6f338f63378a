"""Rough, positive spectra that fits start from."""

import numpy as np

from gpunfold.basics.arrays import TINY, Array, diagonal_of, floats, matvec, ratio
from gpunfold.errors import InputError
from gpunfold.system.system import System

# A few iterations are enough, since the spectrum need only refold roughly to the data.
_ITERATIONS = 4
# The least signal in a reco bin, in errors of the data. The iterations need it to be positive.
_LEAST_SIGNAL = 0.1


def starting_shape(system: System) -> Array:
    """Return the reference, or else a flat density, with holes filled from their neighbours."""
    if system.reference is None:
        values, known = system.bins.volumes, ~system.bins.outside
    else:
        values, known = system.reference, system.reference > 0
    if not known.any():
        raise InputError("The reference is not positive in any bin that has efficiency.")
    return values[system.bins.nearest(known)]


def positive_signal(system: System, data: Array) -> Array:
    """Return the data less the background, but at least a tenth of an error, or of a count."""
    variances = 1.0 if system.covariance is None else diagonal_of(system.covariance)
    return floats(np.maximum(system.signal_in(data), _LEAST_SIGNAL * np.sqrt(variances)))


def rough_estimate(system: System, data: Array, start: Array | None = None) -> Array:
    """Return a spectrum [toy, truth] that roughly refolds to the data, by D'Agostini's method."""
    response = np.maximum(system.response, 0)
    efficiency = response.sum(axis=0)
    signal = positive_signal(system, data)
    # A bin without efficiency is rescaled like the nearest bin that has some.
    nearest = system.bins.nearest(efficiency > 0)
    reco_to_truth = np.ascontiguousarray(ratio(response, efficiency).T[nearest])
    truth = np.tile(starting_shape(system) if start is None else start, (len(data), 1))
    for _ in range(_ITERATIONS):
        truth = truth * matvec(reco_to_truth, ratio(signal, matvec(response, truth)))
    return np.maximum(truth, TINY)
