"""The generator of a toy analysis: spectra for its signal and background, and a detector."""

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

# The steps in which the expectation is integrated over a truth bin.
_STEPS = 16
# An unbounded bin is followed in steps that double. The first is 2 to this power times the range,
# so the last ends 64 ranges away.
_FIRST_FLOW_POWER = -9

Curve = Callable[[Array], Array]


@dataclass(frozen=True)
class Shape:
    """A density, given by a monotonic primitive of any scale and sign, and by its inverse."""

    primitive: Curve
    inverse: Curve


def gaussian(mean: float, sigma: float) -> Shape:
    return Shape(lambda x: ndtr((x - mean) / sigma), lambda u: mean + sigma * ndtri(u))


def uniform() -> Shape:
    return Shape(lambda x: x, lambda u: u)


def exponential(slope: float, origin: float = 0.0) -> Shape:
    """Return the density exp(−slope · x). `origin` only keeps the numbers within range."""
    if slope == 0:
        return uniform()
    return Shape(lambda x: np.exp(-slope * (x - origin)), lambda u: origin - np.log(u) / slope)


def power_law(index: float) -> Shape:
    """Return the density x to the power −index."""
    if index == 1:
        return Shape(np.log, np.exp)
    return Shape(lambda x: x ** (1 - index), lambda u: u ** (1 / (1 - index)))


@dataclass(frozen=True)
class Mixture:
    """A spectrum between `low` and `high`, in which each shape has its fraction of the events."""

    shapes: Sequence[Shape]
    fractions: Array
    low: float
    high: float

    def _ends(self, shape: Shape) -> tuple[float, float]:
        """Return the primitive of a shape at both ends of the range."""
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
        values = []
        for shape, n_events in zip(self.shapes, counts, strict=True):
            start, stop = self._ends(shape)
            values.append(shape.inverse(start + (stop - start) * rng.random(n_events)))
        return np.concatenate(values)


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
        """Return a reco value for each true one, or NaN if the event is lost."""
        noise = np.sqrt(self._variance(truth)) * rng.standard_normal(len(truth))
        accepted = rng.random(len(truth)) < self._efficiency(truth)
        return np.where(accepted, self.scale * truth + noise, np.nan)

    def expected(self, spectrum: Mixture, truth: Binning, reco: Binning) -> Simulation:
        """Return the expected migration and truth of one generated event, by quadrature."""
        edges = np.clip(_integration_edges(truth), spectrum.low, spectrum.high)
        weights = np.diff(spectrum.cumulative(edges), axis=1)
        matched = np.zeros((len(reco), len(truth)))
        for start, stop, weight in zip(edges.T[:-1], edges.T[1:], weights.T, strict=True):
            x = (start + stop) / 2
            # The spread of the events within a step adds to the resolution.
            blur = self.scale * (stop - start) / np.sqrt(12)
            sigma = np.sqrt(self._variance(x) + blur**2 + 1e-300)
            below_low = ndtr((reco.low - self.scale * x) / sigma)
            below_high = ndtr((reco.high - self.scale * x) / sigma)
            matched += (below_high - below_low) * weight * self._efficiency(x)
        bin_ends = np.column_stack([truth.low[:, 0], truth.high[:, 0]])
        generated = Histogram(np.diff(spectrum.cumulative(bin_ends))[:, 0], None, truth)
        return Simulation(Matrix(matched, None, reco, truth), generated)


def _integration_edges(truth: Binning) -> Array:
    """Return the edges [bin, step + 1] of the steps in which each truth bin is integrated."""
    low, high = truth.low[:, 0], truth.high[:, 0]
    powers = _FIRST_FLOW_POWER + np.arange(_STEPS)
    reach = np.append(0, np.ptp(truth.edges[0]) * 2.0**powers)
    edges = np.where(np.isinf(low)[:, None], high[:, None] - reach[::-1], low[:, None] + reach)
    bounded = np.isfinite(high - low)
    edges[bounded] = np.linspace(low[bounded], high[bounded], _STEPS + 1, axis=1)
    return floats(edges)
