"""The model at the fit: its parameters, and what it expects in each reco bin."""

from dataclasses import dataclass, field

from gpunfold.basics.arrays import Array


@dataclass(frozen=True)
class Pull:
    """A nuisance parameter after the fit: its value, the `pull`, and its error, the `constraint`.

    Both are in units of its prior standard deviation. `data_constraint` is the error that it would
    have if the spectrum were free. `constrained_by` is "data", "prior" (that on the spectrum) or
    "nothing". Results that an earlier release has stored have None for these two.
    """

    pull: float
    constraint: float
    data_constraint: float | None = field(default=None, compare=False)
    constrained_by: str | None = field(default=None, compare=False)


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
    `feed_in` is how far the `FEED_IN_ERROR` of the flow bins can move each reported bin.
    """

    backgrounds: dict[str, Array]
    errors: Array
    rate_impacts: dict[str, Array]
    feed_in: Array | None = None
