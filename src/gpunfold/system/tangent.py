"""The expectation as a linear function of the nuisance parameters, for the GP methods.

A relative change of the signal's yield cannot be told from a change of the spectrum's size, so it
is taken out here and applied after the fit. Inside, the prior would pull on it and drag the result
down (Peelle's puzzle).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, floats, matvec, ratio, solve
from gpunfold.system.morphing import Morphing, Point

_STEPS = 3
_LARGEST_PULL = 6.0
# A free rate has a prior about its own fit that is this many times its size, and its error.
_WIDE_BY_SIZE, _WIDE_BY_ERROR = 20.0, 1000.0


@dataclass(frozen=True, eq=False)
class Tangent:
    """ν ≈ `origin` + `shapes` z, where z is unit normal and θ = `centre` + `widths` z.

    The signal's yield is then exp(`log_yield` + `yields` z). Both touch the true functions at
    z = `touching`, where ν is `expected` and each background has its `factors`.
    """

    origin: Array
    shapes: Array
    log_yield: Array
    yields: Array
    centre: Array
    widths: Array
    touching: Array
    expected: Array
    factors: dict[str, Array]


def without_yield(signal: Array, changes: Array) -> tuple[Array, Array]:
    """Changes [toy, reco, k] of the signal, as those of its shape and of its yield [toy, k]."""
    yields = ratio(changes.sum(axis=1), signal.sum(axis=1, keepdims=True))
    return changes - signal[..., None] * yields[:, None, :], yields


def _at_nominal_yield(folded: Morphing, point: Point) -> tuple[Array, Array, Array, Array]:
    """The expectation, its slopes, and the relative yield with its logarithm's slopes."""
    size = ratio(point.signal.sum(axis=1), folded.signal.nominal.sum(axis=1))
    size = np.where(size > 0, size, 1)
    shapes, yields = without_yield(point.signal, point.signal_slopes)
    expected = point.signal / size[:, None] + point.background
    return expected, shapes / size[:, None, None] + point.background_slopes, size, yields


def tangent(
    morphing: Morphing,
    truth: Array,
    data: Array | None,
    variances: Callable[[Array], Array],
) -> Tangent:
    """Near the θ that best fit the `data` at this truth, or without data at θ = 0.

    `variances` gives those of the data for an expectation.
    """
    folded, free = morphing.folded(truth), morphing.free
    theta = np.zeros((len(truth), len(morphing)))
    point = folded.at(theta)
    expected, slopes, size, yields = _at_nominal_yield(folded, point)
    for step in range(0 if data is None else _STEPS):
        assert data is not None
        # A free background may start with any size, and then says nothing about the variances.
        weighted = (slopes / variances(expected if step else data)[..., None]).mT
        curvature = add_to_diagonal(weighted @ slopes, floats(~free))
        pull = matvec(weighted, data - expected) - theta * ~free
        theta = theta + solve(curvature, pull[..., None])[..., 0]
        theta = np.where(free, theta, np.clip(theta, -_LARGEST_PULL, _LARGEST_PULL))
        point = folded.at(theta)
        expected, slopes, size, yields = _at_nominal_yield(folded, point)
    widths, touching = np.ones(theta.shape), theta * ~free
    if free.any():
        errors = ((slopes[..., free] ** 2 / variances(expected)[..., None]).sum(axis=1)) ** -0.5
        widths[:, free] = _WIDE_BY_SIZE * np.abs(1 + theta[:, free]) + _WIDE_BY_ERROR * errors
    return Tangent(
        origin=expected - matvec(slopes, touching),
        shapes=slopes * widths[:, None, :],
        log_yield=np.log(size) - (yields * touching).sum(axis=1),
        yields=yields,
        centre=theta * free,
        widths=widths,
        touching=touching,
        expected=expected,
        factors=point.factors,
    )
