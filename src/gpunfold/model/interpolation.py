"""Interpolation of an effect that is known at θ = ±1 to any value of its nuisance parameter θ."""

from typing import Literal, NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats

Interpolation = Literal["quadratic", "linear", "histfactory"]
INTERPOLATIONS = ("quadratic", "linear", "histfactory")


class Curve(NamedTuple):
    """A function of θ with its first two derivatives."""

    value: Array
    slope: Array
    bend: Array


def mirrored(up: Array | float, interpolation: str) -> Array:
    """Return the relative change at θ = −1 of a normalisation that changes by `up` at θ = +1.

    The factor is (1 + up)^θ for "histfactory", and otherwise 1 + θ up.
    """
    return floats(1 / (1 + up) - 1 if interpolation == "histfactory" else -up)


def common_weight(theta: Array, smooth: Mask, quadratic: Mask) -> Curve:
    """Return the weight of (up + down) / 2 in an additive change, where (up − down) / 2 has θ.

    For the `smooth` parameters, the weight is that of HistFactory's code 4p. For the `quadratic`
    ones it is θ², which gives the parabola through the three templates. For the others it is zero.
    """
    inner = smooth & (np.abs(theta) < 1)
    square = theta**2
    outer = Curve(
        smooth * np.abs(theta) + quadratic * square,
        floats(smooth * np.sign(theta) + 2 * theta * quadratic),
        2 * floats(quadratic),
    )
    return Curve(
        np.where(inner, square * (15 - square * (10 - 3 * square)) / 8, outer.value),
        np.where(inner, theta * (15 - square * (20 - 9 * square)) / 4, outer.slope),
        np.where(inner, (15 - square * (60 - 45 * square)) / 4, outer.bend),
    )


class Exponential:
    """HistFactory's code 4: `up`^θ and `down`^−θ, joined by a polynomial of the sixth order.

    `up` and `down` are the factors at θ = +1 and θ = −1, as [parameter, bin].
    """

    def __init__(self, up: Array, down: Array) -> None:
        self._logs = np.log(up), -np.log(down)
        # The polynomial meets the value and two derivatives at both ends. s and a are the
        # symmetric and antisymmetric parts of those.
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
        """Return the factor and its derivatives [toy, parameter, bin] at theta[toy, parameter]."""
        theta = theta[..., None]
        orders = np.arange(7)
        # Row d of `powers` holds the d-th derivative of each power of θ.
        factors = floats([orders**0, orders, orders * (orders - 1)])
        powers = factors * theta[..., None] ** np.maximum(orders - np.arange(3)[:, None], 0)
        inside = np.moveaxis(powers @ self._coefficients, -2, 0)
        beyond = np.abs(theta[..., 0]) >= 1
        if beyond.any():
            rate = np.where(theta > 0, *self._logs)[beyond]
            value = np.exp(rate * theta[beyond])
            inside[:, beyond] = value, rate * value, rate**2 * value
        return Curve(*inside)
