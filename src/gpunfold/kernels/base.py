"""The interface of a kernel, and the evaluation of those that depend on distance alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpunfold.basics.arrays import LARGE, Array, Indices, floats

# Kernels are kept above about exp(−this), so that later products avoid slow subnormal numbers.
LARGEST_EXPONENT = 80.0
# Points are treated as a grid if that has fewer cells than this for each point. With more, the
# empty cells waste the saving.
_MOST_CELLS_PER_POINT = 1.5
# Distances that agree to this many decimals differ only by rounding.
_DISTANCE_DECIMALS = 14
# The axes whose distances are kept: enough for three, each in x and in ln x.
_CACHED_AXES = 6


class Kernel(ABC):
    """A covariance function of unit amplitude on coordinates that run from 0 to 1."""

    max_axes = 3

    @abstractmethod
    def length_names(self, n_axes: int) -> list[str]:
        """Return the names of the length scales. They belong to the axes in turn."""

    @abstractmethod
    def __call__(self, points: Array, lengths: Array) -> Array:
        """Return K[..., point, point], for `points[point, axis]` and `lengths[..., length]`."""

    def derived(self, lengths: Array, low: Array, span: Array) -> dict[str, Array]:
        """Return further hyperparameters to report, from `lengths` in the axis's units."""
        return {}


class StationaryKernel(Kernel):
    """A function of the distance r, measured in one length scale for each axis."""

    @abstractmethod
    def profile(self, squared_distance: Array) -> Array:
        """Return the kernel's value at each r²."""

    def length_names(self, n_axes: int) -> list[str]:
        return ["length_scale"] if n_axes == 1 else [f"length_scale_{a}" for a in range(n_axes)]

    def __call__(self, points: Array, lengths: Array) -> Array:
        if points.shape[1] == 1 and lengths.ndim > 1:
            # Equal bins have few distinct distances, and a stack of kernels is mostly exponentials.
            distances, places = _distinct_distances(points[:, 0].tobytes())
            return self.profile((distances / lengths) ** 2).take(places, axis=-1)
        if len(points) > LARGE and lengths.ndim == 1 and points.shape[1] > 1:
            axes = [np.unique(x, return_inverse=True) for x in points.T]
            if math.prod(len(values) for values, _ in axes) < _MOST_CELLS_PER_POINT * len(points):
                return self._on_grid(axes, lengths)
        terms = (
            np.subtract.outer(x, x) ** 2 * lengths[..., axis, None, None] ** -2
            for axis, x in enumerate(points.T)
        )
        return self.profile(floats(sum(terms, next(terms))))

    def _on_grid(self, axes: Sequence[tuple[Array, Indices]], lengths: Array) -> Array:
        """Return K for points on a grid, evaluating the profile once for each distinct offset.

        `axes` holds each axis's distinct coordinates, and each point's index among them.
        """
        distances, places = zip(*(_distinct_distances(x.tobytes()) for x, _ in axes), strict=True)
        squares = [(along / length) ** 2 for along, length in zip(distances, lengths, strict=True)]
        matrix = self.profile(floats(sum(np.ix_(*squares))))
        # Expand each axis of distances into two of coordinates, the row's and the column's.
        for axis, axis_places in enumerate(places):
            matrix = matrix.take(axis_places, axis=2 * axis)
        rows_then_columns = [*range(0, matrix.ndim, 2), *range(1, matrix.ndim, 2)]
        shape = [len(x) for x, _ in axes]
        matrix = matrix.transpose(rows_then_columns).reshape(math.prod(shape), -1)
        cells = np.ravel_multi_index(tuple(index for _, index in axes), shape)
        is_whole_grid = np.array_equal(cells, np.arange(len(matrix)))
        return matrix if is_whole_grid else matrix[np.ix_(cells, cells)]


@lru_cache(maxsize=_CACHED_AXES)
def _distinct_distances(coordinates: bytes) -> tuple[Array, Indices]:
    """Return the distinct distances on one axis, and the index among them of each [point, point].

    The coordinates come as bytes, so that they can be the cache's key.
    """
    x = np.frombuffer(coordinates)
    distances = np.abs(np.subtract.outer(x, x))
    _, first, places = np.unique(
        distances.round(_DISTANCE_DECIMALS), return_index=True, return_inverse=True
    )
    return distances.ravel()[first], places.reshape(distances.shape)
