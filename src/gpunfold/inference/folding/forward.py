"""The forward model: all that folding a prediction needs, whatever the unfolding method.

*Feed-in* is the events from flow bins, outside the truth range, that are reconstructed within it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats, outer, ratio
from gpunfold.gp.denoising import denoised_reference
from gpunfold.histograms.binning import Binning
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.subdivision import statistics
from gpunfold.subdivision.refinement import Subdivision
from gpunfold.system.noise import as_dense
from gpunfold.system.starts import rough_estimate
from gpunfold.system.system import FEED_IN_ERROR, System, full_system

# The relative error of each flow bin if no reference gives its size, which is then all but free.
_UNKNOWN_FEED_IN_ERROR = 3.0
# A fitted rate is kept positive, so that the background that is scaled by it keeps its shape.
_LEAST_RATE = 1e-9


@dataclass(frozen=True, eq=False)
class Forward:
    """The model ν = `response` μ + `background`, with the `data` and all their uncertainties.

    Its arrays are on the `used` reco bins, and on the finest truth `bins`, flow bins included.
    """

    used: Mask
    data: Array
    # The data's covariance is `fixed_noise` + diag(`weights` ν + `extra`).
    fixed_noise: Array | None
    weights: Array
    extra: Array
    background: Array
    background_variances: Array
    # The change from each background's normalisation uncertainty, as rows [background, reco].
    background_shifts: Array
    response: Array
    # The folded signal's covariance from the finite simulation, relative to that signal.
    simulation_noise: Array | None
    # The plausible faults δR of a response on sub-bins.
    response_errors: list[Array]
    bins: Binning
    # The reported bin that each of the `bins` lies in, or −1 − k if it lies in the flow bin k.
    parents: Indices
    # The smooth reference, and the covariance of its logarithm.
    shape: Array
    shape_log_covariance: Array | None
    feed_in_error: float
    # A spectrum that roughly fits the data.
    anchor: Array
    # The parts of `background` whose size is free, as [background, reco].
    free: Array | None = None

    def covariance(self, signal: Array, changes: list[Array]) -> Array:
        """Return the covariance of data − ν, for a truth that folds to `signal`.

        `changes` has each source's `Changes.at_data`, which enter linearly.
        """
        model = self.model_covariance(signal, changes)
        return model + self.data_covariance(signal + self.background)

    def data_covariance(self, expected: Array) -> Array:
        """Return the statistical covariance of data that have this expectation."""
        counting = np.diag(np.maximum(self.weights * expected + self.extra, 0))
        if self.fixed_noise is None:
            return counting
        return floats(counting + as_dense(self.fixed_noise[None])[0])

    def model_covariance(self, signal: Array, changes: list[Array]) -> Array:
        """Return the covariance of ν alone: from backgrounds, simulation and systematics."""
        total = np.diag(self.background_variances)
        if self.simulation_noise is not None:
            total += self.simulation_noise * outer(signal, signal)
        systematic_shifts = [
            change[:, 0, self.used] * signal + change[:, 1, self.used] for change in changes
        ]
        shifts = np.vstack([self.background_shifts, *systematic_shifts])
        return floats(total + shifts.T @ shifts)


@dataclass(frozen=True, eq=False)
class LazyForward:
    """The inputs of a `Forward`, which is built on first use: most results are never tested."""

    measurement: Measurement
    observation: Observation
    # Each background at the fit, on all reco bins.
    fitted_backgrounds: Mapping[str, Array]

    @cached_property
    def built(self) -> Forward:
        """The forward model, on the finest bins."""
        measurement = self.measurement.with_scaling(self.observation.scaling)
        data, covariance = self.observation.values, self.observation.covariance
        measurement = on_finest_bins(measurement, data, covariance)
        measurement = measurement.with_rates(self._fitted_rates(measurement))
        forward = _forward(full_system(measurement.without_nuisances(), covariance), data)
        return self._with_floating_backgrounds(forward, measurement)

    def _fitted_rates(self, measurement: Measurement) -> dict[str, float]:
        """Return the factor that the fit has put on each free background."""
        if not self.fitted_backgrounds:
            return {}
        rates = {}
        for name in measurement.free_backgrounds:
            rate = self.fitted_backgrounds[name].sum() / measurement.backgrounds[name].values.sum()
            rates[name] = max(rate, _LEAST_RATE)
        return rates

    def _with_floating_backgrounds(self, forward: Forward, measurement: Measurement) -> Forward:
        """Allow for the backgrounds that are free, or that a control region has moved."""
        backgrounds, fitted = measurement.backgrounds, self.fitted_backgrounds
        floating = [name for name, b in backgrounds.items() if b.free or b.controlled]
        if not fitted or not floating:
            return forward
        # The data's variance is that of the background which a control region has found.
        excess = sum(fitted[name] - backgrounds[name].values for name in floating)
        extra = forward.extra + forward.weights * floats(excess)[forward.used]
        free = [backgrounds[name].values[forward.used] for name in measurement.free_backgrounds]
        return replace(forward, extra=extra, free=floats(free) if free else None)


def on_finest_bins(measurement: Measurement, data: Array, covariance: Array | None) -> Measurement:
    """Return the measurement on sub-bins that suit the data, if a simulation can give them."""
    if measurement.generated is None:
        return measurement
    precision = statistics.precision_of(measurement, data, covariance)
    return Subdivision(measurement, precision).refined(measurement)


def _forward(system: System, data: Array) -> Forward:
    """Return the forward model of a system, for one data set `data[1, reco]` on all reco bins."""
    measurement, used = system.measurement, system.selection.used
    anchor = rough_estimate(system, data[:, used])
    if system.reference is None:
        shape, log_covariance = anchor[0], None
    else:
        shape, log_covariance = denoised_reference(system)
    signal = anchor[0] @ system.response.T
    simulation = system.simulation_covariance(anchor)
    weights, extra = _variance_terms(system)
    backgrounds = measurement.backgrounds.values()
    zeros = np.zeros(used.sum())
    feed_in_is_known = system.reference is not None and not system.free_flow.any()
    return Forward(
        used=used,
        data=data[0, used],
        fixed_noise=None if system.follows_expectation else system.covariance,
        weights=weights,
        extra=extra,
        background=system.background,
        background_variances=floats(sum((b.variances[used] for b in backgrounds), zeros)),
        # The row of zeros keeps the array's two axes if there are no backgrounds.
        background_shifts=floats([zeros, *(b.shift[used] for b in backgrounds)]),
        response=system.response,
        simulation_noise=(
            None if simulation is None else ratio(simulation[0], outer(signal, signal))
        ),
        response_errors=system.response_errors,
        bins=system.bins,
        parents=_parents(measurement)[system.selection.fitted],
        shape=shape,
        shape_log_covariance=log_covariance,
        feed_in_error=FEED_IN_ERROR if feed_in_is_known else _UNKNOWN_FEED_IN_ERROR,
        anchor=anchor[0],
    )


def _variance_terms(system: System) -> tuple[Array, Array]:
    """Return `Forward.weights` and `Forward.extra`. Both are zero for a fixed covariance."""
    if system.scaling is not None:
        return system.scaling.weights, system.scaling.extra
    n_reco = len(system.response)
    if system.covariance is None:
        return np.ones(n_reco), np.zeros(n_reco)
    return np.zeros(n_reco), np.zeros(n_reco)


def _parents(measurement: Measurement) -> Indices:
    """Return `Forward.parents` for all the measurement's truth bins."""
    refinement = measurement.refinement
    outside = (measurement.truth if refinement is None else refinement.coarse).outside
    numbers = np.where(outside, -1 * np.cumsum(outside), np.cumsum(~outside) - 1)
    return numbers if refinement is None else numbers[refinement.parents]
