"""What the shape within bins can still do to a result, without any model of the detector."""

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.subdivision.curves import rows_along


def gradient(bins: Binning, axis: int, usable: Mask) -> Array:
    """D[bin, bin], such that D v is the change of a smooth v across each bin."""
    low, high = bins.low[:, axis], bins.high[:, axis]
    matrix = np.zeros((len(bins), len(bins)))
    for row in rows_along(bins, axis, usable & np.isfinite(high - low)):
        if len(row) > 1:
            slopes = np.gradient(np.eye(len(row)), (low + high)[row] / 2, axis=0)
            matrix[np.ix_(row, row)] = (high - low)[row, None] * slopes
    return matrix


def blending(response: Array, bins: Binning, axis: int) -> Array:
    """From 0, for a bin whose events all stay apart from its neighbours', to 1.

    Neighbouring columns overlap by 0.8 σ / width. Only the events that near an edge mind where in
    their bin they are.
    """
    shapes = np.maximum(response, 0)
    shapes = ratio(shapes, shapes.sum(axis=0))
    overlap, bounded = np.zeros(len(bins)), np.isfinite(bins.high - bins.low)[:, axis]
    for row in rows_along(bins, axis, bounded & shapes.any(axis=0)):
        shared = np.minimum(shapes[:, row[1:]], shapes[:, row[:-1]]).sum(axis=0)
        overlap[row] = np.maximum(np.append(shared, 0), np.append(0, shared))
    return np.minimum(3 * overlap, 1)


def first_order_error(response: Array, bins: Binning, shape: Array, axes: list[int]) -> Array:
    """δR, such that δR μ is what R misses where μ / `shape` has a slope within the bins.

    A slope s across a bin moves its events by s / 12 of its width, towards the next column.
    """
    error, efficiency = np.zeros(response.shape), response.sum(axis=0)
    usable = (shape > 0) & (efficiency > 0)
    for axis in axes:
        across = gradient(bins, axis, usable)
        columns = ratio(response, efficiency)
        change = columns * (across @ efficiency)
        change += (columns @ across.T) * efficiency * blending(response, bins, axis)
        error += (change * shape) @ across * ratio(1.0, shape) / 12
    return floats(error)
