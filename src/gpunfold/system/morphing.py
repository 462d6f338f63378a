"""The expectation ν(μ, θ) for any values of the nuisance parameters, with its derivatives.

As in HistFactory, the signal and each background is a template that variations add to, times the
factors of its normalisations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, add_to_diagonal, floats, matvec
from gpunfold.model.interpolation import Curve, Exponential, common_weight

# A factor is kept this far from zero, so that its logarithm has a derivative.
_SMALLEST_FACTOR = 1e-9


@dataclass(frozen=True, eq=False)
class Factors:
    """The relative changes [k, reco] at θ = ±1 of the `parameters[k]`."""

    parameters: Indices
    up: Array
    down: Array
    smooth: Mask

    @cached_property
    def _exponential(self) -> Exponential:
        return Exponential(1 + self.up[self.smooth], 1 + self.down[self.smooth])

    def at(self, theta: Array, straight: bool) -> tuple[Array, Array, Array]:
        """Their product [toy, reco], and two derivatives of its logarithm [toy, k, reco]."""
        own = theta[:, self.parameters, None]
        slope = np.broadcast_to((self.up - self.down) / 2, (len(own), *self.up.shape))
        slope = slope + np.sign(own) * (self.up + self.down) / 2 if straight else slope.copy()
        value, bend = 1 + own * slope, np.zeros(slope.shape)
        if self.smooth.any():
            curve = self._exponential.at(own[:, self.smooth, 0])
            value[:, self.smooth], slope[:, self.smooth], bend[:, self.smooth] = curve
        value[np.abs(value) < _SMALLEST_FACTOR] = _SMALLEST_FACTOR
        slope /= value
        return value.prod(axis=1), slope, bend / value - slope**2


@dataclass(frozen=True, eq=False)
class Template:
    """`nominal` is [toy, reco]. The `parameters[k]` add θ `odd` and a multiple of `even`.

    Those are (up ∓ down) / 2, as [toy, k, reco]. Until it is folded, the signal has a first axis
    of truth bins in place of toys.
    """

    nominal: Array
    parameters: Indices
    odd: Array
    even: Array
    factors: Factors

    def folded(self, truth: Array) -> Template:
        def times(array: Array) -> Array:
            rows = truth[:, None, :] @ array.reshape(len(array), -1)
            return rows.reshape(len(truth), *array.shape[1:])

        return replace(
            self, nominal=times(self.nominal), odd=times(self.odd), even=times(self.even)
        )

    def summed(self, theta: Array, common: Array) -> Array:
        """Without its factors."""
        terms = ((theta, self.odd), (common, self.even))
        added = sum((w[:, None, self.parameters] @ change)[:, 0] for w, change in terms)
        return floats(self.nominal + added)

    def slopes(self, common: Curve) -> Array:
        return self.odd + common.slope[:, self.parameters, None] * self.even


@dataclass(frozen=True, eq=False)
class Point:
    """Contents [toy, reco] and their slopes [toy, reco, parameter].

    `backgrounds` and `factors` are by name.
    """

    signal: Array
    signal_slopes: Array
    background: Array
    background_slopes: Array
    backgrounds: dict[str, Array]
    factors: dict[str, Array]

    @property
    def expected(self) -> Array:
        return self.signal + self.background

    @property
    def slopes(self) -> Array:
        return self.signal_slopes + self.background_slopes


@dataclass(frozen=True, eq=False)
class Morphing:
    """`spans` has the parameters of each source. An ensemble has several.

    A `free` parameter has no constraint, and multiplies its background by 1 + θ. `smooth` ones
    are interpolated as HistFactory does. The others are linear, or if `straight` go in a line
    from the nominal to either side.
    """

    spans: dict[str, slice]
    free: Mask
    smooth: Mask
    signal: Template
    backgrounds: dict[str, Template]
    straight: bool = False

    def __len__(self) -> int:
        return len(self.free)

    def folded(self, truth: Array) -> Morphing:
        """For `truth[toy, bin]`. `at` and `common_changes` need this first."""
        return replace(self, signal=self.signal.folded(truth))

    def at(self, theta: Array) -> Point:
        common = common_weight(theta, self.smooth, self.straight)
        slopes = np.zeros((2, len(theta), len(self), self.signal.nominal.shape[-1]))

        def added(template: Template, into: Array) -> tuple[Array, Array]:
            factor, rates, _ = template.factors.at(theta, self.straight)
            values = factor * template.summed(theta, common.value)
            into[:, template.parameters] += factor[:, None] * template.slopes(common)
            into[:, template.factors.parameters] += values[:, None] * rates
            return values, factor

        signal = added(self.signal, slopes[0])[0]
        others = {name: added(template, slopes[1]) for name, template in self.backgrounds.items()}
        return Point(
            signal,
            slopes[0].mT,
            floats(sum((values for values, _ in others.values()), np.zeros(signal.shape))),
            slopes[1].mT,
            {name: values for name, (values, _) in others.items()},
            {name: factor for name, (_, factor) in others.items()},
        )

    def common_changes(self) -> tuple[Array, Array]:
        """What up and down share, of the signal and the rest, as [toy, reco, parameter]."""
        changes = np.zeros((2, *self.signal.nominal.shape, len(self))).mT
        for index, template in enumerate([self.signal, *self.backgrounds.values()]):
            into, factors = changes[min(index, 1)], template.factors
            into[:, template.parameters] += template.even
            into[:, factors.parameters] += (
                template.nominal[:, None] * (factors.up + factors.down) / 2
            )
        return changes[0].mT, changes[1].mT

    def response(self, theta: Array) -> Array:
        """R(θ), for one θ."""
        common = common_weight(theta[None], self.smooth, self.straight)
        factor = self.signal.factors.at(theta[None], self.straight)[0]
        return floats((factor * self.signal.summed(theta[None], common.value)).T)

    def pulled_back(self, theta: Array, weights: Array) -> Array:
        """R(θ)ᵀ weights, for each toy's θ."""
        signal, common = self.signal, common_weight(theta, self.smooth, self.straight).value
        weights = weights * signal.factors.at(theta, self.straight)[0]
        total = weights @ signal.nominal.T
        for factors, changes in ((theta, signal.odd), (common, signal.even)):
            if factors[:, signal.parameters].any():
                products = factors[:, signal.parameters, None] * weights[:, None, :]
                total += products.reshape(len(theta), -1) @ changes.reshape(len(changes), -1).T
        return floats(total)

    def curvature(self, truth: Array, theta: Array, weights: Array) -> Array:
        """Σ weights[i] ∂²ν[i], by μ and then θ, for one μ and θ."""
        bins, common = len(truth), common_weight(theta[None], self.smooth, self.straight)
        half = np.zeros((bins + len(self), bins + len(self)))
        own = half[bins:, bins:]
        for index, template in enumerate(
            [self.signal.folded(truth[None]), *self.backgrounds.values()]
        ):
            shaped, scaled = template.parameters, template.factors.parameters
            (factor,), (rates,), (bends,) = template.factors.at(theta[None], self.straight)
            weighted = weights * factor
            values = weighted * template.summed(theta[None], common.value)[0]
            products = add_to_diagonal((rates * values) @ rates.T, bends @ values)
            own[np.ix_(scaled, scaled)] += products / 2
            own[np.ix_(scaled, shaped)] += (rates * weighted) @ template.slopes(common)[0].T
            own[shaped, shaped] += common.bend[0, shaped] * (template.even[0] @ weighted) / 2
            if index == 0:
                signal = self.signal
                evens = common.slope[0, shaped] * matvec(signal.even, weighted)
                half[:bins, bins + shaped] += matvec(signal.odd, weighted) + evens
                half[:bins, bins + scaled] += (self.response(theta).T * weights) @ rates.T
        return floats(half + half.T)
