"""The choice of the hyperparameters: a scan of the whole range, then a polish of its best points.

A point is (ln A, ln l, …), for the amplitude A and the length scales l. The profile is the
criterion at the best amplitude, as a function of the lengths.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import (
    Array,
    Indices,
    Mask,
    correlation,
    diagonal,
    floats,
    ratio,
    sandwich,
)
from gpunfold.methods.linear_gp import criteria, newton
from gpunfold.methods.linear_gp.criteria import Spectral
from gpunfold.methods.linear_gp.prior import Prior
from gpunfold.system.fit import Scan
from gpunfold.system.noise import as_dense, is_diagonal

# The scanned values of ln A, relative to the spectrum's own mean square. Their ends are its bounds.
_LOG_AMPLITUDES = np.arange(-26.0, 14.1, 0.8)
# Scanned values of each length, by the number of lengths that are tuned. Each combination of
# values costs an eigendecomposition.
_SCAN_POINTS = {0: 1, 1: 18, 2: 7, 3: 4}
# From this many reco bins on, the eigendecompositions are so slow that the scan is coarse.
_COARSE_SCAN_BINS = 500
# From this many on, so is the surface that is reported, which only serves a plot.
_COARSE_SURFACE_BINS = 300
# The most values of each length in a coarse scan or surface.
_COARSE_POINTS = 5
# The reported surface covers these offsets from the chosen ln A, to show the top of the hill.
_SURFACE_AMPLITUDES = np.linspace(-4, 6, 51)
# It covers ln l up to this far on each side of the chosen one.
_SURFACE_REACH = 1.5
# Its number of lengths, unless it is coarse: enough for a smooth plot.
_SURFACE_POINTS = 41
# A second hill this close to the first may be the higher one with the exact variances.
_RIVAL_DEPTH = 8.0
# Grid points this close to the best make a flat top, on which the grid cannot place the summit.
_FLAT = 0.15
# Summits this close in height count as the same, so that the polish's tolerance does not decide.
_SAME_HEIGHT = 0.005
# Matrix entries that are decomposed in one call. Larger stacks save calls and cost memory.
_STACK_CELLS = 2_000_000
# Matrix entries of decompositions that are kept for later toys: about 80 MB.
_CACHE_CELLS = 10_000_000
# The scan rounds variances to powers of this, so that toys share their decompositions.
_VARIANCE_STEP = 4.0
# The scan drops correlations whose sizes sum to less than this in every row. Weak ones, as from a
# large simulation, do not move the hill; strong ones can.
_WEAK_CORRELATION = 0.5
# The criteria other than the marginal likelihood, each with the label of its surface.
_CRITERIA = {
    "leave_one_out": "leave-one-out log probability",
    "closure": "closure on simulation",
}


@dataclass(frozen=True, eq=False)
class Sample:
    """What the criteria need to know of a stack of toys. Indexing it selects toys."""

    # r = n − β − R m, as [toy, reco].
    residual: Array
    # The variances or the covariance of r.
    noise: Array
    # The logarithm of the spectrum's mean square, about which the amplitude is scanned.
    log_size: Array
    # The simulated truths for the closure criterion, as [toy, truth, bin].
    truths: Array

    def __getitem__(self, toys: Indices) -> Sample:
        return Sample(self.residual[toys], self.noise[toys], self.log_size[toys], self.truths[toys])


class Tuner:
    """Finds the point at which a `criterion` is highest, for each toy.

    `held_point` has the value of each fixed parameter, and NaN for those to tune.
    """

    def __init__(
        self,
        prior: Prior,
        response: Array,
        criterion: str,
        held_point: Array,
        student_t: float | None,
    ) -> None:
        self.prior, self.response, self.criterion = prior, response, criterion
        self.held_point = held_point
        self._scaled_response = response * prior.scale
        self._mixture = None if student_t is None else criteria.student_t_mixture(student_t)
        self._is_gaussian_evidence = criterion not in _CRITERIA and student_t is None
        held_lengths = held_point[1:, None]
        is_tuned = np.isnan(held_lengths)
        self._length_bounds = np.where(is_tuned, prior.log_length_bounds(), held_lengths)
        count = _SCAN_POINTS[int(is_tuned.sum())]
        if len(response) >= _COARSE_SCAN_BINS:
            count = min(count, _COARSE_POINTS)
        axes = [np.unique(np.linspace(low, high, count)) for low, high in self._length_bounds]
        # The scanned ln l, as [grid point, length].
        self._grid = floats(list(itertools.product(*axes)))
        self._grid_shape = tuple(map(len, axes))
        # The decompositions, by the noise and the first grid point of their stack.
        self._spectra: dict[tuple[bytes, int], Spectral] = {}

    def _folded(self, log_lengths: Array) -> Array:
        """Return the prior's covariance at unit amplitude, folded into reco space."""
        unit = self.prior.kernel(self.prior.points, np.exp(log_lengths))
        return sandwich(self._scaled_response, unit)

    def _score(
        self, spectral: Spectral, log_lengths: Array, sample: Sample, log_amplitudes: Array
    ) -> Array:
        """Return the criterion [..., amplitude], from the decomposition at these lengths."""
        amplitudes = np.exp(log_amplitudes)
        if self.criterion == "leave_one_out":
            return criteria.leave_one_out(spectral, sample.residual, amplitudes)
        if self.criterion == "closure":
            cross = self.prior.unit_covariance(log_lengths) @ self.response.T
            scores = [
                criteria.closure(spectral, cross, self.response, self.prior.mean, truth, amplitudes)
                for truth in sample.truths.swapaxes(0, 1)
            ]
            return floats(np.mean(scores, axis=0))
        if self._mixture is None:
            return criteria.marginal_likelihood(spectral, sample.residual, amplitudes)
        factors, weights = self._mixture
        logs = [
            criteria.marginal_likelihood(spectral, sample.residual, amplitudes * factor)
            for factor in factors
        ]
        return criteria.mixed(np.stack(logs, axis=-1), weights)

    def _amplitude_grid(self, log_size: Array) -> Array:
        """Return the values of ln A to scan, as [toy, amplitude]. A held one is the only one."""
        if np.isnan(self.held_point[0]):
            return log_size[:, None] + _LOG_AMPLITUDES
        return np.full((len(log_size), 1), self.held_point[0])

    def bounds(self, sample: Sample) -> tuple[Array, Array]:
        """Return the lower and upper bounds [toy, parameter], which are equal for a held one."""
        amplitudes = self._amplitude_grid(sample.log_size)[:, [0, -1]]
        lengths = np.tile(self._length_bounds, (len(amplitudes), 1, 1))
        ranges = np.concatenate([amplitudes[:, None], lengths], axis=1)
        return ranges[..., 0], ranges[..., 1]

    def scan(self, sample: Sample, same_noise: bool) -> tuple[Array, Array]:
        """Return each toy's best grid point, and a rival to polish as well, or NaN if it has none.

        The rival is the top of a second hill, or else the far end of a flat top.
        """
        best = np.tile(self.held_point, (len(sample.residual), 1))
        rival = np.full(best.shape, np.nan)
        if not np.isnan(self.held_point).any():
            return best, rival
        log_amplitudes, profile = self._profile(sample, same_noise)
        hills, toys = _hilltops(profile, self._grid_shape), np.arange(len(best))

        def points_at(grid_indices: Indices) -> Array:
            return np.column_stack([log_amplitudes[toys, grid_indices], self._grid[grid_indices]])

        for points in (best, rival):
            top = hills.argmax(axis=1)
            high_enough = hills[toys, top] >= profile.max(axis=1) - _RIVAL_DEPTH
            points[high_enough] = points_at(top)[high_enough]
            hills[toys, top] = -np.inf
        # A flat top can have two summits between neighbouring points of the grid.
        on_top = profile >= profile.max(axis=1, keepdims=True) - _FLAT
        distances = np.abs(self._grid - best[:, None, 1:]).sum(axis=-1)
        farthest = (on_top * distances).argmax(axis=1)
        only_flat_top = np.isnan(rival[:, 0]) & (on_top.sum(axis=1) > 1)
        rival[only_flat_top] = points_at(farthest)[only_flat_top]
        return best, rival

    def _profile(self, sample: Sample, same_noise: bool) -> tuple[Array, Array]:
        """Return the best ln A and the criterion there, both as [toy, grid point].

        Toys with the same noise share all eigendecompositions. The scan only has to find the hills,
        so a noise that depends on the data is rounded, to within a factor of two.
        """
        noises = sample.noise if same_noise else _rounded(sample.noise)
        groups: dict[tuple[bytes, float], list[int]] = {}
        for toy, (noise, log_size) in enumerate(zip(noises, sample.log_size, strict=True)):
            groups.setdefault((noise.tobytes(), log_size), []).append(toy)
        profile, log_amplitudes = np.zeros((2, len(sample.residual), len(self._grid)))
        for members in groups.values():
            toys = np.array(members)
            scanned = self._amplitude_grid(sample.log_size[toys[:1]])
            scores = self._grid_scores(
                self._grid, noises[toys[:1]], sample[toys], scanned, cached=True
            )
            log_amplitudes[toys], profile[toys] = _peaks(scanned[0], scores.swapaxes(0, 1))
        return log_amplitudes, profile

    def _grid_scores(
        self, grid: Array, noise: Array, sample: Sample, log_amplitudes: Array, cached: bool
    ) -> Array:
        """Return the criterion as [grid point, toy, amplitude], for toys that share one noise.

        Only the scan's own grid may be `cached`, since the lengths are no part of the cache's key.
        """
        cells = max(self.response.shape) ** 2
        stack, scores = max(1, _STACK_CELLS // cells), []
        for first in range(0, len(grid), stack):
            lengths, key = grid[first : first + stack, None], (noise.tobytes(), first)
            spectral = self._spectra.get(key) if cached else None
            if spectral is None:
                spectral = Spectral.of(self._folded(lengths), noise)
                if cached and (len(self._spectra) + 1) * len(lengths) * cells < _CACHE_CELLS:
                    self._spectra[key] = spectral
            scores.append(self._score(spectral, lengths, sample, log_amplitudes))
        return np.concatenate(scores)

    def polish(self, sample: Sample, start: Array, rival: Array) -> tuple[Array, Mask]:
        """Climb from both starts. Return the higher summit, and whether its climb converged."""
        point, converged, height = self._climb(sample, start)
        toys = np.flatnonzero(~np.isnan(rival[:, 0]))
        if len(toys):
            rival_point, rival_converged, rival_height = self._climb(sample[toys], rival[toys])
            higher = rival_height > height[toys] + _SAME_HEIGHT
            point[toys[higher]] = rival_point[higher]
            converged[toys[higher]] = rival_converged[higher]
        return point, converged

    def _climb(self, sample: Sample, start: Array) -> tuple[Array, Mask, Array]:
        """Return the summit above each start, whether it was reached, and its height."""

        def objective(toys: Indices, points: Array, offsets: Array) -> Array:
            chosen, values = sample[toys], np.empty((len(toys), len(offsets)))
            # Offsets that differ only in the amplitude share one folded prior.
            by_length: dict[tuple[float, ...], list[int]] = {}
            for column, offset in enumerate(offsets):
                by_length.setdefault(tuple(offset[1:]), []).append(column)
            for shift, columns in by_length.items():
                log_amplitudes = points[:, :1] + offsets[columns, 0]
                values[:, columns] = self._value(chosen, points[:, 1:] + shift, log_amplitudes)
            return values

        return newton.maximise(objective, start, *self.bounds(sample))

    def _value(self, sample: Sample, log_lengths: Array, log_amplitudes: Array) -> Array:
        """Return the criterion [toy, amplitude], with each toy's own lengths and exact noise."""
        folded = self._folded(log_lengths)
        if self._is_gaussian_evidence:
            return criteria.marginal_likelihood_by_cholesky(
                folded, sample.noise, sample.residual, np.exp(log_amplitudes)
            )
        return self._score(Spectral.of(folded, sample.noise), log_lengths, sample, log_amplitudes)

    def surface(self, sample: Sample, chosen: Array) -> Scan:
        """Return the criterion about the first toy's chosen point, along A and the first length."""
        sample = sample[np.array([0])]
        log_amplitudes = chosen[0, :1] + _SURFACE_AMPLITUDES
        axes, point = {"amplitude": np.exp(log_amplitudes)}, [float(np.exp(chosen[0, 0]))]
        grid = chosen[:1, 1:]
        if self.prior.length_names:
            unit = self.prior.length_units[0]
            count = _SURFACE_POINTS if len(self.response) < _COARSE_SURFACE_BINS else _COARSE_POINTS
            offsets = np.linspace(-_SURFACE_REACH, _SURFACE_REACH, count)
            grid = grid + offsets[:, None] * np.eye(grid.shape[1])[0]
            axes[self.prior.length_names[0]] = unit * np.exp(grid[:, 0])
            point.append(float(unit * np.exp(chosen[0, 1])))
        scores = self._grid_scores(grid, sample.noise, sample, log_amplitudes[None], cached=False)
        name = _CRITERIA.get(self.criterion, "log marginal likelihood")
        return Scan(name, axes, scores.transpose(1, 2, 0), point)


def _peaks(x: Array, scores: Array) -> tuple[Array, Array]:
    """Return the place and height of the maximum along the last axis, whose even grid is `x`.

    They come from a parabola through three points. The grid's own maxima would add a ripple to the
    profile, which would pass for hills.
    """
    best = scores.argmax(axis=-1)[..., None]
    around = np.clip(best + np.arange(-1, 2), 0, len(x) - 1)
    below, top, above = np.moveaxis(np.take_along_axis(scores, around, axis=-1), -1, 0)
    inner = (best[..., 0] > 0) & (best[..., 0] < len(x) - 1)
    offset = inner * ratio(above - below, 2 * (2 * top - above - below))
    return x[best[..., 0]] + offset * np.ptp(x[:2]), top + offset * (above - below) / 4


def _hilltops(profile: Array, shape: tuple[int, ...]) -> Array:
    """Return the profile [toy, grid point] where no neighbour is higher, and −inf elsewhere."""
    grid = profile.reshape(-1, *shape)
    is_top = np.ones(grid.shape, bool)
    for axis in range(1, grid.ndim):
        is_top &= np.diff(grid, axis=axis, prepend=-np.inf) > 0
        is_top &= np.diff(grid, axis=axis, append=-np.inf) <= 0
    return np.where(is_top, grid, -np.inf).reshape(profile.shape)


def _rounded(noise: Array) -> Array:
    """Return the noise with rounded variances, unless it has strong correlations."""
    if is_diagonal(noise):
        return floats(_VARIANCE_STEP ** np.round(np.log(noise) / np.log(_VARIANCE_STEP)))
    row_sums = np.abs(correlation(noise) - np.eye(noise.shape[-1])).sum(axis=-1)
    weak = row_sums.max(axis=-1) < _WEAK_CORRELATION
    return np.where(weak[:, None, None], as_dense(_rounded(diagonal(noise))), noise)
