"""A measurement as a method sees it: a linear system, and its noise."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpunfold.arrays import Array, Mask, floats, matvec
from gpunfold.histograms.binning import Binning
from gpunfold.model.measurement import Measurement
from gpunfold.model.noise import add_noise
from gpunfold.model.nuisances import Nuisance, nuisances_of, shapes_and_yields
from gpunfold.model.response import FoldedNoise
from gpunfold.model.selection import Selection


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
        fitted, used, response = selection.fitted, selection.used, measurement.response
        self.bins: Binning = measurement.truth[fitted]
        reference, variances = measurement.reference, measurement.reference_variances
        self.reference = None if reference is None else reference[fitted]
        self.reference_variance = (
            variances[fitted] if variances is not None and variances.any() else None
        )
        self.response = selection.reduced(response.folding)
        self.background: Array = measurement.channel.background[used]
        self.covariance = covariance
        if covariance is not None:
            self.covariance = covariance[np.ix_(*[used] * covariance.ndim)]
        scaling = measurement.channel.scaling
        self.scaling = None if scaling is None or covariance is None else scaling[used]
        noise = response.noise
        self._simulation = None if noise is None else FoldedNoise(response.matrix, noise, used)

    @cached_property
    def free_flow(self) -> Mask:
        """Fitted flow bins whose size no simulation gives. No regularisation applies to them."""
        return self.bins.outside & (True if self.reference is None else self.reference <= 0)

    @cached_property
    def nuisances(self) -> dict[str, Nuisance]:
        return nuisances_of(self.measurement, self.selection)

    @cached_property
    def response_errors(self) -> list[Array]:
        refinement = self.measurement.refinement
        return [] if refinement is None else [self.selection.reduced(e) for e in refinement.errors]

    def fold(self, truth: Array) -> Array:
        """The paper's eq. (1), with the background."""
        return matvec(self.response, truth) + self.background

    def data_noise(self, expected: Array, floor: float = 1.0) -> Array:
        """The given covariance, or else the Poisson variance of `expected`, at least `floor`."""
        if self.covariance is None:
            return np.maximum(expected, floor)
        if self.scaling is not None:
            return self.scaling.expected_variances(expected, floor)
        return np.broadcast_to(self.covariance, (len(expected), *self.covariance.shape))

    def stored_noise(self, data: Array) -> Array:
        """As the established tools take it: from the data themselves."""
        return (
            self.data_noise(data) if self.scaling is None else self.scaling.stored_variances(data)
        )

    @property
    def follows_expectation(self) -> bool:
        return self.covariance is None or self.scaling is not None

    @cached_property
    def _background_variance(self) -> Array:
        backgrounds = self.measurement.channel.backgrounds.values()
        parts = (entry.variances[self.selection.used] for entry in backgrounds)
        return floats(sum(parts, np.zeros(len(self.response))))

    def simulation_covariance(self, truth: Array) -> Array | None:
        """Of R μ, from the finite simulation."""
        if self._simulation is None:
            return None
        return self._simulation.covariance(self.selection.expanded(truth))

    def nuisance_effects(self, truth: Array) -> tuple[Array, Array]:
        """Each nuisance's change of shape [toy, reco, nuisance] and of yield [toy, nuisance]."""
        slopes = [nuisance.slope for nuisance in self.nuisances.values()]
        return shapes_and_yields(slopes, self.response, truth)

    def noise(self, truth: Array, floor: float = 1.0) -> Array:
        """All that scatters the data about their expectation for this truth."""
        return self.add_model_noise(self.data_noise(self.fold(truth), floor), truth)

    @property
    def noise_is_fixed(self) -> bool:
        """Whether `noise` is the same for every truth."""
        return not (self.follows_expectation or self._simulation or self.nuisances)

    def add_model_noise(self, noise: Array, truth: Array) -> Array:
        """Add the uncertainty of the expectation itself."""
        if self._background_variance.any():
            noise = add_noise(noise, np.tile(self._background_variance, (len(truth), 1)))
        if (simulation := self.simulation_covariance(truth)) is not None:
            noise = add_noise(noise, simulation)
        if self.nuisances:
            shapes = self.nuisance_effects(truth)[0]
            noise = add_noise(noise, shapes @ shapes.mT)
        return noise


def full_system(measurement: Measurement, covariance: Array | None) -> System:
    """With every bin that has content, whatever a method would fit."""
    return System(measurement, covariance, fits_flow=True, extrapolates=True)
