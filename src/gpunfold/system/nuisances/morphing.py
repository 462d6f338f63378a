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
    """The normalisation factors that multiply one template.

    Factor k depends on `parameters[k]`. `up` and `down` are its relative changes [k, reco] at
    θ = ±1. `Morphing` explains `smooth` and `quadratic`.
    """

    parameters: Indices
    up: Array
    down: Array
    smooth: Mask
    quadratic: Mask

    @cached_property
    def _exponential(self) -> Exponential:
        return Exponential(1 + self.up[self.smooth], 1 + self.down[self.smooth])

    def at(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the product of the factors [toy, reco], and two derivatives of its logarithm.

        Those are the first and the second derivative by each factor's θ, as [toy, k, reco].
        """
        pulls = theta[:, self.parameters, None]
        odd, even = (self.up - self.down) / 2, self.quadratic[:, None] * (self.up + self.down) / 2
        value, slope = 1 + pulls * (odd + pulls * even), odd + 2 * pulls * even
        bend = np.zeros(slope.shape) + 2 * even
        if self.smooth.any():
            curve = self._exponential.at(pulls[:, self.smooth, 0])
            value[:, self.smooth], slope[:, self.smooth], bend[:, self.smooth] = curve
        value[np.abs(value) < _SMALLEST_FACTOR] = _SMALLEST_FACTOR
        slope /= value
        return value.prod(axis=1), slope, bend / value - slope**2


@dataclass(frozen=True, eq=False)
class Template:
    """The signal or one background: its `nominal` contents [toy, reco], and how θ changes them.

    `parameters[k]` adds θ `odd` + w(θ) `even`, where w is the `common_weight`. `odd` is
    (up − down) / 2 and `even` is (up + down) / 2, both as [toy, k, reco]. The `factors` multiply
    the sum. Until it is folded, the signal has a first axis of truth bins in place of toys.
    """

    nominal: Array
    parameters: Indices
    odd: Array
    even: Array
    factors: Factors

    def folded(self, truth: Array) -> Template:
        """Return the signal's template for `truth[toy, bin]`."""

        def fold(array: Array) -> Array:
            rows = truth[:, None, :] @ array.reshape(len(array), -1)
            return rows.reshape(len(truth), *array.shape[1:])

        return replace(self, nominal=fold(self.nominal), odd=fold(self.odd), even=fold(self.even))

    def summed(self, theta: Array, common: Array) -> Array:
        """Return the contents [toy, reco] before the factors multiply them. `common` is w(θ)."""
        terms = ((theta, self.odd), (common, self.even))
        added = sum((weight[:, None, self.parameters] @ change)[:, 0] for weight, change in terms)
        return floats(self.nominal + added)

    def slopes(self, common: Curve) -> Array:
        """Return the derivatives [toy, k, reco] of `summed` by the template's parameters."""
        return self.odd + common.slope[:, self.parameters, None] * self.even


@dataclass(frozen=True, eq=False)
class Point:
    """The expectation at one θ for each toy: contents [toy, reco], slopes [toy, reco, parameter].

    `background` is the sum of the `backgrounds`. `factors` has the product of the normalisation
    factors on each of those.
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
    """The templates of the signal and the backgrounds, and the parameters θ that change them.

    `spans` has the place among θ of each source's parameter. An ensemble has several.

    A `free` parameter has no constraint, and multiplies its background by 1 + θ. `smooth` ones
    are interpolated as HistFactory does. `quadratic` ones follow the parabola through their two
    sides, and the others are linear. `has_side` [parameter, up or down] marks the templates that
    the user gave, between which the true effect is not known.
    """

    spans: dict[str, slice]
    free: Mask
    smooth: Mask
    quadratic: Mask
    has_side: Mask
    signal: Template
    backgrounds: dict[str, Template]

    def __len__(self) -> int:
        return len(self.free)

    @cached_property
    def names(self) -> list[str]:
        """The source or background to which each parameter belongs."""
        return [name for name, span in self.spans.items() for _ in range(span.start, span.stop)]

    def folded(self, truth: Array) -> Morphing:
        """Return the morphing for `truth[toy, bin]`. `at` and `common_changes` need this first."""
        return replace(self, signal=self.signal.folded(truth))

    def at(self, theta: Array) -> Point:
        """Return the expectation and its slopes at `theta[toy, parameter]`."""
        common = common_weight(theta, self.smooth, self.quadratic)
        n_reco = self.signal.nominal.shape[-1]
        signal_slopes, background_slopes = np.zeros((2, len(theta), len(self), n_reco))

        def evaluate(template: Template, slopes: Array) -> tuple[Array, Array]:
            """Return a template's contents and its factor, and add its slopes to `slopes`."""
            factor, log_slopes, _ = template.factors.at(theta)
            values = factor * template.summed(theta, common.value)
            slopes[:, template.parameters] += factor[:, None] * template.slopes(common)
            slopes[:, template.factors.parameters] += values[:, None] * log_slopes
            return values, factor

        signal, _ = evaluate(self.signal, signal_slopes)
        backgrounds, factors = {}, {}
        for name, template in self.backgrounds.items():
            backgrounds[name], factors[name] = evaluate(template, background_slopes)
        return Point(
            signal=signal,
            signal_slopes=signal_slopes.mT,
            background=floats(sum(backgrounds.values(), np.zeros(signal.shape))),
            background_slopes=background_slopes.mT,
            backgrounds=backgrounds,
            factors=factors,
        )

    def common_changes(self) -> tuple[Array, Array]:
        """Return (up + down) / 2, the change that both sides of each parameter have in common.

        The two arrays [toy, reco, parameter] are for the signal and for the sum of the backgrounds.
        """
        signal, background = np.zeros((2, *self.signal.nominal.shape, len(self))).mT

        def add(template: Template, changes: Array) -> None:
            factors = template.factors
            changes[:, template.parameters] += template.even
            changes[:, factors.parameters] += (
                template.nominal[:, None] * (factors.up + factors.down) / 2
            )

        add(self.signal, signal)
        for template in self.backgrounds.values():
            add(template, background)
        return signal.mT, background.mT

    def response(self, theta: Array) -> Array:
        """Return R(θ) as [toy, reco, truth]."""
        signal = self.signal
        common = common_weight(theta, self.smooth, self.quadratic).value
        response = np.broadcast_to(signal.nominal, (len(theta), *signal.nominal.shape))
        for amounts, changes in ((theta, signal.odd), (common, signal.even)):
            if amounts[:, signal.parameters].any():
                response = response + (amounts[:, None, None, signal.parameters] @ changes)[:, :, 0]
        return floats(response.mT * signal.factors.at(theta)[0][..., None])

    def pulled_back(self, theta: Array, weights: Array) -> Array:
        """Return R(θ)ᵀ `weights` as [toy, truth], for each toy's θ and weights [toy, reco]."""
        signal = self.signal
        common = common_weight(theta, self.smooth, self.quadratic).value
        weights = weights * signal.factors.at(theta)[0]
        total = weights @ signal.nominal.T
        for amounts, changes in ((theta, signal.odd), (common, signal.even)):
            if amounts[:, signal.parameters].any():
                products = amounts[:, signal.parameters, None] * weights[:, None, :]
                total += products.reshape(len(theta), -1) @ changes.reshape(len(changes), -1).T
        return floats(total)

    def curvature(self, truth: Array, theta: Array, weights: Array) -> Array:
        """Return the Hessian of Σ weights[i] ν[i], by μ and then θ, for one μ and θ."""
        n_truth = len(truth)
        common = common_weight(theta[None], self.smooth, self.quadratic)
        # The Hessian is this matrix plus its transpose, so symmetric terms enter it halved.
        half = np.zeros((n_truth + len(self), n_truth + len(self)))
        by_theta = half[n_truth:, n_truth:]
        folded_signal = self.signal.folded(truth[None])
        for template in [folded_signal, *self.backgrounds.values()]:
            adding, scaling = template.parameters, template.factors.parameters
            (factor,), (log_slopes,), (log_bends,) = template.factors.at(theta[None])
            weighted = weights * factor
            values = weighted * template.summed(theta[None], common.value)[0]
            products = add_to_diagonal((log_slopes * values) @ log_slopes.T, log_bends @ values)
            by_theta[np.ix_(scaling, scaling)] += products / 2
            mixed = (log_slopes * weighted) @ template.slopes(common)[0].T
            by_theta[np.ix_(scaling, adding)] += mixed
            by_theta[adding, adding] += common.bend[0, adding] * (template.even[0] @ weighted) / 2
            if template is folded_signal:  # only the signal depends on μ
                signal = self.signal
                evens = common.slope[0, adding] * matvec(signal.even, weighted)
                half[:n_truth, n_truth + adding] += matvec(signal.odd, weighted) + evens
                half[:n_truth, n_truth + scaling] += (
                    self.response(theta[None])[0].T * weights
                ) @ log_slopes.T
        return floats(half + half.T)
