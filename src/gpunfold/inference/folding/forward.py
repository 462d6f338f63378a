"""All that folding a prediction needs. None of it depends on the unfolding method."""

from __future__ import annotations

from collections.abc import Collection, Mapping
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
from gpunfold.system.nuisances import morphing_of
from gpunfold.system.rates import rough_rates
from gpunfold.system.starts import rough_estimate
from gpunfold.system.system import System, full_system

# How far the feed-in may be from the prediction's continuation, with and without a reference.
_FEED_IN_ERROR, _UNKNOWN_FEED_IN_ERROR = 0.3, 3.0


@dataclass(frozen=True, eq=False)
class Forward:
    """ν = `response` μ + `background`, on the `used` reco bins and the finest truth `bins`.

    Those lie in the reported bin `parents`, or for −1 − k in the flow bin k. `shape` is the
    smooth reference, and `anchor` a spectrum that roughly fits the data.
    """

    used: Mask
    data: Array
    # The data's covariance is `fixed_noise` + diag(`weights` ν + `extra`).
    fixed_noise: Array | None
    weights: Array
    extra: Array
    background: Array
    background_variances: Array
    # As [background, reco].
    background_shifts: Array
    response: Array
    # Of the folded signal, relative to it.
    simulation_noise: Array | None
    response_errors: list[Array]
    bins: Binning
    parents: Indices
    shape: Array
    shape_log_covariance: Array | None
    feed_in_error: float
    anchor: Array
    # [background, reco]: the part of `background` whose size is free.
    free: Array | None = None

    def covariance(self, signal: Array, changes: list[Array]) -> Array:
        """Of data − ν, given the truth. `changes` are those of `systematic_changes`."""
        return self.model_covariance(signal, changes) + self.data_covariance(
            signal + self.background
        )

    def data_covariance(self, expected: Array) -> Array:
        own = np.diag(np.maximum(self.weights * expected + self.extra, 0))
        return own if self.fixed_noise is None else own + as_dense(self.fixed_noise[None])[0]

    def model_covariance(self, signal: Array, changes: list[Array]) -> Array:
        """Of ν alone."""
        total = np.diag(self.background_variances)
        if self.simulation_noise is not None:
            total += self.simulation_noise * outer(signal, signal)
        moves = [c[:, 0, self.used] * signal + c[:, 1, self.used] for c in changes]
        shifts = np.vstack([self.background_shifts, *moves])
        return floats(total + shifts.T @ shifts)


@dataclass(frozen=True, eq=False)
class LazyForward:
    """Most results are never tested, so the work waits."""

    measurement: Measurement
    observation: Observation
    # Each background at the fit, on all reco bins.
    fitted_backgrounds: Mapping[str, Array]

    @cached_property
    def built(self) -> Forward:
        measurement = self.measurement.with_scaling(self.observation.scaling)
        values, covariance = self.observation.values, self.observation.covariance
        if measurement.generated is not None:
            precision = statistics.precision_of(measurement, values, covariance)
            measurement = Subdivision(measurement, precision).refined(measurement)
        own, fitted = measurement.backgrounds, self.fitted_backgrounds
        moved = [name for name, entry in own.items() if entry.free or entry.controlled]
        rates = {n: fitted[n].sum() / own[n].values.sum() for n in moved if fitted and own[n].free}
        measurement = measurement.with_rates({name: max(r, 1e-9) for name, r in rates.items()})
        forward = _forward(full_system(measurement.without_nuisances(), covariance), values)
        if not fitted or not moved:
            return forward
        own, used = measurement.backgrounds, forward.used
        # The data's variance is that of the background which a control region has found.
        excess = sum(fitted[name] - own[name].values for name in moved)
        free = floats([own[name].values[used] for name in rates]) if rates else None
        extra = forward.extra + forward.weights * floats(excess)[used]
        return replace(forward, extra=extra, free=free)


def _forward(system: System, values: Array) -> Forward:
    measurement, used, scaling = system.measurement, system.selection.used, system.scaling
    anchor = rough_estimate(system, values[:, used])
    shape, log_covariance = (
        (anchor[0], None) if system.reference is None else denoised_reference(system)
    )
    signal, noise = anchor[0] @ system.response.T, system.simulation_covariance(anchor)
    backgrounds, nothing = measurement.backgrounds.values(), np.zeros(used.sum())
    known = system.reference is not None and not system.free_flow.any()
    return Forward(
        used=used,
        data=values[0, used],
        fixed_noise=None if system.follows_expectation else system.covariance,
        weights=nothing + (system.covariance is None) if scaling is None else scaling.weights,
        extra=nothing if scaling is None else scaling.extra,
        background=system.background,
        background_variances=floats(sum((b.variances[used] for b in backgrounds), nothing)),
        background_shifts=floats([nothing, *(b.shift[used] for b in backgrounds)]),
        response=system.response,
        simulation_noise=None if noise is None else ratio(noise[0], outer(signal, signal)),
        response_errors=system.response_errors,
        bins=system.bins,
        parents=_parents(measurement)[system.selection.fitted],
        shape=shape,
        shape_log_covariance=log_covariance,
        feed_in_error=_FEED_IN_ERROR if known else _UNKNOWN_FEED_IN_ERROR,
        anchor=anchor[0],
    )


def _parents(measurement: Measurement) -> Indices:
    refinement = measurement.refinement
    outside = (measurement.truth if refinement is None else refinement.coarse).outside
    numbers = np.where(outside, -1 * np.cumsum(outside), np.cumsum(~outside) - 1)
    return numbers if refinement is None else numbers[refinement.parents]


def systematic_changes(
    measurement: Measurement, names: Collection[str], data: Array, covariance: Array | None
) -> dict[str, Array]:
    """Of each source: [direction, relative change of the signal or absolute of the rest, reco].

    The directions are an ensemble's modes, or else (up ∓ down) / 2.
    """
    sources = {n: replace(measurement.systematics[n], interpolation="linear") for n in names}
    if not sources:
        return {}
    system = full_system(replace(measurement, systematics={}), None)
    used, rates = system.selection.used, rough_rates(measurement, data[0], covariance)
    morphing = morphing_of(measurement, system.selection, list(rates), sources)
    folded, theta = morphing.folded(rough_estimate(system, data[:1, used])), np.zeros(len(morphing))
    theta[morphing.free] = floats(list(rates.values())) - 1
    point = folded.at(theta[None])
    changes = np.zeros((2, len(morphing), 2, len(used)))
    pairs = (point.signal_slopes, point.background_slopes), folded.common_changes()
    for into, (signal, rest) in zip(changes, pairs, strict=True):
        into[:, 0, used], into[:, 1, used] = ratio(signal[0].T, point.signal), rest[0].T
    spans = {name: morphing.spans[name] for name in sources}
    return {
        name: changes[:, span.start] if sources[name].mode_weights is None else changes[0, span]
        for name, span in spans.items()
    }
