"""Newton's method within bounds, for many small problems at once."""

import itertools
from collections.abc import Callable

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, add_to_diagonal, floats, matvec, outer

_SPACING = 0.01
_GAIN_TOLERANCE = 1e-3
_MAX_ITERATIONS = 60

# Takes the toys, their points [toy, parameter] and offsets [offset, parameter].
Objective = Callable[[Indices, Array, Array], Array]


def maximise(
    objective: Objective, start: Array, lower: Array, upper: Array
) -> tuple[Array, Mask, Array]:
    """Each toy's maximum, whether it was reached, and its height. Equal bounds fix a parameter."""
    toys, size = start.shape
    free = np.flatnonzero((lower < upper).any(axis=0))
    done = np.full(toys, len(free) == 0)
    pairs = list(itertools.combinations(range(len(free)), 2))
    steps = _SPACING * np.eye(size)[free]
    offsets = np.vstack([np.zeros(size), steps, -steps, *(steps[i] + steps[j] for i, j in pairs)])

    point, best, best_value = start.copy(), start.copy(), np.full(toys, -np.inf)
    gradient, hessian = np.zeros((toys, len(free))), np.zeros((toys, len(free), len(free)))
    radius = np.ones(toys)
    for _ in range(_MAX_ITERATIONS):
        active = np.flatnonzero(~done)
        if not len(active):
            break
        values = objective(active, point[active], offsets)
        improved = values[:, 0] > best_value[active]
        taken = np.abs(point[active] - best[active]).max(axis=1)
        radius[active] = np.where(improved, np.clip(2 * taken, radius[active], 4), taken / 4)
        moved = active[improved]
        best[moved], best_value[moved] = point[moved], values[improved, 0]
        gradient[moved], hessian[moved] = _derivatives(values[improved], len(free), pairs)

        here, slope = best[active][:, free], gradient[active]
        low, high = lower[active][:, free], upper[active][:, free]
        movable = ~(((here <= low) & (slope < 0)) | ((here >= high) & (slope > 0)))
        step = _ascent(slope, hessian[active], floats(movable), radius[active])
        point[np.ix_(active, free)] = np.clip(here + step, low, high)
        done[active] = (slope * step).sum(axis=1) / 2 < _GAIN_TOLERANCE
    return np.where(done[:, None], point, best), done, best_value


def _derivatives(values: Array, size: int, pairs: list[tuple[int, int]]) -> tuple[Array, Array]:
    change = values[:, 1:] - values[:, :1]
    up, down, both = change[:, :size], change[:, size : 2 * size], change[:, 2 * size :]
    hessian = add_to_diagonal(np.zeros((len(values), size, size)), up + down)
    for index, (i, j) in enumerate(pairs):
        hessian[:, i, j] = hessian[:, j, i] = both[:, index] - up[:, i] - up[:, j]
    return (up - down) / (2 * _SPACING), hessian / _SPACING**2


def _ascent(gradient: Array, hessian: Array, movable: Array, radius: Array) -> Array:
    """The Newton step, uphill whatever the curvature, and within `radius` in each direction."""
    curvatures, directions = np.linalg.eigh(hessian * outer(movable, movable))
    slopes = matvec(directions.mT, gradient * movable)
    lengths = slopes / np.maximum(np.abs(curvatures), 1e-8)
    return matvec(directions, np.clip(lengths, -radius[:, None], radius[:, None])) * movable
