"""How an effect that is known at θ = ±1 goes on to any θ."""

from typing import Literal, NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats

Interpolation = Literal["linear", "histfactory"]
INTERPOLATIONS = ("linear", "histfactory")


class Curve(NamedTuple):
    """A function of θ with its first two derivatives."""

    value: Array
    slope: Array
    bend: Array


def mirrored(up: Array | float, interpolation: str) -> Array:
    """The relative change at θ = −1 of a symmetric normalisation: 1 + θ up, or (1 + up)^θ."""
    return floats(-up if interpolation == "linear" else 1 / (1 + up) - 1)


def common_weight(theta: Array, smooth: Mask, straight: bool) -> Curve:
    """The factor on (up + down) / 2, beside the factor θ on (up − down) / 2.

    Where `smooth`, it is HistFactory's code 4p. Elsewhere it is zero, or with `straight` |θ|.
    """
    inner, square = smooth & (np.abs(theta) < 1), theta**2
    outer = floats(smooth | straight)
    return Curve(
        np.where(inner, square * (15 - square * (10 - 3 * square)) / 8, outer * np.abs(theta)),
        np.where(inner, theta * (15 - square * (20 - 9 * square)) / 4, outer * np.sign(theta)),
        np.where(inner, (15 - square * (60 - 45 * square)) / 4, 0),
    )


class Exponential:
    """HistFactory's code 4: `up`^θ and `down`^−θ, joined by a polynomial of the sixth order.

    The factors are [parameter, bin].
    """

    def __init__(self, up: Array, down: Array) -> None:
        self._logs = np.log(up), -np.log(down)
        ends = [(up * self._logs[0] ** n, down * self._logs[1] ** n) for n in range(3)]
        s0, s1, s2 = ((high + low) / 2 for high, low in ends)
        a0, a1, a2 = ((high - low) / 2 for high, low in ends)
        self._coefficients = np.stack(
            [
                np.ones_like(up),
                (15 * a0 - 7 * s1 + a2) / 8,
                (24 * (s0 - 1) - 9 * a1 + s2) / 8,
                (-5 * a0 + 5 * s1 - a2) / 4,
                (12 * (1 - s0) + 7 * a1 - s2) / 4,
                (3 * a0 - 3 * s1 + a2) / 8,
                (8 * (s0 - 1) - 5 * a1 + s2) / 8,
            ],
            axis=1,
        )

    def at(self, theta: Array) -> Curve:
        """For theta[toy, parameter], as [toy, parameter, bin]."""
        theta, orders = theta[..., None], np.arange(7)
        factors = floats([orders**0, orders, orders * (orders - 1)])
        powers = factors * theta[..., None] ** np.maximum(orders - np.arange(3)[:, None], 0)
        inside = np.moveaxis(powers @ self._coefficients, -2, 0)
        beyond = np.abs(theta[..., 0]) >= 1
        if beyond.any():
            rate = np.where(theta > 0, *self._logs)[beyond]
            value = np.exp(rate * theta[beyond])
            inside[:, beyond] = value, rate * value, rate**2 * value
        return Curve(*inside)
