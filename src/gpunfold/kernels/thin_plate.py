"""The kernel equivalent to spline (Tikhonov) regularisation."""

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.kernels.base import Kernel


class ThinPlate(Kernel):
    """k = 2r³ − 3R r² + R³, with r = |x − x'|.

    It is positive semidefinite only while R is at least the span of all points. R is therefore
    the whole axis, here 1, which also holds every point that can be predicted.
    """

    max_axes = 1

    def length_names(self, n_axes: int) -> list[str]:
        return []

    def __call__(self, points: Array, lengths: Array) -> Array:
        r = np.abs(np.subtract.outer(points[:, 0], points[:, 0]))
        return np.broadcast_to(2 * r**3 - 3 * r**2 + 1, (*lengths.shape[:-1], *r.shape))
