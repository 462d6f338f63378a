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
    """`data` less `fold` of the truth is a residual with the covariance `noise`.

    The nuisance parameters are integrated out along their `tangent`. `expected` includes them.
    """

    data: Array
    noise: Array
    expected: Array
    tangent: Tangent | None


class System:
    """ν = `response` μ + `background`, on the bins of its `selection`.

    Arrays of truth or reco values have a leading axis of toys.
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
        self.reference_variance = (
            variances[fitted] if variances is not None and variances.any() else None
        )
        self.response = selection.reduced(measurement.folding)
        self.background: Array = measurement.background[used]
        self.covariance = self._given = covariance
        if covariance is not None:
            self.covariance = covariance[np.ix_(*[used] * covariance.ndim)]
        scaling = measurement.scaling
        self.scaling = None if scaling is None or covariance is None else scaling[used]
        self._simulation = folded_noises(measurement.responses, used)

    @cached_property
    def free_flow(self) -> Mask:
        """Fitted flow bins whose size no simulation gives. No regularisation applies to them."""
        return self.bins.outside & (True if self.reference is None else self.reference <= 0)

    @cached_property
    def banded(self) -> Banded:
        """The response, for products with matrices."""
        known = self.reference is not None and (self.reference > 0).all()
        return Banded(self.response, floats(self.reference if known else 1.0))

    @cached_property
    def nuisances(self) -> Morphing:
        return nuisances_of(self.measurement, self.selection)

    @cached_property
    def has_nuisances(self) -> bool:
        backgrounds = self.measurement.backgrounds.values()
        return bool(self.measurement.marginalised) or any(b.is_fitted for b in backgrounds)

    @cached_property
    def follows_nuisances(self) -> bool:
        """Whether the model is expanded about their fitted values, and not about zero.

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
        refinement = self.measurement.refinement
        return [] if refinement is None else [self.selection.reduced(e) for e in refinement.errors]

    def fold(self, truth: Array) -> Array:
        """The paper's eq. (1), with the background."""
        return matvec(self.response, truth) + self.background

    def data_noise(self, expected: Array, floor: float = 1.0) -> Array:
        """The given covariance, or else the Poisson variance of `expected`, at least `floor`."""
        least = np.maximum(floor, self._one_free_event)
        if self.covariance is None:
            return np.maximum(expected, least)
        if self.scaling is not None:
            return self.scaling.expected_variances(expected, least)
        return np.broadcast_to(self.covariance, (len(expected), *self.covariance.shape))

    @cached_property
    def _one_free_event(self) -> Array | float:
        """Of each free background, over the bins without signal. Were they empty, the expectation
        would follow its rate to zero, and so would the rate's error.
        """
        measurement, control = self.measurement, ~self.response.any(axis=1)
        shapes = [
            measurement.backgrounds[n].values[self.selection.used] * control
            for n in measurement.free_backgrounds
        ]
        return np.max([ratio(s, np.abs(s).sum()) for s in shapes], axis=0) if shapes else 0.0

    def stored_noise(self, data: Array) -> Array:
        """As the established tools take it: from the data themselves."""
        return (
            self.data_noise(data) if self.scaling is None else self.scaling.stored_variances(data)
        )

    @property
    def follows_expectation(self) -> bool:
        return self.covariance is None or self.scaling is not None

    @property
    def noise_is_fixed(self) -> bool:
        """Whether `noise` is the same for every truth."""
        return not (self.follows_expectation or self._simulation or self.has_nuisances)

    def signal_in(self, data: Array) -> Array:
        """The data less the backgrounds, with the free ones at roughly their size."""
        whole = np.zeros((len(data), len(self.selection.used)))
        whole[:, self.selection.used] = data
        signal = signal_in(self.measurement, whole, self._given)
        return np.ascontiguousarray(signal[:, self.selection.used])

    def background_variances(self, factors: Mapping[str, Array]) -> dict[str, Array]:
        """Of those that have any, when they are multiplied by `factors[toy, reco]`."""
        return {
            name: entry.variances[self.selection.used] * factors.get(name, 1.0) ** 2
            for name, entry in self.measurement.backgrounds.items()
            if entry.variances.any()
        }

    def simulation_covariance(self, truth: Array) -> Array | None:
        """Of R μ, from the finite simulation."""
        if not self._simulation:
            return None
        truth, size = self.selection.expanded(truth), len(self.response)
        if not self.measurement.has_named_channels:
            return self._simulation[0][1].covariance(truth)
        covariance = np.zeros((len(truth), size, size))
        for place, block in self._simulation:
            covariance[:, place, place] = block.covariance(truth)
        return covariance

    def add_sample_noise(
        self, noise: Array, simulation: Array | None, factors: Mapping[str, Array]
    ) -> Array:
        """Add that of the finite backgrounds and `simulation`."""
        if variances := list(self.background_variances(factors).values()):
            noise = add_noise(noise, sum(variances, np.zeros(noise.shape[:2])))
        return noise if simulation is None else add_noise(noise, simulation)

    def tangent(self, truth: Array, data: Array | None, simulation: Array | None = None) -> Tangent:
        """At the nuisances that the `data` prefer, if the system follows them."""
        others = 0.0 if simulation is None else diagonal(simulation)
        others = sum(self.background_variances({}).values(), others)

        def variances(expected: Array) -> Array:
            return floats(variances_of(self.data_noise(expected)) + others)

        return tangent(self.nuisances, truth, data if self.follows_nuisances else None, variances)

    def compare(self, data: Array, truth: Array, floor: float = 1.0) -> Comparison:
        return self._compared(data, truth, floor, data)

    def noise(self, truth: Array, floor: float = 1.0) -> Array:
        """All that scatters the data about their expectation, before the data are known."""
        return self._compared(np.zeros(0), truth, floor, None).noise

    def _compared(self, data: Array, truth: Array, floor: float, seen: Array | None) -> Comparison:
        expected, simulation = self.fold(truth), self.simulation_covariance(truth)
        line = self.tangent(truth, seen, simulation) if self.has_nuisances else None
        if line is not None and seen is not None and self.follows_nuisances:
            data, expected = data - line.origin + expected, line.expected
        factors = {} if line is None else line.factors
        noise = self.add_sample_noise(self.data_noise(expected, floor), simulation, factors)
        if line is not None:
            noise = add_noise(noise, line.shapes @ line.shapes.mT)
        return Comparison(data, noise, expected, line)


def full_system(measurement: Measurement, covariance: Array | None) -> System:
    """With every bin that has content, whatever a method would fit."""
    return System(measurement, covariance, fits_flow=True, extrapolates=True)
