"""A seeded family of unfolding problems, wide enough that nothing can be tuned to one case."""

from collections.abc import Callable

import numpy as np
from common import Case
from scipy.special import expit, ndtr

import gpunfold
from gpunfold.arrays import Array

Density = Callable[[Array], Array]
KINDS = ("peaks", "resonance", "exponential", "power", "edge", "hump", "unmodelled", "wiggle")
_NODES = 8


def _gauss(x: Array, mean: float, sigma: float) -> Array:
    return np.exp(-0.5 * ((x - mean) / sigma) ** 2) / sigma


def _density(kind: str, seed: int, error: float) -> Density:
    """A density on [0, 1]. The simulation's has each parameter off by about `error`."""
    shape, wrong = np.random.default_rng([seed, 1]), np.random.default_rng([seed, 2])

    def draw(low: float, high: float, scale: float | None = None) -> float:
        value, off = shape.uniform(low, high), error * wrong.normal()
        return value * np.exp(off) if scale is None else value + scale * off

    if kind == "peaks":
        peaks = [
            (draw(0.5, 2), draw(0.2, 0.8, 0.15), draw(0.05, 0.13))
            for _ in range(shape.integers(1, 4))
        ]
        floor = draw(0.05, 2)
        return lambda x: floor + sum(size * _gauss(x, at, width) for size, at, width in peaks)
    if kind == "resonance":
        at, width, size, slope = draw(0.3, 0.7, 0.1), draw(0.04, 0.1), draw(1, 10), draw(0.5, 3)
        return lambda x: np.exp(-slope * x) + size / (1 + ((x - at) / width) ** 2)
    if kind == "exponential":
        slope, tail, flat = draw(3, 8), draw(0.01, 0.1), draw(1, 3)
        return lambda x: np.exp(-slope * x) + tail * np.exp(-flat * x)
    if kind == "power":
        start, power, end = shape.uniform(0.1, 0.7), draw(3, 5.5), draw(3, 9)
        return lambda x: (x + start) ** -power * (1 - x / 3) ** end
    if kind == "edge":
        at, width, floor = draw(0.4, 0.75, 0.1), draw(0.015, 0.05), draw(0.03, 0.3)
        rise = draw(0, 2, 2)
        return lambda x: floor + np.exp(rise * x) * expit((at - x) / width)
    if kind == "hump":
        power, slope = draw(1, 3), draw(6, 12)
        return lambda x: (x + 0.03) ** power * np.exp(-slope * x)
    slope, size = draw(0, 5, 3), shape.uniform(0.1, 0.6) * (error == 0)
    if kind == "unmodelled":
        at, width = shape.uniform(0.2, 0.8), shape.uniform(0.04, 0.1)
        return lambda x: np.exp(-slope * x) * (1 + size * width * _gauss(x, at, width))
    waves, phase = shape.uniform(0.7, 2.5), shape.uniform(0, 7)
    return lambda x: np.exp(-slope * x + size / 2 * np.sin(2 * np.pi * waves * x + phase))


def make_case(seed: int, toys: int) -> Case:
    rng = np.random.default_rng([seed, 0])
    kind = KINDS[seed % len(KINDS)]
    bins = int(rng.integers(10, 41))
    edges = np.linspace(0, 1, bins + 1) ** (rng.choice([1, 1.4]) if kind == "power" else 1)
    reco_edges = np.interp(
        np.linspace(0, 1, int(bins * rng.choice([1, 1, 1.5, 2])) + 1),
        np.linspace(0, 1, bins + 1),
        edges,
    )
    x = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(_NODES) + 0.5) / _NODES
    error = rng.choice([0.03, 0.1, 0.1, 0.3])
    events = 10 ** (rng.uniform(4, 8) if kind == "power" else rng.uniform(2.5, 6))
    truth, reference = (_density(kind, seed, e)(x) * np.diff(edges)[:, None] for e in (0, error))
    sigma = rng.uniform(0.4, 2) / bins * (1 + rng.choice([0, 1]) * (x - 0.5))
    efficiency = rng.uniform(0.5, 1) * (1 - rng.choice([0, 0.5]) * np.exp(-5 * x))
    smeared = np.diff(ndtr((reco_edges[:, None, None] - x) / sigma), axis=0) * efficiency
    response = (smeared * truth).sum(axis=2) / truth.sum(axis=1)
    expected = events * truth.sum(axis=1) / truth.sum()
    simulated = events * reference.sum(axis=1) / reference.sum() * np.exp(error * rng.normal())
    offset = 0.3 if kind in ("power", "exponential") else rng.choice([0, -0.5, 1])
    data = rng.poisson(response @ expected, (toys, len(response))).astype(float)
    return Case(kind, gpunfold.Problem(response, 100 * (edges + offset), simulated), expected, data)
