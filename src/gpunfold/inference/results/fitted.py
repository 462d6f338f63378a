"""The model at the fit: its parameters, and what it expects in each reco bin."""

from dataclasses import dataclass

from gpunfold.basics.arrays import Array


@dataclass(frozen=True)
class Pull:
    """A nuisance parameter after the fit: its value, the `pull`, and its error, the `constraint`.

    Both are in units of its prior standard deviation.
    """

    pull: float
    constraint: float


@dataclass(frozen=True)
class Rate:
    """The factor on a free background after the fit. Its error leaves out the refitted sources."""

    value: float
    error: float


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The expectation after the fit, for the figures and tables.

    The `backgrounds`, by name, and the `errors` of the total expectation are on all reco bins.
    `rate_impacts` are the result's changes when a free rate is held one error above its fit.
    """

    backgrounds: dict[str, Array]
    errors: Array
    rate_impacts: dict[str, Array]
