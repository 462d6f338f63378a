"""The posteriors under a flat prior and under that of `log_gp`, in coordinates that suit them."""

from abc import abstractmethod

import numpy as np

from gpunfold.basics.arrays import (
    Array,
    Indices,
    deviations,
    floats,
    matvec,
    outer,
    softmax,
    square_root,
)
from gpunfold.gp.mixture import Mixture
from gpunfold.methods.fully_bayesian.exact import ExactModel
from gpunfold.methods.fully_bayesian.hamiltonian import CHAINS, Target

# The priors that stand for all. They are drawn by this power of their approximate weight.
_PRIORS, _TEMPERING = 160, 0.7


def _inverse_root(precision: Array) -> Array:
    """L with L Lᵀ its inverse."""
    sizes = deviations(precision)
    upper = np.linalg.cholesky(precision / outer(sizes, sizes), upper=True)
    return floats(np.linalg.inv(upper) / sizes[:, None])


class ModelTarget(Target):
    """Its quantities are μ, θ and the expectation with and without the simulation's noise."""

    model: ExactModel

    @abstractmethod
    def _in_model(self, points: Array) -> Array: ...

    def quantities(self, points: Array) -> Array:
        state = self.model.state(self._in_model(points))
        return np.hstack([state.truth, state.theta, state.smooth, state.expected])


class FlatTarget(ModelTarget):
    """Linear in the spectrum, with a wall at zero. In its logarithm, the ridges would be bent."""

    def __init__(self, model: ExactModel) -> None:
        self.model, (self._centre, precision) = model, model.centre(with_spectrum=True)
        self._root, self.size = _inverse_root(precision), len(precision)
        self.normals, self.offsets = self._root[: model.bins], self._centre[: model.bins]

    def _in_model(self, points: Array) -> Array:
        return self._centre + points @ self._root.T

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        logs, gradients = self.model.evaluate(self._in_model(points))
        return logs, gradients @ self._root


class MixtureTarget(ModelTarget):
    """The Laplace approximation, times the exact likelihood over the linearised one.

    Each chain is in one prior, whose approximate posterior its coordinates whiten. It changes the
    prior with those held, so that there is no funnel between small and large amplitudes.
    """

    def __init__(self, model: ExactModel, mixture: Mixture, rng: np.random.Generator) -> None:
        self.model, self._mixture, bins = model, mixture, model.bins
        self._centre, precision = model.centre(with_spectrum=False)
        self.size, self._root = len(precision), _inverse_root(precision[bins:, bins:])
        self._following = -self._root @ self._root.T @ precision[bins:, :bins]
        self.normals, self.offsets = np.zeros((0, self.size)), np.zeros(0)
        ends = np.cumsum(softmax(_TEMPERING * mixture.log_weights))
        picks = np.searchsorted(
            ends, (np.arange(_PRIORS) + rng.random(_PRIORS)) / _PRIORS * ends[-1]
        )
        chosen, counts = np.unique(picks, return_counts=True)
        self._weights = softmax(np.log(counts) + (1 - _TEMPERING) * mixture.log_weights[chosen])
        self._means, self._roots = (
            np.empty((len(chosen), bins)),
            np.empty((len(chosen), bins, bins)),
        )
        for place, index in enumerate(chosen):
            self._means[place], covariance = mixture.component(index)
            self._roots[place] = square_root(covariance)
        self._enter(np.full(CHAINS, self._weights.argmax()))

    def _enter(self, priors: Indices) -> None:
        self._priors, self._mean, self._own = priors, self._means[priors], self._roots[priors]

    def _logarithm(self, points: Array) -> Array:
        """Of the spectrum over that at the centre."""
        return self._mean + matvec(self._own, points[:, : self.model.bins])

    def _placed(self, points: Array, logarithm: Array) -> Array:
        bins = self.model.bins
        change = self._centre[:bins] * np.expm1(logarithm)
        rest = self._centre[bins:] + change @ self._following.T + points[:, bins:] @ self._root.T
        return np.hstack([self._centre[:bins] * np.exp(logarithm), rest])

    def _in_model(self, points: Array) -> Array:
        return self._placed(points, self._logarithm(points))

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        bins, logarithm = self.model.bins, self._logarithm(points)
        placed, own = self._placed(points, logarithm), points[:, :bins]
        logs, gradients = self.model.evaluate(placed)
        score, pull = self._mixture.score, logarithm @ self._mixture.information
        logs -= (logarithm * (score - pull / 2) + own**2 / 2).sum(axis=1)
        by_rest = gradients[:, bins:]
        slopes = placed[:, :bins] * (gradients[:, :bins] + by_rest @ self._following) - score + pull
        return logs, np.hstack([(slopes[:, None] @ self._own)[:, 0] - own, by_rest @ self._root])

    def jump(self, rng: np.random.Generator, points: Array, logs: Array) -> bool:
        old, new = self._priors, rng.choice(len(self._weights), CHAINS, p=self._weights)
        self._enter(new)
        taken = np.log(rng.random(CHAINS)) < self.evaluate(points)[0] - logs
        self._enter(np.where(taken, new, old))
        return True
