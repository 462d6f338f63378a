"""The bias that the shape within bins can still cause, estimated without a detector model."""

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.subdivision.curves import rows_along

# Neighbouring columns overlap by 0.8 σ / width, for a resolution σ. A bin thus counts as fully
# blended once σ is about 0.4 of its width.
_BLENDING_PER_OVERLAP = 3
# Where negative weights leave less than this share of a column, its shape is only their noise.
_LEAST_UNCANCELLED = 0.3


def gradient(bins: Binning, axis: int, usable: Mask) -> Array:
    """Return the matrix D[bin, bin], such that D v is the change of a smooth v across each bin."""
    low, high = bins.low[:, axis], bins.high[:, axis]
    matrix = np.zeros((len(bins), len(bins)))
    for row in rows_along(bins, axis, usable & np.isfinite(high - low)):
        if len(row) > 1:
            slopes = np.gradient(np.eye(len(row)), (low + high)[row] / 2, axis=0)
            matrix[np.ix_(row, row)] = (high - low)[row, None] * slopes
    return matrix


def blending(response: Array, bins: Binning, axis: int) -> Array:
    """Return how much the detector mixes each truth bin with its neighbours, from 0 to 1.

    It is 0 for a bin whose events all stay apart from its neighbours'. Only for events within
    about a resolution of an edge does it matter where in their bin they are.
    """
    shapes = np.maximum(response, 0)
    shapes = ratio(shapes, shapes.sum(axis=0))
    bounded = np.isfinite(bins.high - bins.low)[:, axis]
    overlap = np.zeros(len(bins))
    for row in rows_along(bins, axis, bounded & shapes.any(axis=0)):
        with_next = np.minimum(shapes[:, row[1:]], shapes[:, row[:-1]]).sum(axis=0)
        overlap[row] = np.maximum(np.append(with_next, 0), np.append(0, with_next))
    return np.minimum(_BLENDING_PER_OVERLAP * overlap, 1)


def first_order_error(response: Array, bins: Binning, shape: Array, axes: list[int]) -> Array:
    """Return δR, such that δR μ is what R misses where μ / `shape` has a slope within the bins.

    `shape` is the simulated truth. A slope s across a bin moves its events by s / 12 of its width,
    towards the next column.
    """
    error = np.zeros(response.shape)
    efficiency = response.sum(axis=0)
    usable = (shape > 0) & (efficiency > _LEAST_UNCANCELLED * np.abs(response).sum(axis=0))
    for axis in axes:
        across = gradient(bins, axis, usable)
        columns = ratio(response, efficiency)
        # A column changes across its bin through the efficiency, and through the migration.
        change = columns * (across @ efficiency)
        change += (columns @ across.T) * efficiency * blending(response, bins, axis)
        error += (change * shape) @ across * ratio(1.0, shape) / 12
    return floats(error)
