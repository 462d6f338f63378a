"""A measurement as a method sees it: a linear system, and its noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpunfold.basics.arrays import Array, Mask, diagonal, floats, matvec, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import folded_noises
from gpunfold.system.banded import Banded
from gpunfold.system.noise import add_noise, without_large_modes
from gpunfold.system.nuisances.building import nuisances_of
from gpunfold.system.nuisances.morphing import Morphing
from gpunfold.system.nuisances.tangent import Tangent, tangent
from gpunfold.system.rates import signal_in
from gpunfold.system.selection import Selection

# How far each flow bin may be from the continuation of the spectrum in range, relative to it.
# The default fit and the test of a prediction both allow for this much.
FEED_IN_ERROR = 0.3


@dataclass(frozen=True, eq=False)
class Comparison:
    """The `data` against a `truth` μ [toy, bin]: their `residual` has the covariance `noise`.

    The nuisance parameters are integrated out along their `tangent`, which widens the noise. Where
    that touches, the expectation is `expected`, and its slope by μ is `response`. This is
    [reco, bin], or [toy, reco, bin] if the nuisances move it.
    """

    data: Array
    truth: Array
    response: Array
    # The rest of the expectation: the background, or with nuisances all that the tangent adds.
    offset: Array
    expected: Array
    noise_at_fixed_nuisances: Array
    tangent: Tangent | None = None

    @cached_property
    def residual(self) -> Array:
        return self.residual_at(self.truth)

    @cached_property
    def noise(self) -> Array:
        if self.tangent is None:
            return self.noise_at_fixed_nuisances
        shapes = self.tangent.shapes
        return add_noise(self.noise_at_fixed_nuisances, shapes @ shapes.mT)

    def residual_at(self, truth: Array) -> Array:
        """Return the residual for another truth, along the same tangent."""
        return self.data - (matvec(self.response, truth) + self.offset)

    def with_response(self, response: Array) -> Comparison:
        """Return the comparison with another slope by μ, and the same residual at its `truth`."""
        offset = self.offset + matvec(self.response - response, self.truth)
        return replace(self, response=response, offset=offset)

    def with_slack(self, variances: Array | None) -> Comparison:
        """Return the comparison with these further variances [toy, reco], if any, in its noise."""
        if variances is None:
            return self
        noise = add_noise(self.noise_at_fixed_nuisances, variances)
        return replace(self, noise_at_fixed_nuisances=noise)


class System:
    """The model ν = `response` μ + `background`, on the bins of its `selection`.

    `covariance` is that of the data, as a matrix or as variances; None means Poisson counts.
    `Selection.of` explains `fits_flow` and `extrapolates`. The methods take arrays as
    [toy, fitted truth bin] or [toy, used reco bin].

    With `withholds`, a matrix loses its large, smooth modes, which become `withheld`
    [reco, mode]. A regularised fit would pull on them and come out low (Peelle's puzzle), so they
    are only propagated to its result.
    """

    def __init__(
        self,
        measurement: Measurement,
        covariance: Array | None = None,
        *,
        fits_flow: bool = False,
        extrapolates: bool = False,
        withholds: bool = False,
    ) -> None:
        self.measurement = measurement
        self.selection = selection = Selection.of(measurement, fits_flow, extrapolates)
        fitted, used = selection.fitted, selection.used
        self.bins: Binning = measurement.truth[fitted]
        reference, variances = measurement.reference, measurement.reference_variances
        self.reference = None if reference is None else reference[fitted]
        self.reference_variances = (
            variances[fitted] if variances is not None and variances.any() else None
        )
        self.response = selection.reduced(measurement.folding)
        self.background: Array = measurement.background[used]
        self.covariance = self._covariance_on_all_bins = covariance
        if covariance is not None:
            self.covariance = covariance[used if covariance.ndim == 1 else np.ix_(used, used)]
        self.withholds = withholds
        self.withheld = np.zeros((len(self.response), 0))
        if withholds and self.covariance is not None and self.covariance.ndim == 2:
            self.covariance, self.withheld = without_large_modes(self.covariance)
        scaling = measurement.scaling
        self.scaling = None if scaling is None or covariance is None else scaling[used]
        self._simulation_noises = folded_noises(measurement.responses, used)

    @cached_property
    def free_flow(self) -> Mask:
        """The fitted flow bins whose size no simulation gives. They are not regularised."""
        return self.bins.outside & (True if self.reference is None else self.reference <= 0)

    @cached_property
    def flow_members(self) -> Mask:
        """Mark the truth bins [flow bin, truth bin] of each flow bin that feeds in."""
        truth, refinement = self.measurement.truth, self.measurement.refinement
        parents = np.arange(len(truth)) if refinement is None else refinement.parents
        feeding = np.unique(parents[truth.outside & ~self.selection.unmeasured])
        return np.asarray(parents == feeding[:, None])

    @cached_property
    def banded(self) -> Banded:
        """The response, in a form that makes products with matrices quick."""
        has_shape = self.reference is not None and (self.reference > 0).all()
        return Banded(self.response, floats(self.reference if has_shape else 1.0))

    @cached_property
    def nuisances(self) -> Morphing:
        """The expectation as a function of the nuisance parameters that the fit floats."""
        return nuisances_of(self.measurement, self.selection)

    @cached_property
    def has_nuisances(self) -> bool:
        backgrounds = self.measurement.backgrounds.values()
        return bool(self.measurement.marginalised) or any(b.is_fitted for b in backgrounds)

    @cached_property
    def response_errors(self) -> list[Array]:
        """The plausible faults δR[reco, truth] of a response on sub-bins."""
        refinement = self.measurement.refinement
        return [] if refinement is None else [self.selection.reduced(e) for e in refinement.errors]

    def fold(self, truth: Array) -> Array:
        """Return the expectation R μ + β: the paper's eq. (1), with the background."""
        return matvec(self.response, truth) + self.background

    def data_noise(self, expected: Array, floor: float = 1.0) -> Array:
        """Return the data's statistical noise, if their expectation is `expected`.

        For counts, also weighted ones, that is the Poisson variance of at least `floor` events.
        Other data have the covariance that was given.
        """
        fewest_events = np.maximum(floor, self._one_free_event)
        if self.covariance is None:
            return np.maximum(expected, fewest_events)
        if self.scaling is not None:
            return self.scaling.expected_variances(expected, fewest_events)
        return np.broadcast_to(self.covariance, (len(expected), *self.covariance.shape))

    @cached_property
    def _one_free_event(self) -> Array | float:
        """A floor on the variances: one event of each free background, in the bins without signal.

        If those bins were empty, their expectation would follow the background's rate to zero,
        and so would the rate's error.
        """
        measurement, without_signal = self.measurement, ~self.response.any(axis=1)
        shapes = [
            measurement.backgrounds[name].values[self.selection.used] * without_signal
            for name in measurement.free_backgrounds
        ]
        if not shapes:
            return 0.0
        return floats(np.max([ratio(shape, np.abs(shape).sum()) for shape in shapes], axis=0))

    def observed_noise(self, data: Array) -> Array:
        """Return the data's noise as the established tools take it: from the data themselves."""
        if self.scaling is None:
            return self.data_noise(data)
        return self.scaling.stored_variances(data)

    @property
    def follows_expectation(self) -> bool:
        """Whether the data's variances depend on the expectation, as those of counts do."""
        return self.covariance is None or self.scaling is not None

    @property
    def noise_is_fixed(self) -> bool:
        """Whether `noise` is the same for every truth."""
        return not (self.follows_expectation or self._simulation_noises or self.has_nuisances)

    def signal_in(self, data: Array) -> Array:
        """Return the data less the backgrounds, with the free ones at roughly their size."""
        on_all_bins = np.zeros((len(data), len(self.selection.used)))
        on_all_bins[:, self.selection.used] = data
        signal = signal_in(self.measurement, on_all_bins, self._covariance_on_all_bins)
        return np.ascontiguousarray(signal[:, self.selection.used])

    def background_variances(self, factors: Mapping[str, Array]) -> dict[str, Array]:
        """Return the statistical variances of each background that has any.

        A background that is named in `factors` is first multiplied by its factor [toy, reco].
        """
        return {
            name: background.variances[self.selection.used] * factors.get(name, 1.0) ** 2
            for name, background in self.measurement.backgrounds.items()
            if background.variances.any()
        }

    def simulation_covariance(self, truth: Array) -> Array | None:
        """Return the covariance [toy, reco, reco] of R μ from the finite simulation, if any."""
        if not self._simulation_noises:
            return None
        truth = self.selection.expanded(truth)
        if len(self.measurement.channels) == 1:
            _, noise = self._simulation_noises[0]
            return noise.covariance(truth)
        n_reco = len(self.response)
        covariance = np.zeros((len(truth), n_reco, n_reco))
        for channel_rows, noise in self._simulation_noises:
            covariance[:, channel_rows, channel_rows] = noise.covariance(truth)
        return covariance

    def add_sample_noise(
        self, noise: Array, simulation: Array | None, factors: Mapping[str, Array]
    ) -> Array:
        """Return `noise` plus the `background_variances` and the `simulation`'s covariance."""
        if variances := list(self.background_variances(factors).values()):
            noise = add_noise(noise, sum(variances, np.zeros(noise.shape[:2])))
        return noise if simulation is None else add_noise(noise, simulation)

    def tangent(self, truth: Array, data: Array | None, simulation: Array | None = None) -> Tangent:
        """Return the expectation as a linear function of the nuisance parameters.

        It is expanded about the values that the `data` prefer, or without data about zero.
        `simulation` is the `simulation_covariance`.
        """
        sample_variances = np.zeros((len(truth), len(self.response)))
        if simulation is not None:
            sample_variances += diagonal(simulation)
        sample_variances = sum(self.background_variances({}).values(), sample_variances)

        def noise_at(expected: Array) -> Array:
            return add_noise(self.data_noise(expected), sample_variances)

        return tangent(self.nuisances, truth, data, noise_at)

    def noise(self, truth: Array, floor: float = 1.0) -> Array:
        """Return the total noise of data that are just what this truth predicts."""
        return self.compare(self.fold(truth), truth, floor).noise

    def compare(self, data: Array, truth: Array, floor: float = 1.0) -> Comparison:
        """Return the data's residual and noise at this truth. See `data_noise` for `floor`."""
        simulation = self.simulation_covariance(truth)
        if not self.has_nuisances:
            expected = self.fold(truth)
            noise = self.add_sample_noise(self.data_noise(expected, floor), simulation, {})
            return Comparison(data, truth, self.response, self.background, expected, noise)
        line = self.tangent(truth, data, simulation)
        noise = self.data_noise(line.expected, floor)
        noise = self.add_sample_noise(noise, simulation, line.factors)
        noise = add_noise(noise, line.remainder.noise(line.theta))
        response = self.nuisances.response(line.theta) / line.relative_yield[:, None, None]
        offset = line.origin - matvec(response, truth)
        return Comparison(data, truth, response, offset, line.expected, noise, line)


def full_system(measurement: Measurement, covariance: Array | None) -> System:
    """Return the system with every bin that has content, whatever a method would fit."""
    return System(measurement, covariance, fits_flow=True, extrapolates=True)
