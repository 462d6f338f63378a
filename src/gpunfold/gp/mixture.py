"""One data set's Laplace approximation, prior by prior."""

from __future__ import annotations

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.gp.evidence import average_over_priors
from gpunfold.gp.laplace import Laplace, Posterior
from gpunfold.gp.priors import AMPLITUDES
from gpunfold.gp.ranks import Weighed


class Mixture:
    """Normal densities of ln(μ / the mode), with their `log_weights`.

    Each is a prior times the likelihood that has this `score` and `information` at the mode.
    """

    def __init__(self, laplace: Laplace, data: Array, posterior: Posterior) -> None:
        self._point = np.log(posterior.values / laplace.scaled_base(data))
        likelihood, score = laplace.likelihood(data, posterior.values, self._point)
        self.score, self.information = score[0], likelihood.information[0]
        # The last local shape is averaged over its forms, as in the fit that counted.
        fixed = posterior.structures.but_the_last().added_to(laplace.fixed, np.arange(1))
        self._parts: list[Weighed] = []
        average_over_priors(
            laplace.priors,
            laplace.shapes,
            fixed,
            likelihood,
            self._point,
            laplace.priors.seeds(),
            search=True,
            parts=self._parts,
        )
        self._absorbed = likelihood.without(fixed)[1]
        weights = [part.all_log_weights[0] for part in self._parts]
        self.log_weights = np.concatenate(weights)
        self._places = [(n, k) for n, own in enumerate(weights) for k in range(len(own))]

    def component(self, index: int) -> tuple[Array, Array]:
        """Its mean and covariance."""
        number, place = self._places[index]
        _, modes, local = self._parts[number]
        pair = place - len(AMPLITUDES)
        amplitude = place if local is None or pair < 0 else local.amplitude[0, pair]
        mean = modes.basis[0] @ (modes.shrink[0, amplitude] * modes.projections[0])
        covariance = modes.covariance(np.eye(len(AMPLITUDES))[[amplitude]])[0]
        if local is not None and pair >= 0:
            spread = local.spread[0, pair]
            mean, covariance = mean + local.shift[0, pair], covariance + spread.T @ spread
        whole = self._absorbed.mean(mean[None]) - self._point
        return whole[0], self._absorbed.covariance(covariance[None])[0]
