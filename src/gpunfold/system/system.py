"""A measurement as a method sees it: a linear system, and its noise."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Mask, diagonal, floats, matvec, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import folded_noises
from gpunfold.system.banded import Banded
from gpunfold.system.morphing import Morphing
from gpunfold.system.noise import add_noise, variances_of
from gpunfold.system.nuisances import nuisances_of
from gpunfold.system.rates import signal_in
from gpunfold.system.selection import Selection
from gpunfold.system.tangent import Tangent, tangent


class Comparison(NamedTuple):
    """The data against a truth μ: the residual `data` − `fold`(μ) has the covariance `noise`.

    The nuisance parameters are integrated out along their `tangent`, which widens `noise` and may
    shift `data`. `expected` is the expectation [toy, reco], with their effect included.
    """

    data: Array
    noise: Array
    expected: Array
    tangent: Tangent | None


class System:
    """The model ν = `response` μ + `background`, on the bins of its `selection`.

    `covariance` is that of the data, as a matrix or as variances; None means Poisson counts.
    `Selection.of` explains `fits_flow` and `extrapolates`. The methods take arrays as
    [toy, fitted truth bin] or [toy, used reco bin].
    """

    def __init__(
        self,
        measurement: Measurement,
        covariance: Array | None = None,
        *,
        fits_flow: bool = False,
        extrapolates: bool = False,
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
        scaling = measurement.scaling
        self.scaling = None if scaling is None or covariance is None else scaling[used]
        self._simulation_noises = folded_noises(measurement.responses, used)

    @cached_property
    def free_flow(self) -> Mask:
        """The fitted flow bins whose size no simulation gives. They are not regularised."""
        return self.bins.outside & (True if self.reference is None else self.reference <= 0)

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
    def follows_nuisances(self) -> bool:
        """Whether the model is expanded about the nuisances' fitted values, and not about zero.

        Zero is enough for linear variations in one channel, whose data seldom move them far.
        """
        sources = self.measurement.marginalised.values()
        return self.has_nuisances and bool(
            self.measurement.has_named_channels
            or self.nuisances.free.any()
            or self.nuisances.smooth.any()
            or not all(source.stays_near_zero for source in sources)
        )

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
        if not self.measurement.has_named_channels:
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

        It is expanded about the values that the `data` prefer if the system `follows_nuisances`,
        and otherwise about zero. `simulation` is the `simulation_covariance`.
        """
        sample_variances = 0.0 if simulation is None else diagonal(simulation)
        sample_variances = sum(self.background_variances({}).values(), sample_variances)

        def variances(expected: Array) -> Array:
            return floats(variances_of(self.data_noise(expected)) + sample_variances)

        return tangent(self.nuisances, truth, data if self.follows_nuisances else None, variances)

    def compare(self, data: Array, truth: Array, floor: float = 1.0) -> Comparison:
        """Return the data and their total noise at this truth. See `data_noise` for `floor`."""
        return self._compared(data, truth, floor, data_known=True)

    def noise(self, truth: Array, floor: float = 1.0) -> Array:
        """Return the total noise of the data about their expectation, before they are known."""
        return self._compared(np.zeros(0), truth, floor, data_known=False).noise

    def _compared(self, data: Array, truth: Array, floor: float, data_known: bool) -> Comparison:
        expected, simulation = self.fold(truth), self.simulation_covariance(truth)
        if not self.has_nuisances:
            noise = self.add_sample_noise(self.data_noise(expected, floor), simulation, {})
            return Comparison(data, noise, expected, None)
        line = self.tangent(truth, data if data_known else None, simulation)
        if data_known and self.follows_nuisances:
            # The methods subtract `fold`(μ), so the data take up its distance from the tangent.
            data = data - line.origin + expected
            expected = line.expected
        noise = self.add_sample_noise(self.data_noise(expected, floor), simulation, line.factors)
        noise = add_noise(noise, line.shapes @ line.shapes.mT)
        return Comparison(data, noise, expected, line)


def full_system(measurement: Measurement, covariance: Array | None) -> System:
    """Return the system with every bin that has content, whatever a method would fit."""
    return System(measurement, covariance, fits_flow=True, extrapolates=True)
