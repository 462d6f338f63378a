"""The exact likelihood of one data set, times the constraints on all nuisance parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, deviations, floats, outer, ratio
from gpunfold.system.likelihood import GaussianLikelihood, likelihood_of
from gpunfold.system.morphing import Point
from gpunfold.system.noise import add_noise, as_dense, variances_of, weigh
from gpunfold.system.system import System
from gpunfold.system.tangent import without_yield

# Of the data's variance. A smaller mode of the simulation's noise gets no parameter.
_NEGLIGIBLE = 1e-3
_MOST_STEPS, _MOST_HALVINGS = 100, 30


class State(NamedTuple):
    """`smooth` is the expectation without the noise of any simulation.

    That of the backgrounds multiplies their sum by `scales`, and the rest all by `factors`.
    """

    truth: Array
    theta: Array
    smooth: Array
    background: Array
    scales: Array
    factors: Array
    # The signal's yield over its nominal one, as [chain, 1].
    gain: Array
    point: Point | None

    @property
    def expected(self) -> Array:
        return (self.smooth + self.background * (self.scales - 1)) * self.factors


class ExactModel:
    """Points [chain, coordinate] are the spectrum, the nuisances, and the simulation's noise.

    The spectrum is μ times the signal's relative yield, which straightens the ridge along which
    an efficiency trades against μ. With `flat`, the density is that of a flat prior on μ itself.
    A free rate is a softplus of its coordinate, and so positive. The simulations' noise is
    log-normal, of the relative size that it has at the `rough` spectrum.
    """

    def __init__(
        self, system: System, data: Array, rough: Array, slack: Array | None, flat: bool
    ) -> None:
        self._system, self._data, self.bins = system, data, len(system.bins)
        self._volume, self._efficiency = self.bins * flat, system.response.sum(axis=0)
        self._free = system.nuisances.free if system.has_nuisances else np.zeros(0, bool)
        expected, start, factors = system.fold(rough[None]), np.zeros(len(self._free)), {}
        self._units, background = np.zeros(0), system.background
        if system.has_nuisances:
            line = system.tangent(rough[None], data[None])
            shapes = (line.shapes / line.widths)[0][:, self._free]
            variances = variances_of(system.data_noise(line.expected))[0]
            self._units = (1 / variances @ shapes**2) ** -0.5
            start[self._free] = np.maximum((1 + line.centre[0, self._free]) / self._units, 1)
            expected, factors = line.expected, line.factors
            fitted = line.centre + line.touching
            background = system.nuisances.folded(rough[None]).at(fitted).background[0]
        self._set_noise(rough, expected, background, factors, slack)
        self.start = np.concatenate([rough, start, np.zeros(self._modes.shape[1])])
        self._rates = self.bins + np.flatnonzero(self._free)
        self._constrained = floats(np.arange(len(self.start)) >= self.bins)
        self._constrained[self._rates] = 0

    def _set_noise(
        self,
        rough: Array,
        expected: Array,
        background: Array,
        factors: Mapping[str, Array],
        slack: Array | None,
    ) -> None:
        """Gaussian data take it into their covariance. For counts it has coordinates."""
        system, none = self._system, np.zeros(expected.shape)
        variances = sum(system.background_variances(factors).values(), none)[0]
        own, simulation = system.data_noise(expected), system.simulation_covariance(rough[None])
        # A factor on a background that is not positive could not give it its variance.
        apart = (background > 0) & (variances > _NEGLIGIBLE * variances_of(own)[0])
        apart &= system.follows_expectation
        noise = add_noise(none if slack is None else slack, none + variances * ~apart)
        noise = noise if simulation is None else add_noise(noise, simulation)
        self.likelihood, modes = likelihood_of(system), np.zeros((len(background), 0))
        self._fixed_noise = None if system.follows_expectation else add_noise(own, noise)
        if self._fixed_noise is not None:
            self.likelihood = GaussianLikelihood(self._fixed_noise[0])
        elif noise.any():
            modes = _log_modes(as_dense(noise)[0], own[0], expected[0])
        widths = np.diag(np.sqrt(np.log1p(ratio(variances, background**2))))[:, apart]
        self._modes = np.hstack([modes, 0 * widths])
        self._background_modes = np.hstack([0 * modes, widths])
        self._mean_log = (self._modes**2).sum(axis=1) / 2
        self._background_mean_log = (self._background_modes**2).sum(axis=1) / 2

    def state(self, points: Array) -> State:
        system, bins, last = self._system, self.bins, self.bins + len(self._free)
        spectrum, theta = points[:, :bins], points[:, bins:last].copy()
        factors = np.exp(points[:, last:] @ self._modes.T - self._mean_log)
        scales = np.exp(points[:, last:] @ self._background_modes.T - self._background_mean_log)
        if not system.has_nuisances:
            smooth = spectrum @ system.response.T + system.background
            gain = np.ones((len(points), 1))
            return State(spectrum, theta, smooth, system.background, scales, factors, gain, None)
        theta[:, self._free] = self._units * np.logaddexp(0, points[:, self._rates]) - 1
        point = system.nuisances.folded(spectrum).at(theta)
        gain = (point.signal.sum(axis=1) / (spectrum @ self._efficiency))[:, None]
        smooth = point.signal / gain + point.background
        return State(spectrum / gain, theta, smooth, point.background, scales, factors, gain, point)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The density's logarithm, and its gradient."""
        state, bins = self.state(points), self.bins
        expected, last = state.expected, bins + len(self._free)
        logs = self.likelihood.log(self._data, expected) - points**2 @ self._constrained / 2
        score = self.likelihood.score(self._data, expected)
        gradients, weights = -points * self._constrained, score * state.factors
        on_background = weights * state.scales
        gradients[:, last:] += (score * expected) @ self._modes
        gradients[:, last:] += (on_background * state.background) @ self._background_modes
        if (point := state.point) is None:
            gradients[:, :bins] = weights @ self._system.response
            return logs, gradients
        total = point.signal.sum(axis=1, keepdims=True)
        mean = (
            (weights * point.signal).sum(axis=1, keepdims=True) + self._volume * state.gain
        ) / total
        on_signal = (weights - mean) / state.gain
        gradients[:, :bins] = self._system.nuisances.pulled_back(state.theta, on_signal)
        gradients[:, :bins] += mean * self._efficiency
        by_theta = (
            on_signal[:, None] @ point.signal_slopes
            + on_background[:, None] @ point.background_slopes
        )
        gradients[:, bins:last] += by_theta[:, 0]
        log_slopes = -np.logaddexp(0, -points[:, self._rates])
        gradients[:, self._rates] *= self._units * np.exp(log_slopes)
        gradients[:, self._rates] -= np.expm1(log_slopes)
        logs += log_slopes.sum(axis=1) - self._volume * np.log(np.abs(state.gain[:, 0]))
        return np.where(state.gain[:, 0] <= 0, -np.inf, logs), gradients

    def information(self, point: Array) -> Array:
        """Fisher's, at one point, with the constraints."""
        system, state = self._system, self.state(point[None])
        slopes, bend = system.response, self._constrained.copy()
        if state.point is not None:
            shapes = without_yield(state.point.signal, state.point.signal_slopes)[0][0]
            shapes = shapes / state.gain + state.scales.T * state.point.background_slopes[0]
            rise = np.exp(-np.logaddexp(0, -point[self._rates]))
            shapes[:, self._free] *= self._units * rise
            bend[self._rates] = rise * (1 - rise) + 1 / (1 + point[self._rates] ** 2)
            slopes = np.hstack([system.nuisances.response(state.theta[0]) / state.gain, shapes])
        background = state.background * state.scales * state.factors
        by_noise = state.expected.T * self._modes + background.T * self._background_modes
        slopes = np.hstack([slopes * state.factors.T, by_noise])
        noise = self._fixed_noise
        noise = system.data_noise(state.expected, 1e-3) if noise is None else noise
        return add_to_diagonal(slopes.T @ weigh(noise, slopes)[0], bend)

    def centre(self, with_spectrum: bool) -> tuple[Array, Array]:
        """The mode, in the spectrum's logarithm or with it held, and the precision there."""
        point, bins = self.start.copy(), self.bins
        moving = slice(0 if with_spectrum else bins, None)

        def height(at: Array) -> float:
            return float(self.evaluate(at[None])[0][0] + np.log(at[:bins]).sum())

        for _ in range(_MOST_STEPS):
            barrier = np.pad(1 / point[:bins], (0, len(point) - bins))
            precision = add_to_diagonal(self.information(point), barrier**2)
            gradient, step = self.evaluate(point[None])[1][0] + barrier, np.zeros(len(point))
            step[moving] = np.linalg.solve(precision[moving, moving], gradient[moving])
            if gradient @ step < 1e-2:
                break
            before = height(point)
            with np.errstate(all="ignore"):
                shares = (0.5**n for n in range(_MOST_HALVINGS))
                point = point + step * next(
                    (s for s in shares if height(point + s * step) > before), 0
                )
        return point, precision


def _log_modes(noise: Array, variances: Array, expected: Array) -> Array:
    """[reco, mode]: of the logarithm of a factor that gives the `expected` this `noise`."""
    errors = np.sqrt(variances)
    values, vectors = np.linalg.eigh(noise / outer(errors, errors))
    kept = values > _NEGLIGIBLE
    modes = (
        ratio(errors, np.maximum(expected, 0))[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    )
    sizes = deviations(modes @ modes.T)
    return floats(modes * ratio(np.sqrt(np.log1p(sizes**2)), sizes)[:, None])
