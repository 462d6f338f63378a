"""Rough, positive spectra that fits start from."""

import numpy as np

from gpunfold.basics.arrays import TINY, Array, diagonal_of, floats, matvec, ratio
from gpunfold.errors import InputError
from gpunfold.system.system import System

_ITERATIONS = 4


def starting_shape(system: System) -> Array:
    """The reference, or a flat density, with its holes filled from their neighbours."""
    known = ~system.bins.outside if system.reference is None else system.reference > 0
    if not known.any():
        raise InputError("The reference is not positive in any bin that has efficiency.")
    values = system.bins.volumes if system.reference is None else system.reference
    return values[system.bins.nearest(known)]


def positive_signal(system: System, data: Array) -> Array:
    """The data less the background, but at least a tenth of an error."""
    variances = 1.0 if system.covariance is None else diagonal_of(system.covariance)
    return floats(np.maximum(system.signal_in(data), 0.1 * np.sqrt(variances)))


def rough_estimate(system: System, data: Array, start: Array | None = None) -> Array:
    """A spectrum that roughly refolds to the data, from a few of D'Agostini's iterations."""
    response = np.maximum(system.response, 0)
    efficiency, signal = response.sum(axis=0), positive_signal(system, data)
    back = np.ascontiguousarray(ratio(response, efficiency).T[system.bins.nearest(efficiency > 0)])
    truth = np.tile(starting_shape(system) if start is None else start, (len(data), 1))
    for _ in range(_ITERATIONS):
        truth = truth * matvec(back, ratio(signal, matvec(response, truth)))
    return np.maximum(truth, TINY)
