"""Pseudo-experiments, each unfolded and tuned afresh, summed up in memory that does not grow."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpunfold.arrays import Array, floats, ratio, square_root
from gpunfold.model.noise import as_dense
from gpunfold.model.problem import Problem
from gpunfold.unfolding.result import Batch
from gpunfold.unfolding.unfolder import Unfolder
from gpunfold.validation.truths import full_system

_SUMS = ("residual", "residual²", "pull", "pull²", "covered", "width", "penalty")


class ToySource:
    """Toy i of a truth depends on the seed, the truth's name and i, and on nothing else.

    It fluctuates all that the fit's intervals allow for: the data, the response's statistics,
    and the backgrounds' statistics and normalisations.
    """

    def __init__(
        self, problem: Problem, covariance: Array | None, truth: Array, name: str, seed: int
    ) -> None:
        system = full_system(problem._without_nuisances(), covariance)
        self._used, self._poisson = system.used, covariance is None
        self._key = [seed, zlib.crc32(name.encode())]
        fitted = truth[system.fitted][None]
        self._expected = system.fold(fitted)[0]
        noise = np.zeros((1, len(self._expected))) if self._poisson else system.data_noise(fitted)
        spread = as_dense(system.add_model_noise(noise, fitted))[0].copy()
        for entry in problem._backgrounds.values():
            shift = entry.uncertainty * entry.values[system.used]
            spread += np.outer(shift, shift)
        self._root = square_root(spread) if spread.any() else None

    def draw(self, toys: range) -> Array:
        data = np.zeros((len(toys), len(self._used)))
        for row, toy in zip(data, toys, strict=True):
            rng, mean = np.random.default_rng([*self._key, toy]), self._expected
            if self._root is not None:
                mean = mean + self._root @ rng.standard_normal(len(mean))
            row[self._used] = rng.poisson(np.maximum(mean, 0)) if self._poisson else mean
        return data


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums [quantity, bin] over the toys of one truth. Failed fits count like any other."""

    truth: Array
    toys: int
    failed: int
    sums: Array

    @classmethod
    def of(cls, batch: Batch, truth: Array) -> Tally:
        residual = batch.values - truth
        pull = ratio(residual, batch.errors)
        miss = np.maximum(np.maximum(batch.lower - truth, truth - batch.upper), 0)
        terms = [residual, residual**2, pull, pull**2, miss == 0, batch.upper - batch.lower, miss]
        sums = floats([term.sum(axis=0) for term in terms])
        return cls(truth, len(residual), int((~batch.converged).sum()), sums)

    def __add__(self, other: Tally) -> Tally:
        toys, failed = self.toys + other.toys, self.failed + other.failed
        return Tally(self.truth, toys, failed, self.sums + other.sums)

    def mean(self, quantity: str) -> Array:
        return floats(self.sums[_SUMS.index(quantity)] / self.toys)

    def spread(self, quantity: str) -> Array:
        variance = self.mean(f"{quantity}²") - self.mean(quantity) ** 2
        return floats(np.sqrt(np.maximum(variance, 0) * self.toys / max(self.toys - 1, 1)))

    def per_bin(self) -> dict[str, Array]:
        """Each figure with its own statistical error."""
        root, width = np.sqrt(self.toys), self.spread("pull")
        shrunk = (self.sums[_SUMS.index("covered")] + 1) / (self.toys + 2)  # no zero error at 0, 1
        return {
            "truth": self.truth,
            "bias": self.mean("residual"),
            "bias_error": self.spread("residual") / root,
            "spread": self.spread("residual"),
            "pull_mean": self.mean("pull"),
            "pull_mean_error": width / root,
            "pull_width": width,
            "pull_width_error": width / np.sqrt(2 * max(self.toys - 1, 1)),
            "coverage": self.mean("covered"),
            "coverage_error": np.sqrt(shrunk * (1 - shrunk)) / root,
            "interval_width": self.mean("width"),
        }

    def scores(self, level: float) -> dict[str, float]:
        """Averages over the populated bins, with errors and widths in units of √truth."""
        filled = self.truth > 0
        truth, coverage = self.truth[filled], self.mean("covered")[filled]
        width = self.mean("width")[filled] / np.sqrt(truth)
        penalty = 2 / (1 - level) * self.mean("penalty")[filled] / np.sqrt(truth)
        return {
            "error": float((self.mean("residual²")[filled] / truth).mean()),
            "width": float(width.mean()),
            "interval_score": float((width + penalty).mean()),
            "coverage": float(coverage.mean()),
            "worst_coverage": float(coverage.min()),
        }


def run_toys(
    unfolder: Unfolder,
    source: ToySource,
    truth: Array,
    toys: range,
    level: float,
    progress: Callable[[int], None] = lambda done: None,
) -> Tally:
    """`truth` is on the in-range bins. `progress` is told how many more toys are done."""
    total = Tally(truth, 0, 0, np.zeros((len(_SUMS), len(truth))))
    for first in range(0, len(toys), unfolder.block_size):
        block = toys[first : first + unfolder.block_size]
        total += Tally.of(unfolder.batch(source.draw(block), level), truth)
        progress(len(block))
    return total
