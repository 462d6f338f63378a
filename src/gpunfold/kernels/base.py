"""What a kernel provides."""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np

from gpunfold.arrays import Array, Indices, floats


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
        terms = (
            np.subtract.outer(x, x) ** 2 * lengths[..., axis, None, None] ** -2
            for axis, x in enumerate(points.T)
        )
        return self.profile(floats(sum(terms, next(terms))))


@lru_cache(maxsize=2)
def _distinct_distances(coordinates: bytes) -> tuple[Array, Indices]:
    x = np.frombuffer(coordinates)
    distances = np.abs(np.subtract.outer(x, x))
    _, first, places = np.unique(distances.round(14), return_index=True, return_inverse=True)
    return distances.ravel()[first], places.reshape(distances.shape)
