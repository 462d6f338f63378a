"""Toy events: a spectrum, a detector and a background."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr, ndtri

from gpunfold.basics.arrays import Array, floats
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.model.assembly.simulation import Simulation

_STEPS = 16
Curve = Callable[[Array], Array]


@dataclass(frozen=True)
class Shape:
    """A monotonic primitive of a density, of any scale and sign, and its inverse."""

    primitive: Curve
    inverse: Curve


def gaussian(mean: float, sigma: float) -> Shape:
    return Shape(lambda x: ndtr((x - mean) / sigma), lambda u: mean + sigma * ndtri(u))


def uniform() -> Shape:
    return Shape(lambda x: x, lambda u: u)


def exponential(slope: float, origin: float = 0.0) -> Shape:
    """exp(−slope · x). `origin` only keeps the numbers within range."""
    if slope == 0:
        return uniform()
    return Shape(lambda x: np.exp(-slope * (x - origin)), lambda u: origin - np.log(u) / slope)


def power_law(index: float) -> Shape:
    """x to the power −index."""
    if index == 1:
        return Shape(np.log, np.exp)
    return Shape(lambda x: x ** (1 - index), lambda u: u ** (1 / (1 - index)))


@dataclass(frozen=True)
class Mixture:
    """Shapes that each hold their fraction of the events between `low` and `high`."""

    shapes: Sequence[Shape]
    fractions: Array
    low: float
    high: float

    def _ends(self, shape: Shape) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            start, stop = shape.primitive(floats([self.low, self.high]))
        if not np.isfinite(stop - start) or start == stop:
            raise InputError(
                f"A component of the spectrum cannot be normalised on [{self.low:g}, "
                f"{self.high:g}]. Give a finite range (positive for a power law) that it populates."
            )
        return start, stop

    def cumulative(self, x: Array) -> Array:
        total = np.zeros(x.shape)
        for shape, fraction in zip(self.shapes, self.fractions, strict=True):
            start, stop = self._ends(shape)
            reached = shape.primitive(np.clip(x, self.low, self.high))
            total += fraction * (reached - start) / (stop - start)
        return floats(total / self.fractions.sum())

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        counts = rng.multinomial(count, self.fractions / self.fractions.sum())
        parts = []
        for shape, part in zip(self.shapes, counts, strict=True):
            start, stop = self._ends(shape)
            parts.append(shape.inverse(start + (stop - start) * rng.random(part)))
        return np.concatenate(parts)


@dataclass(frozen=True)
class Detector:
    """Gaussian smearing with σ² = constant² + stochastic² |x| + proportional² x².

    The efficiency rises to `plateau` along a logistic curve, if there is a `threshold`.
    """

    constant: float = 0.0
    stochastic: float = 0.0
    proportional: float = 0.0
    scale: float = 1.0
    plateau: float = 1.0
    threshold: float | None = None
    width: float = 1.0

    def _variance(self, truth: Array) -> Array:
        return (
            self.constant**2 + self.stochastic**2 * np.abs(truth) + (self.proportional * truth) ** 2
        )

    def _efficiency(self, truth: Array) -> Array | float:
        turn_on = 1.0 if self.threshold is None else expit((truth - self.threshold) / self.width)
        return self.plateau * turn_on

    def measure(self, rng: np.random.Generator, truth: Array) -> Array:
        """Reco values, and NaN for lost events."""
        noise = np.sqrt(self._variance(truth)) * rng.standard_normal(len(truth))
        found = rng.random(len(truth)) < self._efficiency(truth)
        return np.where(found, self.scale * truth + noise, np.nan)

    def expected(self, spectrum: Mixture, truth: Binning, reco: Binning) -> Simulation:
        """For one event on average, by quadrature."""
        low, high = truth.low[:, 0], truth.high[:, 0]
        # An unbounded bin is followed in steps that double.
        reach = np.append(0, np.ptp(truth.edges[0]) * 2.0 ** np.arange(-9, _STEPS - 9))
        bounded = np.isfinite(high - low)
        edges = np.where(np.isinf(low)[:, None], high[:, None] - reach[::-1], low[:, None] + reach)
        edges[bounded] = np.linspace(low[bounded], high[bounded], _STEPS + 1, axis=1)
        edges = np.clip(edges, spectrum.low, spectrum.high)
        weights, matched = (
            np.diff(spectrum.cumulative(edges), axis=1),
            np.zeros((len(reco), len(low))),
        )
        for start, stop, weight in zip(edges.T[:-1], edges.T[1:], weights.T, strict=True):
            x, blur = (start + stop) / 2, self.scale * (stop - start) / np.sqrt(12)
            sigma = np.sqrt(self._variance(x) + blur**2 + 1e-300)
            below, above = (ndtr((end - self.scale * x) / sigma) for end in (reco.low, reco.high))
            matched += (above - below) * weight * self._efficiency(x)
        generated = Histogram(
            np.diff(spectrum.cumulative(np.column_stack([low, high])))[:, 0], None, truth
        )
        return Simulation(Matrix(matched, None, reco, truth), generated)
