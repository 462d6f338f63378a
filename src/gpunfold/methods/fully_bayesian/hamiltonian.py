"""Hamiltonian Monte Carlo, with all chains in one array.

The samplers with gradients that are well kept need a compiler or JAX, or step one chain at a time
in Python, which is too slow for toys.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import TINY, Array, add_to_diagonal, floats

# The chains advance together, so each costs little. More need fewer draws each, but all warm up.
CHAINS = 16
# Iterations of the warm-up that tune the step alone, before the metric is estimated and after.
_STEP_WARM_UP = 25
# Iterations of the warm-up whose points give the metric, which takes more than a step does.
_METRIC_WARM_UP = 75
# Few draws in many dimensions tell only a part of the covariance. With this many for each
# coordinate, theirs weighs as much as the unit matrix.
_DRAWS_PER_COORDINATE = 4
# The step is tuned to this mean probability of acceptance. A higher one needs shorter steps.
_ACCEPTANCE = 0.8
# The tuning's first changes of ln(step) are about this many times the surplus of acceptance.
_TUNING_RATE = 3
# Later changes fall with this power of the iteration, so that the step settles.
_TUNING_DECAY = 0.6

# The times and steps below are in standard deviations.
# The chains drift this long from the centre before they start, so that they start apart.
_STARTING_DRIFT = 0.5
# The step from which tuning starts, short enough for a density that is not quite normal.
_FIRST_STEP = 0.3
# The longest step, well below the 2 at which leapfrog steps in a normal density diverge.
_LONGEST_STEP = 0.9
# The length of a path. A quarter of an orbit forgets the start.
_PATH = 1.8
# A path is cut to this many leaps, which bounds its cost when the step is short.
_MOST_LEAPS = 48
# The number of leaps is multiplied by a random factor in this range, against periodic paths.
_PATH_JITTER = (0.5, 1.3)
# Each chain's step is the tuned one times up to this factor, which makes the mean factor about 1.
_STEP_JITTER = 1.2
# Bounces in one leap after which a proposal is given up, which bounds the time spent in a corner.
_MOST_BOUNCES = 200


class Target(ABC):
    """A density of `size` coordinates that are roughly unit normal. Points are [chain, size].

    It ends at walls, where `normals` · point + `offsets` is zero.
    """

    size: int
    normals: Array
    offsets: Array

    @abstractmethod
    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return the density's logarithm [chain], and its gradient [chain, size]."""

    @abstractmethod
    def quantities(self, points: Array) -> Array:
        """Return the quantities to keep of each point, as [chain, quantity]."""

    def jump(self, rng: np.random.Generator, points: Array, logs: Array) -> bool:
        """Update any discrete state of the chains. Return False if there is none."""
        return False


@dataclass(frozen=True, eq=False)
class Draws:
    """The kept points, with the gradients and the quantities there, each as [draw, chain, …]."""

    points: Array
    gradients: Array
    quantities: Array


class Chains:
    """The chains that sample one target. They warm up when they are made."""

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self._target, self._rng, self._step = target, rng, _FIRST_STEP
        self._refusals: list[float] = []
        self._set_metric(np.eye(target.size))
        with np.errstate(all="ignore"):
            centre = np.zeros((CHAINS, target.size))
            self._points = self._drift(centre, self._momenta(), _STARTING_DRIFT)[0]
            self._points[~np.isfinite(target.evaluate(self._points)[0])] = 0
            self._logs, self._gradients = target.evaluate(self._points)
        self._warm_up()

    @property
    def refused(self) -> float:
        """The share of the proposals since the warm-up that ended where the density is zero."""
        return float(np.mean(self._refusals))

    def _warm_up(self) -> None:
        """Tune the step alone, then the metric, and then the step again."""
        size = self._target.size
        self._tune_step(_STEP_WARM_UP)
        visited = self._tune_step(_METRIC_WARM_UP).reshape(-1, size)
        trust = len(visited) / (len(visited) + _DRAWS_PER_COORDINATE * size)
        covariance = add_to_diagonal(trust * np.atleast_2d(np.cov(visited.T)), 1 - trust)
        self._set_metric(floats(np.linalg.cholesky(covariance)))
        self._tune_step(_STEP_WARM_UP)
        self._refusals.clear()

    def _set_metric(self, root: Array) -> None:
        """Move the points at `root` times the momenta, for a root of the target's covariance."""
        self._root = root
        # The walls' normals in the momenta's coordinates.
        self._mirrors = self._target.normals @ root
        self._mirror_squares = (self._mirrors**2).sum(axis=1)

    def _momenta(self) -> Array:
        return self._rng.standard_normal((CHAINS, self._target.size))

    def _tune_step(self, iterations: int) -> Array:
        """Advance while adapting the step, and return the points [iteration, chain, size]."""
        visited = []
        for iteration in range(iterations):
            surplus = self._advance() - _ACCEPTANCE
            factor = math.exp(_TUNING_RATE * surplus / (2 + iteration) ** _TUNING_DECAY)
            self._step = min(self._step * factor, _LONGEST_STEP)
            visited.append(self._points)
        return floats(visited)

    def slow_down(self) -> None:
        """Halve the step, for chains that have not mixed."""
        self._step /= 2

    def draw(self, count: int, thinning: int = 1) -> Draws:
        """Return `count` draws of each chain, with `thinning` proposals before each."""
        kept = []
        for _ in range(count):
            for _ in range(thinning):
                self._advance()
            kept.append((self._points, self._gradients, self._target.quantities(self._points)))
        return Draws(*(floats(part) for part in zip(*kept, strict=True)))

    def _advance(self) -> float:
        """Make one proposal for each chain, and return the mean probability of acceptance."""
        target, rng = self._target, self._rng
        leaps = math.ceil(min(_PATH / self._step, _MOST_LEAPS) * rng.uniform(*_PATH_JITTER))
        # The fourth root is mostly near 1. Now and then a short step frees a chain from a steep
        # place.
        step = self._step * _STEP_JITTER * rng.random((CHAINS, 1)) ** 0.25
        points, gradients, momenta = self._points, self._gradients, self._momenta()
        log_joint_before = self._logs - (momenta**2).sum(axis=1) / 2
        with np.errstate(all="ignore"):
            for _ in range(leaps):
                momenta = momenta + step / 2 * gradients @ self._root
                points, momenta = self._drift(points, momenta, step)
                logs, gradients = target.evaluate(points)
                momenta = momenta + step / 2 * gradients @ self._root
            log_ratio = logs - (momenta**2).sum(axis=1) / 2 - log_joint_before
            chances = np.nan_to_num(np.exp(np.minimum(log_ratio, 0)))
            self._refusals.append(float(np.isneginf(logs).mean()))
            accepted = rng.random(CHAINS) < chances
            self._points = np.where(accepted[:, None], points, self._points)
            self._gradients = np.where(accepted[:, None], gradients, self._gradients)
            self._logs = np.where(accepted, logs, self._logs)
            if target.jump(rng, self._points, self._logs):
                self._logs, self._gradients = target.evaluate(self._points)
        return float(chances.mean())

    def _drift(self, points: Array, momenta: Array, time: Array | float) -> tuple[Array, Array]:
        """Return the points and momenta after a `time` in straight lines that bounce off the walls.

        A chain that runs out of bounces gets the point NaN, so that its proposal is rejected.
        """
        if not len(self._mirrors):
            return points + time * momenta @ self._root.T, momenta
        chains, path = np.arange(CHAINS), np.zeros(points.shape)
        time_left = np.zeros(CHAINS) + np.ravel(time)
        # [chain, wall]: how far inside each wall each chain is.
        heights = points @ self._target.normals.T + self._target.offsets
        for _ in range(_MOST_BOUNCES):
            speeds = momenta @ self._mirrors.T
            times_to_wall = np.where(
                speeds < 0, np.maximum(heights, 0) / np.maximum(-speeds, TINY), np.inf
            )
            wall = times_to_wall.argmin(axis=1)
            spent = np.minimum(times_to_wall[chains, wall], time_left)
            path = path + spent[:, None] * momenta
            heights = heights + spent[:, None] * speeds
            time_left = time_left - spent
            bouncing = time_left > 0
            if not bouncing.any():
                break
            push = bouncing * 2 * speeds[chains, wall] / self._mirror_squares[wall]
            momenta = momenta - push[:, None] * self._mirrors[wall]
        return np.where(time_left[:, None] > 0, np.nan, points + path @ self._root.T), momenta
