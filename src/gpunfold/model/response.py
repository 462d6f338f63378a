"""The detector's response, and the noise of the finite simulation that it comes from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, add_to_diagonal, floats, matvec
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
    """`matrix` is R[reco, truth]. `fake_rate[reco]` is per reconstructed signal event.

    That of several channels has their own as `blocks`, whose fakes and noise are independent.
    """

    matrix: Array
    fake_rate: Array
    noise: SimulationNoise | None = None
    blocks: tuple[Response, ...] = ()

    @classmethod
    def exact(cls, matrix: Array) -> Response:
        return cls(matrix, np.zeros(len(matrix)))

    @classmethod
    def stacked(cls, blocks: Sequence[Response]) -> Response:
        matrix = np.vstack([block.matrix for block in blocks])
        return cls(matrix, np.concatenate([b.fake_rate for b in blocks]), None, tuple(blocks))

    @property
    def has_noise(self) -> bool:
        return any(block.noise is not None for block in self.blocks or [self])

    @property
    def folding(self) -> Array:
        """The matrix with the fakes, which grow with the reconstructed signal."""
        if not self.fake_rate.any():
            return self.matrix
        if self.blocks:
            return np.vstack([block.folding for block in self.blocks])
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
        response, _, cross = self._terms
        truth = self._by_column(truth)
        half = (cross * truth[:, None, :] ** 2) @ response.T
        return add_to_diagonal(half + half.mT, self._independent(truth))

    def variances(self, truth: Array) -> Array:
        response, _, cross = self._terms
        truth = self._by_column(truth)
        return 2 * matvec(cross * response, truth**2) + self._independent(truth)

    def _by_column(self, truth: Array) -> Array:
        columns, count = self.noise.columns, len(self.noise.missed)
        return truth if columns is None else sum_into(truth, columns, count, axis=1)

    def _independent(self, truth: Array) -> Array:
        response, matched, _ = self._terms
        signal = matvec(response, truth).sum(axis=-1, keepdims=True)
        return floats(matvec(matched, truth**2) + self.noise.fakes[self.used] * signal**2)


def folded_noises(response: Response, used: Mask) -> list[tuple[slice, FoldedNoise]]:
    """For each block that has any, with its place among the used bins."""
    found, start = [], 0
    for block in response.blocks or [response]:
        first, own = int(used[:start].sum()), used[start : start + len(block.matrix)]
        if block.noise is not None:
            place = slice(first, first + int(own.sum()))
            found.append((place, FoldedNoise(block.matrix, block.noise, own)))
        start += len(block.matrix)
    return found


def simulation_variances(response: Response, truth: Array) -> Array:
    """Of R μ in all reco bins, for one μ."""
    variances = np.zeros(len(response.matrix))
    for place, noise in folded_noises(response, np.ones(len(variances), bool)):
        variances[place] = noise.variances(truth[None])[0]
    return variances
