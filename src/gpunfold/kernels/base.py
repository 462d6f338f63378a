"""What a kernel provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpunfold.basics.arrays import LARGE, Array, Indices, floats


class Kernel(ABC):
    """A covariance function of unit amplitude on coordinates that run from 0 to 1."""

    max_axes = 3

    @abstractmethod
    def length_names(self, n_axes: int) -> list[str]:
        """Names of the length scales. They belong to the axes in turn."""

    @abstractmethod
    def __call__(self, points: Array, lengths: Array) -> Array:
        """K[..., point, point], for `points[point, axis]` and `lengths[..., length]`."""

    def derived(self, lengths: Array, low: Array, span: Array) -> dict[str, Array]:
        """Further hyperparameters to report, from `lengths` in the axis's units."""
        return {}


class StationaryKernel(Kernel):
    """A function of the distance r, measured in one length scale for each axis."""

    @abstractmethod
    def profile(self, squared_distance: Array) -> Array: ...

    def length_names(self, n_axes: int) -> list[str]:
        return ["length_scale"] if n_axes == 1 else [f"length_scale_{a}" for a in range(n_axes)]

    def __call__(self, points: Array, lengths: Array) -> Array:
        if points.shape[1] == 1 and lengths.ndim > 1:
            # Equal bins have few distinct distances, and a stack of kernels is mostly exponentials.
            distances, places = _distinct_distances(points[:, 0].tobytes())
            return self.profile((distances / lengths) ** 2).take(places, axis=-1)
        if len(points) > LARGE and lengths.ndim == 1 and points.shape[1] > 1:
            axes = [np.unique(x, return_inverse=True) for x in points.T]
            if math.prod(len(values) for values, _ in axes) < 1.5 * len(points):
                return self._on_grid(axes, lengths)
        terms = (
            np.subtract.outer(x, x) ** 2 * lengths[..., axis, None, None] ** -2
            for axis, x in enumerate(points.T)
        )
        return self.profile(floats(sum(terms, next(terms))))

    def _on_grid(self, axes: Sequence[tuple[Array, Indices]], lengths: Array) -> Array:
        """Each axis has its distinct coordinates, and each point's index among them."""
        distances, places = zip(*(_distinct_distances(x.tobytes()) for x, _ in axes), strict=True)
        squares = np.ix_(
            *((own / length) ** 2 for own, length in zip(distances, lengths, strict=True))
        )
        matrix, shape = self.profile(floats(sum(squares))), [len(x) for x, _ in axes]
        for axis, own in enumerate(places):
            matrix = matrix.take(own, axis=2 * axis)
        order = [*range(0, matrix.ndim, 2), *range(1, matrix.ndim, 2)]
        matrix = matrix.transpose(order).reshape(math.prod(shape), -1)
        cells = np.ravel_multi_index(tuple(index for _, index in axes), shape)
        whole = np.array_equal(cells, np.arange(len(matrix)))
        return matrix if whole else matrix[np.ix_(cells, cells)]


@lru_cache(maxsize=6)
def _distinct_distances(coordinates: bytes) -> tuple[Array, Indices]:
    x = np.frombuffer(coordinates)
    distances = np.abs(np.subtract.outer(x, x))
    _, first, places = np.unique(distances.round(14), return_index=True, return_inverse=True)
    return distances.ravel()[first], places.reshape(distances.shape)
