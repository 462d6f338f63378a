"""The expectation as a linear function of the nuisance parameters, for the GP methods.

A relative change of the signal's yield cannot be told from a change of the spectrum's size, so it
is taken out here and applied after the fit. Inside, the prior would pull on it and drag the result
down (Peelle's puzzle).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Mask, add_to_diagonal, floats, matvec, ratio, solve
from gpunfold.system.noise import add_noise, variances_of, weigh
from gpunfold.system.nuisances.morphing import Morphing, Point
from gpunfold.system.nuisances.remainder import Remainder

# The Gauss–Newton steps towards the best θ. Few are needed, since the tangent need only touch near
# it: the fit then integrates along the tangent.
STEPS = 3
# A constrained θ is held within this many σ, so that a poor truth cannot drive it far away.
_LARGEST_PULL = 6.0
# A free rate gets a prior about its own fit that is too wide to constrain it: this times its size.
_WIDE_BY_SIZE = 20.0
# This times its error is added to that width, so that a rate near zero is free as well.
_WIDE_BY_ERROR = 1000.0


@dataclass(frozen=True, eq=False)
class Tangent:
    """The approximation ν ≈ `origin` + `shapes` z, in which z has a unit normal prior.

    The nuisance parameters are θ = `centre` + `widths` z. The signal's yield, relative to the
    nominal one, is exp(`log_yield` + `yields` z). Both approximations touch the true functions at
    z = `touching`, where ν is `expected` and each background is multiplied by its `factors`.
    `shapes` is [toy, reco, parameter]. The `remainder` is what the interpolation cannot tell.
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
    remainder: Remainder

    @property
    def theta(self) -> Array:
        """The nuisance parameters [toy, parameter] at which it touches."""
        return self.centre + self.touching

    @property
    def relative_yield(self) -> Array:
        """The signal's yield [toy] there, over the nominal one."""
        return floats(np.exp(self.log_yield + (self.yields * self.touching).sum(axis=1)))


def without_yield(signal: Array, changes: Array) -> tuple[Array, Array]:
    """Split k changes of the signal into shape [toy, reco, k] and relative yield [toy, k]."""
    yields = ratio(changes.sum(axis=1), signal.sum(axis=1, keepdims=True))
    return changes - signal[..., None] * yields[:, None, :], yields


def _at_nominal_yield(folded: Morphing, point: Point) -> tuple[Array, Array, Array, Array]:
    """Return the expectation and its slopes by θ, with the signal scaled to its nominal yield.

    Also return the relative yield that was divided out, and the slopes of its logarithm.
    """
    relative_yield = ratio(point.signal.sum(axis=1), folded.signal.nominal.sum(axis=1))
    relative_yield = np.where(relative_yield > 0, relative_yield, 1)
    shapes, yields = without_yield(point.signal, point.signal_slopes)
    expected = point.signal / relative_yield[:, None] + point.background
    slopes = shapes / relative_yield[:, None, None] + point.background_slopes
    return expected, slopes, relative_yield, yields


def stepped(theta: Array, free: Mask, slopes: Array, residual: Array, noise: Array) -> Array:
    """Return θ after one Gauss–Newton step. All but the `free` ones have a unit normal prior."""
    weighted = weigh(noise, slopes).mT
    curvature = add_to_diagonal(weighted @ slopes, floats(~free))
    gradient = matvec(weighted, residual) - theta * ~free
    theta = theta + solve(curvature, gradient[..., None])[..., 0]
    return np.where(free, theta, np.clip(theta, -_LARGEST_PULL, _LARGEST_PULL))


def tangent(
    morphing: Morphing,
    truth: Array,
    data: Array | None,
    noise_at: Callable[[Array], Array],
) -> Tangent:
    """Return the tangent near the θ that best fit the `data` at this truth, or else at θ = 0.

    `noise_at` returns the data's noise for an expectation.
    """
    folded, free = morphing.folded(truth), morphing.free
    remainder = Remainder(folded)
    theta = np.zeros((len(truth), len(morphing)))
    point = folded.at(theta)
    expected, slopes, relative_yield, yields = _at_nominal_yield(folded, point)
    if data is not None:
        for step in range(STEPS):
            # A free background may start with any size, so the first variances come from the data.
            noise = add_noise(noise_at(data if step == 0 else expected), remainder.noise(theta))
            theta = stepped(theta, free, slopes, data - expected, noise)
            point = folded.at(theta)
            expected, slopes, relative_yield, yields = _at_nominal_yield(folded, point)
    # The prior of a constrained parameter is centred on zero, and that of a free one on its fit.
    touching = theta * ~free
    widths = np.ones(theta.shape)
    if free.any():
        variances = variances_of(noise_at(expected))
        errors = ((slopes[..., free] ** 2 / variances[..., None]).sum(axis=1)) ** -0.5
        widths[:, free] = _WIDE_BY_SIZE * np.abs(1 + theta[:, free]) + _WIDE_BY_ERROR * errors
    return Tangent(
        origin=expected - matvec(slopes, touching),
        shapes=slopes * widths[:, None, :],
        log_yield=np.log(relative_yield) - (yields * touching).sum(axis=1),
        yields=yields,
        centre=theta * free,
        widths=widths,
        touching=touching,
        expected=expected,
        factors=point.factors,
        remainder=remainder,
    )
