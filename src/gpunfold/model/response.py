"""The detector's response, and the noise of the finite simulation that it comes from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunfold.arrays import Array, Indices, Mask, add_to_diagonal, floats, matvec
from gpunfold.histograms.lookup import sum_into

# Rounding, coarse integration and weights give efficiencies a little above one. A factor
# like this one means that the units are wrong.
IMPOSSIBLE_EFFICIENCY = 1.5


@dataclass(frozen=True, eq=False)
class SimulationNoise:
    """Sums of squared weights of the simulation's independent parts.

    `matched[reco, truth]` and `missed[truth]` are divided by the square of the generated truth,
    and `fakes[reco]` by the square of all matched events.

    Sub-bins that share one simulated bin share its noise. The truth axis is then that of the
    simulation's own response `matrix`, and sub-bin s belongs to its column `columns[s]`.
    """

    matched: Array
    missed: Array
    fakes: Array
    matrix: Array | None = None
    columns: Indices | None = None


@dataclass(frozen=True, eq=False)
class Response:
    """`matrix` is R[reco, truth]. `fake_rate[reco]` is per reconstructed signal event."""

    matrix: Array
    fake_rate: Array
    noise: SimulationNoise | None = None

    @classmethod
    def exact(cls, matrix: Array) -> Response:
        return cls(matrix, np.zeros(len(matrix)))

    @property
    def folding(self) -> Array:
        """The matrix with the fakes, which grow with the reconstructed signal."""
        if not self.fake_rate.any():
            return self.matrix
        return floats(self.matrix + np.outer(self.fake_rate, self.matrix.sum(axis=0)))


@dataclass(frozen=True, eq=False)
class FoldedNoise:
    """What the simulation's noise does to R μ in the `used` reco bins."""

    response: Array
    noise: SimulationNoise
    used: Mask

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array]:
        matrix = self.response if self.noise.matrix is None else self.noise.matrix
        response, matched = matrix[self.used], self.noise.matched[self.used]
        generated = self.noise.matched.sum(axis=0) + self.noise.missed
        return response, matched, response * generated / 2 - matched

    def covariance(self, truth: Array) -> Array:
        """For `truth[toy, bin]`, in memory of order bins².

        With R = A / T and T = ΣA + misses, δ(Rμ) = (δA − R δT) μ / T. The cells of A and the
        misses are independent, which makes the efficiencies binomial.
        """
        response, matched, cross = self._terms
        if self.noise.columns is not None:
            truth = sum_into(truth, self.noise.columns, response.shape[1], axis=1)
        half = (cross * truth[:, None, :] ** 2) @ response.T
        signal = matvec(response, truth).sum(axis=-1, keepdims=True)
        fakes = self.noise.fakes[self.used] * signal**2
        return add_to_diagonal(half + half.mT, matvec(matched, truth**2) + fakes)
