"""The data, and the likelihood that they call for."""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.model.measurement import Measurement
from gpunfold.model.scaled_counts import ScaledCounts


@dataclass(frozen=True, eq=False)
class Observation:
    """`values[toy, reco]`, with their variances or covariance. None means Poisson counts."""

    values: Array
    covariance: Array | None
    notes: tuple[str, ...] = ()
    scaling: ScaledCounts | None = None


@dataclass(frozen=True, eq=False)
class ToyTruth:
    """What is known of a toy, and no method sees.

    That is the expected `truth` and its `signal` in reco, and the measurement that an `exact`
    simulation would give. Format 1 kept only the truth.
    """

    truth: Array
    signal: Array | None = None
    exact: Measurement | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """A measurement with its data, whose likelihood it takes on."""

    measurement: Measurement
    observation: Observation
    generator: ToyTruth | None = None

    def __post_init__(self) -> None:
        scaled = self.measurement.with_scaling(self.observation.scaling)
        object.__setattr__(self, "measurement", scaled)

    @property
    def generated(self) -> Array | None:
        return None if self.generator is None else self.generator.truth

    @property
    def data(self) -> Array:
        return np.asarray(self.observation.values[0])
