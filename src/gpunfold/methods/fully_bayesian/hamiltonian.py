"""Hamiltonian Monte Carlo, with all chains in one array.

The samplers with gradients that are well kept need a compiler or JAX, or step one chain at a time
in Python, which is too slow for toys.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, floats

CHAINS = 16
# Iterations that tune the step alone, then the metric, and then the step again.
_WARM_UP = (25, 75, 25)
_ACCEPTANCE = 0.8
# In standard deviations. A quarter of an orbit forgets the start.
_PATH, _LONGEST_STEP, _MOST_LEAPS, _MOST_BOUNCES = 1.8, 0.9, 48, 200


class Target(ABC):
    """A density of `size` coordinates that are roughly unit normal. Points are [chain, size].

    It ends at walls, where `normals` · point + `offsets` is zero.
    """

    size: int
    normals: Array
    offsets: Array

    @abstractmethod
    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The density's logarithm, and its gradient."""

    @abstractmethod
    def quantities(self, points: Array) -> Array:
        """What is to be kept of each point."""

    def jump(self, rng: np.random.Generator, points: Array, logs: Array) -> bool:
        """Update any discrete state of the chains. False if there is none."""
        return False


@dataclass(frozen=True, eq=False)
class Draws:
    """As [draw, chain, …]."""

    points: Array
    gradients: Array
    quantities: Array


class Chains:
    """Warmed up. `refused` is the share of proposals that ended where the density is zero."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self._target, self._rng, self._step = target, rng, 0.3
        self._refusals: list[float] = []
        self._use(np.eye(target.size))
        with np.errstate(all="ignore"):
            self._points = self._drift(np.zeros((CHAINS, target.size)), self._momenta(), 0.5)[0]
            self._points[~np.isfinite(target.evaluate(self._points)[0])] = 0
            self._logs, self._gradients = target.evaluate(self._points)
        self._tune(_WARM_UP[0])
        seen = self._tune(_WARM_UP[1]).reshape(-1, target.size)
        # Few draws in many dimensions tell only a part of the covariance.
        trust = len(seen) / (len(seen) + 4 * target.size)
        covariance = add_to_diagonal(trust * np.atleast_2d(np.cov(seen.T)), 1 - trust)
        self._use(floats(np.linalg.cholesky(covariance)))
        self._tune(_WARM_UP[2])
        self._refusals.clear()

    @property
    def refused(self) -> float:
        return float(np.mean(self._refusals))

    def _use(self, root: Array) -> None:
        self._root, self._mirrors = root, self._target.normals @ root
        self._lengths = (self._mirrors**2).sum(axis=1)

    def _momenta(self) -> Array:
        return self._rng.standard_normal((CHAINS, self._target.size))

    def _tune(self, iterations: int) -> Array:
        seen = []
        for number in range(iterations):
            surplus = self._advance() - _ACCEPTANCE
            self._step = min(
                self._step * math.exp(3 * surplus / (2 + number) ** 0.6), _LONGEST_STEP
            )
            seen.append(self._points)
        return floats(seen)

    def slow_down(self) -> None:
        self._step /= 2

    def draw(self, count: int, thinning: int = 1) -> Draws:
        kept = []
        for _ in range(count):
            for _ in range(thinning):
                self._advance()
            kept.append((self._points, self._gradients, self._target.quantities(self._points)))
        return Draws(*(floats(part) for part in zip(*kept, strict=True)))

    def _advance(self) -> float:
        """One proposal for each chain. Returns the mean probability of acceptance."""
        target, rng = self._target, self._rng
        leaps = math.ceil(min(_PATH / self._step, _MOST_LEAPS) * rng.uniform(0.5, 1.3))
        # Now and then a short step frees a chain from a steep place.
        step = self._step * 1.2 * rng.random((CHAINS, 1)) ** 0.25
        points, gradients, momenta = self._points, self._gradients, self._momenta()
        before = self._logs - (momenta**2).sum(axis=1) / 2
        with np.errstate(all="ignore"):
            for _ in range(leaps):
                points, momenta = self._drift(
                    points, momenta + step / 2 * gradients @ self._root, step
                )
                logs, gradients = target.evaluate(points)
                momenta = momenta + step / 2 * gradients @ self._root
            gain = logs - (momenta**2).sum(axis=1) / 2 - before
            chances = np.nan_to_num(np.exp(np.minimum(gain, 0)))
            self._refusals.append(float(np.isneginf(logs).mean()))
            taken = rng.random(CHAINS) < chances
            self._points = np.where(taken[:, None], points, self._points)
            self._gradients = np.where(taken[:, None], gradients, self._gradients)
            self._logs = np.where(taken, logs, self._logs)
            if target.jump(rng, self._points, self._logs):
                self._logs, self._gradients = target.evaluate(self._points)
        return float(chances.mean())

    def _drift(self, points: Array, momenta: Array, time: Array | float) -> tuple[Array, Array]:
        """In straight lines that bounce off the walls. A chain that never gets through is lost."""
        if not len(self._mirrors):
            return points + time * momenta @ self._root.T, momenta
        left, chains, path = (
            np.zeros(CHAINS) + np.ravel(time),
            np.arange(CHAINS),
            np.zeros(points.shape),
        )
        heights = points @ self._target.normals.T + self._target.offsets
        for _ in range(_MOST_BOUNCES):
            speeds = momenta @ self._mirrors.T
            times = np.where(
                speeds < 0, np.maximum(heights, 0) / np.maximum(-speeds, 1e-300), np.inf
            )
            wall = times.argmin(axis=1)
            spent = np.minimum(times[chains, wall], left)
            path, heights = path + spent[:, None] * momenta, heights + spent[:, None] * speeds
            left = left - spent
            if not (left > 0).any():
                break
            push = (left > 0) * 2 * speeds[chains, wall] / self._lengths[wall]
            momenta = momenta - push[:, None] * self._mirrors[wall]
        return np.where(left[:, None] > 0, np.nan, points + path @ self._root.T), momenta
