"""The exact likelihood of one data set, times the constraints on all nuisance parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, deviations, floats, outer, ratio
from gpunfold.system.likelihood import GaussianLikelihood, likelihood_of
from gpunfold.system.noise import add_noise, as_dense, variances_of, weigh
from gpunfold.system.nuisances.morphing import Point
from gpunfold.system.nuisances.tangent import without_yield
from gpunfold.system.system import System

# A mode of the simulation's noise below this share of the data's variance gets no coordinate.
_NEGLIGIBLE = 1e-3
# The least variance of a count in the information, which keeps that of an empty bin finite.
_LEAST_VARIANCE = 1e-3
# Newton steps towards the mode. It only centres the sampler, so it need not be reached.
_MOST_STEPS = 100
# Halvings of a step that does not lead uphill. After these, about 1e-9 of it is left.
_MOST_HALVINGS = 30
# The search ends at this squared distance from the mode, which is a tenth of a standard deviation.
_NEAR_MODE = 1e-2


class State(NamedTuple):
    """The model's quantities at some points. Arrays have a leading axis of chains."""

    truth: Array
    theta: Array
    # The expectation without the noise of any simulation.
    smooth: Array
    # The backgrounds' part of it. Without nuisances, all chains share one row.
    background: Array
    # The noise of the simulated backgrounds, as factors on their sum.
    background_factors: Array
    # All other noise, as factors on the whole expectation.
    overall_factors: Array
    # The signal's yield over its nominal one, as [chain, 1].
    relative_yield: Array
    # The templates at θ with their slopes, or None without nuisances.
    morphed: Point | None

    @property
    def expected(self) -> Array:
        """The expectation with the simulations' noise."""
        noisy = self.smooth + self.background * (self.background_factors - 1)
        return noisy * self.overall_factors


class ExactModel:
    """The density of the spectrum, the nuisances and the simulation's noise, given one data set.

    Points [chain, coordinate] hold those three in turn.

    - The spectrum is μ times the signal's relative yield, which straightens the ridge along which
      an efficiency trades against μ. With `flat`, the density is that of a flat prior on μ itself.
    - A nuisance's coordinate is θ. A free rate is a softplus of its coordinate, and so positive.
    - The simulations' noise is log-normal, of the relative size that it has at the `rough`
      spectrum. Its coordinates are the unit normal amplitudes of its modes.

    `slack` [1, reco] is a further variance that allows for a response that does not fit the data.
    """

    def __init__(
        self, system: System, data: Array, rough: Array, slack: Array | None, flat: bool
    ) -> None:
        self._system, self._data, self.bins = system, data, len(system.bins)
        self._efficiency = system.response.sum(axis=0)
        # A flat prior on μ is the relative yield to minus this power, in terms of the spectrum.
        self._volume_power = self.bins if flat else 0
        self._free = system.nuisances.free if system.has_nuisances else np.zeros(0, bool)
        expected, background, factors = system.fold(rough[None]), system.background, {}
        nuisance_start = np.zeros(len(self._free))
        # Each free rate's coordinate is in units of its error at a fixed spectrum.
        self._rate_units = np.zeros(0)
        if system.has_nuisances:
            tangent = system.tangent(rough[None], data[None])
            rate_slopes = (tangent.shapes / tangent.widths)[0][:, self._free]
            variances = variances_of(system.data_noise(tangent.expected))[0]
            self._rate_units = (1 / variances @ rate_slopes**2) ** -0.5
            rates = 1 + tangent.centre[0, self._free]
            nuisance_start[self._free] = np.maximum(rates / self._rate_units, 1)
            expected, factors = tangent.expected, tangent.factors
            background = system.nuisances.folded(rough[None]).at(tangent.theta).background[0]
            if not flat:
                remainder = tangent.remainder.noise(tangent.theta)
                slack = remainder if slack is None else add_noise(slack, remainder)
        self._set_noise(rough, expected, background, factors, slack)
        self.start = np.concatenate([rough, nuisance_start, np.zeros(self._modes.shape[1])])
        # The places of the free rates, and of the first noise mode, among the coordinates.
        self._rates = self.bins + np.flatnonzero(self._free)
        self._first_mode = self.bins + len(self._free)
        # 1 for each coordinate with a unit normal constraint, and 0 for the bins and free rates.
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
        """Set the likelihood, and the modes [reco, mode] of the simulations' noise.

        Gaussian data take that noise into their covariance, and have no modes. For counts, the
        modes of the overall factors come first, and then one for each bin with a noisy background.
        """
        system, zeros = self._system, np.zeros(expected.shape)
        background_variances = sum(system.background_variances(factors).values(), zeros)[0]
        data_noise = system.data_noise(expected)
        simulation = system.simulation_covariance(rough[None])
        # A factor on a background that is not positive could not give it its variance.
        has_factor = background > 0
        has_factor &= background_variances > _NEGLIGIBLE * variances_of(data_noise)[0]
        has_factor &= system.follows_expectation
        noise = add_noise(
            zeros if slack is None else slack, zeros + background_variances * ~has_factor
        )
        if simulation is not None:
            noise = add_noise(noise, simulation)
        self.likelihood, modes = likelihood_of(system), np.zeros((len(background), 0))
        self._fixed_noise = None if system.follows_expectation else add_noise(data_noise, noise)
        if self._fixed_noise is not None:
            self.likelihood = GaussianLikelihood(self._fixed_noise[0])
        elif noise.any():
            modes = _log_modes(as_dense(noise)[0], data_noise[0], expected[0])
        log_widths = np.sqrt(np.log1p(ratio(background_variances, background**2)))
        background_modes = np.diag(log_widths)[:, has_factor]
        self._modes = np.hstack([modes, 0 * background_modes])
        self._background_modes = np.hstack([0 * modes, background_modes])
        # Taking these from the factors' logarithms gives the factors the mean 1.
        self._log_offsets = (self._modes**2).sum(axis=1) / 2
        self._background_log_offsets = (self._background_modes**2).sum(axis=1) / 2

    def state(self, points: Array) -> State:
        """Return the truth, the nuisances and the expectation that these points stand for."""
        system = self._system
        spectrum, theta = points[:, : self.bins], points[:, self.bins : self._first_mode].copy()
        amplitudes = points[:, self._first_mode :]
        overall_factors = np.exp(amplitudes @ self._modes.T - self._log_offsets)
        background_factors = np.exp(
            amplitudes @ self._background_modes.T - self._background_log_offsets
        )
        if system.has_nuisances:
            theta[:, self._free] = self._rate_units * np.logaddexp(0, points[:, self._rates]) - 1
            morphed = system.nuisances.folded(spectrum).at(theta)
            relative_yield = (morphed.signal.sum(axis=1) / (spectrum @ self._efficiency))[:, None]
            truth, background = spectrum / relative_yield, morphed.background
            smooth = morphed.signal / relative_yield + background
        else:
            morphed, relative_yield = None, np.ones((len(points), 1))
            truth, background = spectrum, system.background
            smooth = spectrum @ system.response.T + background
        return State(
            truth,
            theta,
            smooth,
            background,
            background_factors,
            overall_factors,
            relative_yield,
            morphed,
        )

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return the density's logarithm [chain], and its gradient [chain, coordinate]."""
        state, bins, first_mode = self.state(points), self.bins, self._first_mode
        expected = state.expected
        logs = self.likelihood.log(self._data, expected) - points**2 @ self._constrained / 2
        gradients = -points * self._constrained
        # Each `by_…` is the derivative of the logarithm by that quantity.
        by_expected = self.likelihood.score(self._data, expected)
        by_smooth = by_expected * state.overall_factors
        by_background = by_smooth * state.background_factors
        gradients[:, first_mode:] += (by_expected * expected) @ self._modes
        gradients[:, first_mode:] += (by_background * state.background) @ self._background_modes
        morphed, relative_yield = state.morphed, state.relative_yield
        if morphed is None:
            gradients[:, :bins] = by_smooth @ self._system.response
            return logs, gradients

        # The morphed signal acts both directly and through the relative yield that divides it.
        signal_term = (by_smooth * morphed.signal).sum(axis=1, keepdims=True)
        signal_total = morphed.signal.sum(axis=1, keepdims=True)
        through_yield = (signal_term + self._volume_power * relative_yield) / signal_total
        by_signal = (by_smooth - through_yield) / relative_yield
        gradients[:, :bins] = self._system.nuisances.pulled_back(state.theta, by_signal)
        gradients[:, :bins] += through_yield * self._efficiency
        by_theta = (
            by_signal[:, None] @ morphed.signal_slopes
            + by_background[:, None] @ morphed.background_slopes
        )
        gradients[:, bins:first_mode] += by_theta[:, 0]

        # The softplus's slope enters the chain rule, and as the Jacobian of a rate's flat prior.
        log_slopes = -np.logaddexp(0, -points[:, self._rates])
        gradients[:, self._rates] *= self._rate_units * np.exp(log_slopes)
        gradients[:, self._rates] -= np.expm1(log_slopes)
        logs += log_slopes.sum(axis=1) - self._volume_power * np.log(np.abs(relative_yield[:, 0]))
        return np.where(relative_yield[:, 0] <= 0, -np.inf, logs), gradients

    def information(self, point: Array) -> Array:
        """Return Fisher's information at one point, plus the curvature of the constraints."""
        system, state = self._system, self.state(point[None])
        slopes, prior_curvature = system.response, self._constrained.copy()
        if state.morphed is not None:
            morphed, rates = state.morphed, point[self._rates]
            signal_shapes = without_yield(morphed.signal, morphed.signal_slopes)[0][0]
            by_theta = (
                signal_shapes / state.relative_yield
                + state.background_factors.T * morphed.background_slopes[0]
            )
            softplus_slope = np.exp(-np.logaddexp(0, -rates))
            by_theta[:, self._free] *= self._rate_units * softplus_slope
            # The second term keeps a rate's width finite where the softplus is flat.
            jacobian_curvature = softplus_slope * (1 - softplus_slope)
            prior_curvature[self._rates] = jacobian_curvature + 1 / (1 + rates**2)
            response = system.nuisances.response(state.theta)[0] / state.relative_yield
            slopes = np.hstack([response, by_theta])
        background = state.background * state.background_factors * state.overall_factors
        by_noise = state.expected.T * self._modes + background.T * self._background_modes
        slopes = np.hstack([slopes * state.overall_factors.T, by_noise])
        noise = self._fixed_noise
        if noise is None:
            noise = system.data_noise(state.expected, _LEAST_VARIANCE)
        return add_to_diagonal(slopes.T @ weigh(noise, slopes)[0], prior_curvature)

    def centre(self, with_spectrum: bool) -> tuple[Array, Array]:
        """Return the density's mode and the precision there, by Newton's method from `start`.

        The mode is that in the spectrum's logarithm, which keeps each bin above zero. Without
        `with_spectrum`, the spectrum is held and only the other coordinates move.
        """
        point, bins = self.start.copy(), self.bins
        moving = slice(0 if with_spectrum else bins, None)
        for _ in range(_MOST_STEPS):
            # The gradient of Σ ln(spectrum), the Jacobian that the logarithm brings.
            barrier = np.pad(1 / point[:bins], (0, len(point) - bins))
            precision = add_to_diagonal(self.information(point), barrier**2)
            gradient, step = self.evaluate(point[None])[1][0] + barrier, np.zeros(len(point))
            step[moving] = np.linalg.solve(precision[moving, moving], gradient[moving])
            if gradient @ step < _NEAR_MODE:
                break
            point = point + step * self._uphill_share(point, step)
        return point, precision

    def _height(self, point: Array) -> float:
        """Return the logarithm of the density, taken as one in the spectrum's logarithm."""
        return float(self.evaluate(point[None])[0][0] + np.log(point[: self.bins]).sum())

    def _uphill_share(self, point: Array, step: Array) -> float:
        """Return the first of the step's shares 1, ½, ¼, … that leads uphill, or else zero."""
        height = self._height(point)
        with np.errstate(all="ignore"):
            for halvings in range(_MOST_HALVINGS):
                share = 0.5**halvings
                if self._height(point + share * step) > height:
                    return share
        return 0


def _log_modes(noise: Array, variances: Array, expected: Array) -> Array:
    """Return the modes [reco, mode] of the logarithm of a factor that gives `expected` this noise.

    Modes that are negligible beside the data's `variances` are left out.
    """
    errors = np.sqrt(variances)
    values, vectors = np.linalg.eigh(noise / outer(errors, errors))
    kept = values > _NEGLIGIBLE
    relative_errors = ratio(errors, np.maximum(expected, 0))
    modes = relative_errors[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    # A log-normal factor with the relative error s has the width √ln(1 + s²) in its logarithm.
    sizes = deviations(modes @ modes.T)
    return floats(modes * ratio(np.sqrt(np.log1p(sizes**2)), sizes)[:, None])
