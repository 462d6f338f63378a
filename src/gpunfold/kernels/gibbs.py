"""A kernel whose length scale changes along the axis."""

import numpy as np

from gpunfold.basics.arrays import Array, floats, outer
from gpunfold.kernels.base import LARGEST_EXPONENT, Kernel


class Gibbs(Kernel):
    """k = √(2 l l' / (l² + l'²)) exp(−(x − x')² / (l² + l'²)), with l(x) = b x + c.

    This is the paper's eq. (15). It is parametrised by l at both ends of the axis: that keeps l
    positive, and avoids the flat ridge that the marginal likelihood has in b and c.
    """

    max_axes = 1

    def length_names(self, n_axes: int) -> list[str]:
        return ["length_scale_low", "length_scale_high"]

    def __call__(self, points: Array, lengths: Array) -> Array:
        x = points[:, 0]
        length_at = lengths[..., :1] * (1 - x) + lengths[..., 1:] * x
        inverse_squares = 1 / (length_at[..., :, None] ** 2 + length_at[..., None, :] ** 2)
        exponent = np.maximum(-(np.subtract.outer(x, x) ** 2) * inverse_squares, -LARGEST_EXPONENT)
        return floats(np.sqrt(outer(2 * length_at, length_at) * inverse_squares) * np.exp(exponent))

    def derived(self, lengths: Array, low: Array, span: Array) -> dict[str, Array]:
        """Return the paper's b and c, for an axis that starts at `low` and has this `span`."""
        slope = (lengths[..., 1] - lengths[..., 0]) / span[0]
        return {"b": slope, "c": lengths[..., 0] - slope * low[0]}
