"""Sums over toys, in memory that does not grow with their number."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, floats, ratio
from gpunfold.inference.results.result import Batch

# Sums taken in another order differ in their last digits, which are therefore not written.
STABLE_DIGITS = 8
# The rows of `Tally.sums`. The "penalty" is the distance by which an interval misses the truth.
_SUMS = ("residual", "residual²", "pull", "pull²", "covered", "width", "penalty")


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums [quantity, bin] over the toys of one truth. Failed fits count like any other."""

    truth: Array
    toys: int
    failed: int
    sums: Array

    @classmethod
    def of(cls, batch: Batch, truth: Array, toys: slice = slice(None)) -> Tally:
        """Return the sums over those `toys` of a batch of fits that were drawn from `truth`."""
        residual = batch.values[toys] - truth
        lower, upper = batch.lower[toys], batch.upper[toys]
        pull = ratio(residual, batch.errors[toys])
        miss = np.maximum(np.maximum(lower - truth, truth - upper), 0)
        terms = [residual, residual**2, pull, pull**2, miss == 0, upper - lower, miss]
        sums = floats([term.sum(axis=0) for term in terms])
        return cls(truth, len(residual), int((~batch.converged[toys]).sum()), sums)

    def __add__(self, other: Tally) -> Tally:
        toys = self.toys + other.toys
        failed = self.failed + other.failed
        return Tally(self.truth, toys, failed, self.sums + other.sums)

    def mean(self, quantity: str) -> Array:
        return floats(self.sums[_SUMS.index(quantity)] / self.toys)

    def spread(self, quantity: str) -> Array:
        """Return the standard deviation over toys of the "residual" or the "pull"."""
        variance = self.mean(f"{quantity}²") - self.mean(quantity) ** 2
        return floats(np.sqrt(np.maximum(variance, 0) * self.toys / max(self.toys - 1, 1)))

    def per_bin(self) -> dict[str, Array]:
        """Return the bias, pulls and coverage by bin, each with its own statistical error."""
        root_toys = np.sqrt(self.toys)
        pull_width = self.spread("pull")
        # One more toy on either side keeps the error above zero at a coverage of 0 or 1.
        padded_coverage = (self.sums[_SUMS.index("covered")] + 1) / (self.toys + 2)
        return {
            "truth": self.truth,
            "bias": self.mean("residual"),
            "bias_error": self.spread("residual") / root_toys,
            "spread": self.spread("residual"),
            "pull_mean": self.mean("pull"),
            "pull_mean_error": pull_width / root_toys,
            "pull_width": pull_width,
            "pull_width_error": pull_width / np.sqrt(2 * max(self.toys - 1, 1)),
            "coverage": self.mean("covered"),
            "coverage_error": np.sqrt(padded_coverage * (1 - padded_coverage)) / root_toys,
            "interval_width": self.mean("width"),
        }

    def scores(self, level: float) -> dict[str, float]:
        """Return averages over the populated bins, with residuals and widths in units of √truth.

        "error" is the mean squared residual. "interval_score" is an interval's width plus a penalty
        for missing the truth, so lower is better.
        """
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


def merge_chunks(chunks: Iterable[Mapping[str, Tally]]) -> dict[str, Tally]:
    """Add up the tallies of several runs of toys, for each truth's name."""
    merged: dict[str, Tally] = {}
    for chunk in chunks:
        for name, tally in chunk.items():
            merged[name] = merged[name] + tally if name in merged else tally
    return merged


def overall_scores(tallies: Mapping[str, Tally], level: float) -> dict[str, float]:
    """Return the `scores` averaged over the truths, but the worst coverage of any of them."""
    scores = [tally.scores(level) for tally in tallies.values()]
    if not scores:
        return {}
    means = {name: float(np.mean([score[name] for score in scores])) for name in scores[0]}
    return means | {"worst_coverage": min(score["worst_coverage"] for score in scores)}
