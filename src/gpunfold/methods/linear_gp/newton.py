"""Newton's method within bounds, for many small problems at once."""

import itertools
from collections.abc import Callable

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, add_to_diagonal, floats, matvec, outer

# The step of the finite differences: small beside a hill's width, and large beside rounding.
_SPACING = 0.01
# A toy is done when its next step promises less than this, which is negligible in a log likelihood.
_GAIN_TOLERANCE = 1e-3
# Iterations after which a toy counts as not converged.
_MAX_ITERATIONS = 60
# The trust radius, which limits a step, grows to at most this while the steps succeed.
_LARGEST_RADIUS = 4
# Flatter directions count as having this curvature, so that their step ends at the trust radius.
_LEAST_CURVATURE = 1e-8

# An objective takes the toys' indices, their points [toy, parameter] and offsets
# [offset, parameter]. It returns its values at each point plus each offset, as [toy, offset].
Objective = Callable[[Indices, Array, Array], Array]


def maximise(
    objective: Objective, start: Array, lower: Array, upper: Array
) -> tuple[Array, Mask, Array]:
    """Return each toy's maximum, whether it was reached, and its height.

    The start and the bounds are [toy, parameter]. Equal bounds fix a parameter.
    """
    n_toys, size = start.shape
    free = np.flatnonzero((lower < upper).any(axis=0))
    done = np.full(n_toys, len(free) == 0)
    pairs = list(itertools.combinations(range(len(free)), 2))
    steps = _SPACING * np.eye(size)[free]
    offsets = np.vstack([np.zeros(size), steps, -steps, *(steps[i] + steps[j] for i, j in pairs)])

    trial, best, best_value = start.copy(), start.copy(), np.full(n_toys, -np.inf)
    gradient, hessian = np.zeros((n_toys, len(free))), np.zeros((n_toys, len(free), len(free)))
    radius = np.ones(n_toys)
    for _ in range(_MAX_ITERATIONS):
        active = np.flatnonzero(~done)
        if not len(active):
            break
        # Keep a trial that is higher. After a lower one, try again within a smaller radius.
        values = objective(active, trial[active], offsets)
        improved = values[:, 0] > best_value[active]
        step_length = np.abs(trial[active] - best[active]).max(axis=1)
        grown = np.clip(2 * step_length, radius[active], _LARGEST_RADIUS)
        radius[active] = np.where(improved, grown, step_length / 4)
        moved = active[improved]
        best[moved], best_value[moved] = trial[moved], values[improved, 0]
        gradient[moved], hessian[moved] = _derivatives(values[improved], len(free), pairs)

        # Step from the best point. A parameter stays where its slope presses it against a bound.
        here, slope = best[active][:, free], gradient[active]
        low, high = lower[active][:, free], upper[active][:, free]
        blocked = ((here <= low) & (slope < 0)) | ((here >= high) & (slope > 0))
        step = _ascent(slope, hessian[active], floats(~blocked), radius[active])
        trial[np.ix_(active, free)] = np.clip(here + step, low, high)
        done[active] = (slope * step).sum(axis=1) / 2 < _GAIN_TOLERANCE
    return np.where(done[:, None], trial, best), done, best_value


def _derivatives(values: Array, size: int, pairs: list[tuple[int, int]]) -> tuple[Array, Array]:
    """Return the gradient and the Hessian by finite differences.

    The columns of `values` are at the centre, a step up in each of `size` parameters, a step down
    in each, and a step up in both of each of the `pairs`.
    """
    change = values[:, 1:] - values[:, :1]
    up, down, both = change[:, :size], change[:, size : 2 * size], change[:, 2 * size :]
    hessian = add_to_diagonal(np.zeros((len(values), size, size)), up + down)
    for index, (i, j) in enumerate(pairs):
        hessian[:, i, j] = hessian[:, j, i] = both[:, index] - up[:, i] - up[:, j]
    return (up - down) / (2 * _SPACING), hessian / _SPACING**2


def _ascent(gradient: Array, hessian: Array, movable: Array, radius: Array) -> Array:
    """Return the Newton step: uphill whatever the curvature, within `radius` in each direction."""
    curvatures, directions = np.linalg.eigh(hessian * outer(movable, movable))
    slopes = matvec(directions.mT, gradient * movable)
    lengths = slopes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
    return matvec(directions, np.clip(lengths, -radius[:, None], radius[:, None])) * movable
