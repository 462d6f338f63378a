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

# This many of the mixture's priors are drawn to stand for all. Each costs a matrix root.
_PRIORS = 160
# They are drawn by this power of their approximate weight. Below 1, it includes priors that the
# exact likelihood may favour more than the approximate one does.
_TEMPERING = 0.7


def _inverse_root(precision: Array) -> Array:
    """Return a root L of the covariance: L Lᵀ is the inverse of the `precision`."""
    sizes = deviations(precision)
    upper = np.linalg.cholesky(precision / outer(sizes, sizes), upper=True)
    return floats(np.linalg.inv(upper) / sizes[:, None])


class ModelTarget(Target):
    """A target whose points map to those of an `ExactModel`.

    Its quantities are μ, θ, and the expectation without and then with the simulation's noise.
    """

    model: ExactModel

    @abstractmethod
    def _in_model(self, points: Array) -> Array:
        """Return the sampler's points in the model's coordinates."""

    def quantities(self, points: Array) -> Array:
        state = self.model.state(self._in_model(points))
        return np.hstack([state.truth, state.theta, state.smooth, state.expected])


class FlatTarget(ModelTarget):
    """The posterior under a flat prior, whitened about its centre.

    The coordinates are linear in the spectrum, with a wall where each bin is zero. In its
    logarithm, the ridges would be bent.
    """

    def __init__(self, model: ExactModel) -> None:
        self.model = model
        self._centre, precision = model.centre(with_spectrum=True)
        self._root, self.size = _inverse_root(precision), len(precision)
        self.normals, self.offsets = self._root[: model.bins], self._centre[: model.bins]

    def _in_model(self, points: Array) -> Array:
        return self._centre + points @ self._root.T

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        logs, gradients = self.model.evaluate(self._in_model(points))
        return logs, gradients @ self._root


class MixtureTarget(ModelTarget):
    """The posterior under the mixture of priors that `log_gp` averages over.

    It is the Laplace approximation, times the exact likelihood over the linearised one. Each chain
    is in one prior, whose approximate posterior its coordinates whiten. It changes the prior with
    those held, so that there is no funnel between small and large amplitudes.

    The coordinates after the bins' are those of the model's other parameters, whitened about the
    values that suit the spectrum.
    """

    def __init__(self, model: ExactModel, mixture: Mixture, rng: np.random.Generator) -> None:
        self.model, self._mixture, bins = model, mixture, model.bins
        self._centre, precision = model.centre(with_spectrum=False)
        self.size, self._root = len(precision), _inverse_root(precision[bins:, bins:])
        # [parameter, bin]: how the best values of the other parameters follow the spectrum.
        self._following = -self._root @ self._root.T @ precision[bins:, :bins]
        self.normals, self.offsets = np.zeros((0, self.size)), np.zeros(0)
        chosen, self._weights = _draw_priors(mixture.log_weights, rng)
        self._means = np.empty((len(chosen), bins))
        self._roots = np.empty((len(chosen), bins, bins))
        for place, index in enumerate(chosen):
            self._means[place], covariance = mixture.component(index)
            self._roots[place] = square_root(covariance)
        self._set_priors(np.full(CHAINS, self._weights.argmax()))

    def _set_priors(self, priors: Indices) -> None:
        """Put each chain into one of the drawn priors."""
        self._priors = priors
        self._chain_means, self._chain_roots = self._means[priors], self._roots[priors]

    def _log_ratio(self, points: Array) -> Array:
        """Return the logarithm of the spectrum over that at the centre, as [chain, bin]."""
        return self._chain_means + matvec(self._chain_roots, points[:, : self.model.bins])

    def _model_points(self, points: Array, log_ratio: Array) -> Array:
        """Return the points in the model's coordinates, given their `_log_ratio`."""
        bins = self.model.bins
        change = self._centre[:bins] * np.expm1(log_ratio)
        rest = self._centre[bins:] + change @ self._following.T + points[:, bins:] @ self._root.T
        return np.hstack([self._centre[:bins] * np.exp(log_ratio), rest])

    def _in_model(self, points: Array) -> Array:
        return self._model_points(points, self._log_ratio(points))

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        bins, log_ratio = self.model.bins, self._log_ratio(points)
        model_points, whitened = self._model_points(points, log_ratio), points[:, :bins]
        logs, gradients = self.model.evaluate(model_points)
        # Divide by the linearised likelihood, and multiply by the unit normal approximation.
        score, pull = self._mixture.score, log_ratio @ self._mixture.information
        logs -= (log_ratio * (score - pull / 2) + whitened**2 / 2).sum(axis=1)
        by_rest = gradients[:, bins:]
        by_spectrum = gradients[:, :bins] + by_rest @ self._following
        by_log_ratio = model_points[:, :bins] * by_spectrum - score + pull
        by_whitened = (by_log_ratio[:, None] @ self._chain_roots)[:, 0] - whitened
        return logs, np.hstack([by_whitened, by_rest @ self._root])

    def jump(self, rng: np.random.Generator, points: Array, logs: Array) -> bool:
        """Propose a prior for each chain by its weight, and accept it by Metropolis's rule."""
        current, proposed = self._priors, rng.choice(len(self._weights), CHAINS, p=self._weights)
        self._set_priors(proposed)
        accepted = np.log(rng.random(CHAINS)) < self.evaluate(points)[0] - logs
        self._set_priors(np.where(accepted, proposed, current))
        return True


def _draw_priors(log_weights: Array, rng: np.random.Generator) -> tuple[Indices, Array]:
    """Return a stratified sample of the priors, with weights that undo the tempering."""
    cumulative = np.cumsum(softmax(_TEMPERING * log_weights))
    levels = (np.arange(_PRIORS) + rng.random(_PRIORS)) / _PRIORS * cumulative[-1]
    chosen, counts = np.unique(np.searchsorted(cumulative, levels), return_counts=True)
    return chosen, softmax(np.log(counts) + (1 - _TEMPERING) * log_weights[chosen])
