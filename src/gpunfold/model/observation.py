"""The data, and the likelihood that they call for."""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding
from gpunfold.model.measurement import Measurement
from gpunfold.model.scaled_counts import ScaledCounts


@dataclass(frozen=True, eq=False)
class Observation:
    """The data, as one or many histograms `values[toy, reco]`, with their uncertainty.

    `covariance` holds variances [reco] or a matrix [reco, reco], and is None for Poisson counts.
    With a `scaling`, the variances follow the expectation.
    """

    values: Array
    covariance: Array | None
    notes: tuple[Finding, ...] = ()
    scaling: ScaledCounts | None = None


@dataclass(frozen=True, eq=False)
class ToyTruth:
    """The truth behind toy data, which no method sees.

    That is the expected `truth` and its `signal` in reco, and the measurement that an `exact`
    simulation would give. Files of storage format 1 hold only the truth.
    """

    truth: Array
    signal: Array | None = None
    exact: Measurement | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """A measurement with its data. The measurement takes over the data's `scaling`."""

    measurement: Measurement
    observation: Observation
    generator: ToyTruth | None = None

    def __post_init__(self) -> None:
        scaled = self.measurement.with_scaling(self.observation.scaling)
        object.__setattr__(self, "measurement", scaled)

    @property
    def generated(self) -> Array | None:
        """The true spectrum, if the data are a toy."""
        return None if self.generator is None else self.generator.truth

    @property
    def data(self) -> Array:
        return np.asarray(self.observation.values[0])
