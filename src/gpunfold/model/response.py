"""The detector's response, and the noise of the finite simulation that it comes from."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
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
    """The response of one channel.

    `matrix` is R[reco, truth]. `fake_rate[reco]` counts fakes per reconstructed signal event.
    """

    matrix: Array
    fake_rate: Array
    noise: SimulationNoise | None = None

    @classmethod
    def exact(cls, matrix: Array) -> Response:
        """Return a response without fakes or statistical noise."""
        return cls(matrix, np.zeros(len(matrix)))

    @property
    def folding(self) -> Array:
        """The matrix with the fakes, which grow with the reconstructed signal."""
        if not self.fake_rate.any():
            return self.matrix
        return floats(self.matrix + np.outer(self.fake_rate, self.matrix.sum(axis=0)))


@dataclass(frozen=True, eq=False)
class FoldedNoise:
    """The uncertainty of R μ in the `used` reco bins that comes from the simulation's noise."""

    response: Array
    noise: SimulationNoise
    used: Mask

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array]:
        """R, the variances of its matched events, and the factor of the terms with δT."""
        matrix = self.response if self.noise.matrix is None else self.noise.matrix
        response, matched = matrix[self.used], self.noise.matched[self.used]
        generated = self.noise.matched.sum(axis=0) + self.noise.missed
        return response, matched, response * generated / 2 - matched

    def covariance(self, truth: Array) -> Array:
        """Return the covariance [toy, reco, reco] for `truth[toy, bin]`, in memory of order bins².

        With the migration A and the generated events T = ΣA + misses, R = A / T and so
        δ(Rμ) = (δA − R δT) μ / T. The cells of A and the misses are independent, which makes the
        efficiencies binomial.
        """
        response, _, cross = self._terms
        truth = self._by_column(truth)
        half = (cross * truth[:, None, :] ** 2) @ response.T
        return add_to_diagonal(half + half.mT, self._independent(truth))

    def variances(self, truth: Array) -> Array:
        """Return the diagonal [toy, reco] of `covariance`."""
        response, _, cross = self._terms
        truth = self._by_column(truth)
        return 2 * matvec(cross * response, truth**2) + self._independent(truth)

    def _by_column(self, truth: Array) -> Array:
        """Sum the sub-bins that share a column of the simulation."""
        columns, count = self.noise.columns, len(self.noise.missed)
        return truth if columns is None else sum_into(truth, columns, count, axis=1)

    def _independent(self, truth: Array) -> Array:
        """Return the variances from δA alone and from the fakes, which correlate no reco bins."""
        response, matched, _ = self._terms
        signal = matvec(response, truth).sum(axis=-1, keepdims=True)
        return floats(matvec(matched, truth**2) + self.noise.fakes[self.used] * signal**2)


def folded_noises(responses: Iterable[Response], used: Mask) -> list[tuple[slice, FoldedNoise]]:
    """Return the noise of each channel that has any, with its place among the `used` reco bins."""
    noises, start = [], 0
    for response in responses:
        used_here = used[start : start + len(response.matrix)]
        if response.noise is not None:
            first = int(used[:start].sum())
            place = slice(first, first + int(used_here.sum()))
            noises.append((place, FoldedNoise(response.matrix, response.noise, used_here)))
        start += len(response.matrix)
    return noises


def simulation_variances(responses: Sequence[Response], truth: Array) -> Array:
    """Return the variances of R μ in the reco bins of all channels, for one μ."""
    variances = np.zeros(sum(len(response.matrix) for response in responses))
    for place, noise in folded_noises(responses, np.ones(len(variances), bool)):
        variances[place] = noise.variances(truth[None])[0]
    return variances
