"""Seeded spectra, and simulations that have them slightly wrong."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from gpunfold.basics.arrays import Array

Density = Callable[[Array], Array]
KINDS = ("peaks", "resonance", "exponential", "power", "edge", "hump", "unmodelled", "wiggle")
FURTHER_KINDS = ("sharp", "step", "kink")


def _gauss(x: Array, mean: float, sigma: float) -> Array:
    return np.exp(-0.5 * ((x - mean) / sigma) ** 2) / sigma


def density(kind: str, seed: int, error: float) -> Density:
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
    if kind == "sharp":
        at, width, size = draw(0.3, 0.7, 0.03), draw(0.008, 0.02), draw(0.1, 1)
        slope = draw(0.5, 3)
        return lambda x: np.exp(-slope * x) + size * np.exp(-slope * at) * _gauss(x, at, width) / 5
    if kind == "resonance":
        at, width, size, slope = draw(0.3, 0.7, 0.1), draw(0.04, 0.1), draw(1, 10), draw(0.5, 3)
        return lambda x: np.exp(-slope * x) + size / (1 + ((x - at) / width) ** 2)
    if kind == "exponential":
        slope, tail, flat = draw(3, 8), draw(0.01, 0.1), draw(1, 3)
        return lambda x: np.exp(-slope * x) + tail * np.exp(-flat * x)
    if kind == "power":
        start, power, end = shape.uniform(0.1, 0.7), draw(3, 5.5), draw(3, 9)
        return lambda x: np.maximum(x + start, start / 2) ** -power * (1 - x / 3) ** end
    if kind == "edge":
        at, width, floor = draw(0.4, 0.75, 0.1), draw(0.015, 0.05), draw(0.03, 0.3)
        rise = draw(0, 2, 2)
        return lambda x: floor + np.exp(rise * x) * expit((at - x) / width)
    if kind == "hump":
        power, slope = draw(1, 3), draw(6, 12)
        return lambda x: np.maximum(x + 0.03, 1e-4) ** power * np.exp(-slope * x)
    slope, size = draw(0, 5, 3), shape.uniform(0.1, 0.6) * (error == 0)
    return _with_structure(kind, shape, slope, size)


def _with_structure(kind: str, shape: np.random.Generator, slope: float, size: float) -> Density:
    """Return an exponential with a structure of this `size`, which a simulation lacks."""
    if kind in ("step", "kink"):
        at, sign = shape.uniform(0.25, 0.75), shape.choice([-1, 1])
        if kind == "step":
            return lambda x: np.exp(-slope * x + sign * size * expit((x - at) / 0.005))
        return lambda x: np.exp(-slope * x + sign * 5 * size * np.maximum(x - at, 0))
    if kind == "unmodelled":
        at, width = shape.uniform(0.2, 0.8), shape.uniform(0.04, 0.1)
        return lambda x: np.exp(-slope * x) * (1 + size * width * _gauss(x, at, width))
    waves, phase = shape.uniform(0.7, 2.5), shape.uniform(0, 7)
    return lambda x: np.exp(-slope * x + size / 2 * np.sin(2 * np.pi * waves * x + phase))
