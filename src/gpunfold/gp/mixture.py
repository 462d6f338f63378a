"""One data set's Laplace approximation, prior by prior."""

from __future__ import annotations

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.gp.evidence import average_over_priors
from gpunfold.gp.laplace import Laplace, Posterior
from gpunfold.gp.priors import AMPLITUDES
from gpunfold.gp.ranks import Weighed


class Mixture:
    """The posterior of ln(μ / the mode) as a mixture of normal densities, with `log_weights`.

    Each component is one prior, at one amplitude and perhaps with a local shape, times the Gaussian
    likelihood that has this `score` and `information` at the mode.
    """

    def __init__(self, laplace: Laplace, data: Array, posterior: Posterior) -> None:
        self._point = np.log(posterior.values / laplace.scaled_base(data))
        likelihood, score = laplace.likelihood(data, posterior.values, self._point)
        self.score, self.information = score[0], likelihood.information[0]
        # The last local shape is averaged over its forms, as in the fit that gave `posterior`.
        shared = laplace.shared_factor(data)
        fixed = posterior.structures.but_the_last().added_to(shared, np.arange(1))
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
        # For each component, the index of its part and its column in that part's weights.
        self._places = [
            (part_index, column)
            for part_index, part_weights in enumerate(weights)
            for column in range(len(part_weights))
        ]

    def component(self, index: int) -> tuple[Array, Array]:
        """Return the mean and the covariance of one component."""
        part_index, column = self._places[index]
        _, modes, local = self._parts[part_index]
        # The columns are the amplitudes, and then the pairs of an amplitude and a shape.
        pair = column - len(AMPLITUDES)
        amplitude = column if local is None or pair < 0 else local.amplitude[0, pair]
        mean = modes.basis[0] @ (modes.shrink[0, amplitude] * modes.projections[0])
        only_this_amplitude = np.eye(len(AMPLITUDES))[[amplitude]]
        covariance = modes.covariance(only_this_amplitude)[0]
        if local is not None and pair >= 0:
            spread = local.spread[0, pair]
            mean, covariance = mean + local.shift[0, pair], covariance + spread.T @ spread
        offset = self._absorbed.mean(mean[None]) - self._point
        return offset[0], self._absorbed.covariance(covariance[None])[0]
