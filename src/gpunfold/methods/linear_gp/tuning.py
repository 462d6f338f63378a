"""Choosing (ln A, ln l, …): a scan of the whole range first, then a polish of its best point."""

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

# ln A about the spectrum's own mean square.
_LOG_AMPLITUDES = np.arange(-26.0, 14.1, 0.8)
# Scanned values of each length, by the number of lengths that are tuned.
_SCAN_POINTS = {0: 1, 1: 18, 2: 7, 3: 4}
# A second hill this close to the first may be the higher one with the exact variances.
_RIVAL_DEPTH = 8.0
# Grid points this close to the best make a flat top. Summits this close are the same.
_FLAT, _SAME_HEIGHT = 0.15, 0.005
_STACK_CELLS = 2_000_000
_CACHE_CELLS = 10_000_000
_CRITERIA = {
    "leave_one_out": "leave-one-out log probability",
    "closure": "closure on simulation",
}


@dataclass(frozen=True, eq=False)
class Sample:
    """For each toy: r = n − β − R m, its noise, ln of its mean square, and truths for closure."""

    residual: Array
    noise: Array
    log_size: Array
    truths: Array

    def __getitem__(self, toys: Indices) -> Sample:
        return Sample(self.residual[toys], self.noise[toys], self.log_size[toys], self.truths[toys])


class Tuner:
    """`held` has the value of each fixed parameter, and NaN for those to tune."""

    def __init__(
        self, prior: Prior, response: Array, criterion: str, held: Array, student_t: float | None
    ) -> None:
        self.prior, self.response, self.criterion, self.held = prior, response, criterion, held
        self._scaled_response = response * prior.scale
        self._mixture = None if student_t is None else criteria.student_t_mixture(student_t)
        self._plain = criterion not in _CRITERIA and student_t is None
        self._length_bounds = np.where(
            np.isnan(held[1:, None]), prior.log_length_bounds(), held[1:, None]
        )
        count = _SCAN_POINTS[int(np.isnan(held[1:]).sum())]
        count = count if len(response) < 500 else min(count, 5)
        axes = [np.unique(np.linspace(low, high, count)) for low, high in self._length_bounds]
        self._grid = floats(list(itertools.product(*axes)))
        self._grid_shape = tuple(map(len, axes))
        self._spectra: dict[tuple[bytes, int], Spectral] = {}

    def _folded(self, log_lengths: Array) -> Array:
        unit = self.prior.kernel(self.prior.points, np.exp(log_lengths))
        return sandwich(self._scaled_response, unit)

    def _score(
        self, spectral: Spectral, log_lengths: Array, sample: Sample, log_amplitudes: Array
    ) -> Array:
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
        if np.isnan(self.held[0]):
            return log_size[:, None] + _LOG_AMPLITUDES
        return np.full((len(log_size), 1), self.held[0])

    def bounds(self, sample: Sample) -> tuple[Array, Array]:
        amplitudes = self._amplitude_grid(sample.log_size)[:, [0, -1]]
        lengths = np.tile(self._length_bounds, (len(amplitudes), 1, 1))
        both = np.concatenate([amplitudes[:, None], lengths], axis=1)
        return both[..., 0], both[..., 1]

    def scan(self, sample: Sample, same_noise: bool) -> tuple[Array, Array]:
        """Each toy's best grid point, and the top of its second hill, or NaN if it has none.

        Toys with the same noise share all eigendecompositions. The scan only has to find the hills,
        so a noise that depends on the data is rounded, to within a factor of two.
        """
        best = np.tile(self.held, (len(sample.residual), 1))
        rival = np.full(best.shape, np.nan)
        if not np.isnan(self.held).any():
            return best, rival
        noises = sample.noise if same_noise else _rounded(sample.noise)
        groups: dict[tuple[bytes, float], list[int]] = {}
        for toy, (noise, size) in enumerate(zip(noises, sample.log_size, strict=True)):
            groups.setdefault((noise.tobytes(), size), []).append(toy)
        profile, log_amplitudes = np.zeros((2, len(best), len(self._grid)))
        for members in groups.values():
            toys = np.array(members)
            amplitudes = self._amplitude_grid(sample.log_size[toys[:1]])
            scores = self._grid_scores(self._grid, noises[toys[:1]], sample[toys], amplitudes, True)
            log_amplitudes[toys], profile[toys] = _peaks(amplitudes[0], scores.swapaxes(0, 1))
        hills, toys = _hilltops(profile, self._grid_shape), np.arange(len(best))
        for points in (best, rival):
            top = hills.argmax(axis=1)
            found = hills[toys, top] >= profile.max(axis=1) - _RIVAL_DEPTH
            points[found] = np.column_stack([log_amplitudes[toys, top], self._grid[top]])[found]
            hills[toys, top] = -np.inf
        # A flat top can have two summits between neighbouring points of the grid.
        level = profile >= profile.max(axis=1, keepdims=True) - _FLAT
        distances = np.abs(self._grid - best[:, None, 1:]).sum(axis=-1)
        far = (level * distances).argmax(axis=1)
        flat = np.isnan(rival[:, 0]) & (level.sum(axis=1) > 1)
        rival[flat] = np.column_stack([log_amplitudes[toys, far], self._grid[far]])[flat]
        return best, rival

    def _grid_scores(
        self, grid: Array, noise: Array, sample: Sample, log_amplitudes: Array, cached: bool
    ) -> Array:
        """[grid point, toy, amplitude], for toys that share one noise."""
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
        """The higher of the two hills' tops, and whether it was reached."""
        point, converged, value = self._climb(sample, start)
        toys = np.flatnonzero(~np.isnan(rival[:, 0]))
        if len(toys):
            other, other_converged, other_value = self._climb(sample[toys], rival[toys])
            higher = other_value > value[toys] + _SAME_HEIGHT
            point[toys[higher]], converged[toys[higher]] = other[higher], other_converged[higher]
        return point, converged

    def _climb(self, sample: Sample, start: Array) -> tuple[Array, Mask, Array]:
        def objective(toys: Indices, points: Array, offsets: Array) -> Array:
            chosen, values = sample[toys], np.empty((len(toys), len(offsets)))
            by_length: dict[tuple[float, ...], list[int]] = {}
            for column, offset in enumerate(offsets):
                by_length.setdefault(tuple(offset[1:]), []).append(column)
            for shift, columns in by_length.items():
                log_amplitudes = points[:, :1] + offsets[columns, 0]
                values[:, columns] = self._value(chosen, points[:, 1:] + shift, log_amplitudes)
            return values

        return newton.maximise(objective, start, *self.bounds(sample))

    def _value(self, sample: Sample, log_lengths: Array, log_amplitudes: Array) -> Array:
        folded = self._folded(log_lengths)
        if self._plain:
            return criteria.marginal_likelihood_by_cholesky(
                folded, sample.noise, sample.residual, np.exp(log_amplitudes)
            )
        return self._score(Spectral.of(folded, sample.noise), log_lengths, sample, log_amplitudes)

    def surface(self, sample: Sample, chosen: Array) -> Scan:
        """The criterion about the first toy's chosen point, along the amplitude and one length."""
        sample = sample[np.array([0])]
        log_amplitudes = chosen[0, :1] + np.linspace(-4, 6, 51)
        axes, point = {"amplitude": np.exp(log_amplitudes)}, [float(np.exp(chosen[0, 0]))]
        grid = chosen[:1, 1:]
        if self.prior.length_names:
            unit = self.prior.length_units[0]
            offsets = np.linspace(-1.5, 1.5, 41 if len(self.response) < 300 else 5)
            grid = grid + offsets[:, None] * np.eye(grid.shape[1])[0]
            axes[self.prior.length_names[0]] = unit * np.exp(grid[:, 0])
            point.append(float(unit * np.exp(chosen[0, 1])))
        scores = self._grid_scores(grid, sample.noise, sample, log_amplitudes[None], False)
        name = _CRITERIA.get(self.criterion, "log marginal likelihood")
        return Scan(name, axes, scores.transpose(1, 2, 0), point)


def _peaks(x: Array, scores: Array) -> tuple[Array, Array]:
    """Place and height of the maximum along the last axis, from a parabola through three points.

    The grid's own maxima would add a ripple to the profile, which would pass for hills.
    """
    best = scores.argmax(axis=-1)[..., None]
    around = np.clip(best + np.arange(-1, 2), 0, len(x) - 1)
    below, top, above = np.moveaxis(np.take_along_axis(scores, around, axis=-1), -1, 0)
    inner = (best[..., 0] > 0) & (best[..., 0] < len(x) - 1)
    offset = inner * ratio(above - below, 2 * (2 * top - above - below))
    return x[best[..., 0]] + offset * np.ptp(x[:2]), top + offset * (above - below) / 4


def _hilltops(profile: Array, shape: tuple[int, ...]) -> Array:
    """The profile [toy, grid point] where no neighbour is higher, and −inf elsewhere."""
    grid = profile.reshape(-1, *shape)
    is_top = np.ones(grid.shape, bool)
    for axis in range(1, grid.ndim):
        is_top &= np.diff(grid, axis=axis, prepend=-np.inf) > 0
        is_top &= np.diff(grid, axis=axis, append=-np.inf) <= 0
    return np.where(is_top, grid, -np.inf).reshape(profile.shape)


def _rounded(noise: Array) -> Array:
    if is_diagonal(noise):
        return floats(4.0 ** np.round(np.log(noise) / np.log(4)))
    # Weak correlations, as from a large simulation, do not move the hill; strong ones can.
    weak = np.abs(correlation(noise) - np.eye(noise.shape[-1])).sum(axis=-1).max(axis=-1) < 0.5
    return np.where(weak[:, None, None], as_dense(_rounded(diagonal(noise))), noise)
