"""The `toy` section."""

import math
from typing import Any, Literal, Self

from pydantic import model_validator

from gpunfold.basics.limits import MAX_TOY_EVENTS
from gpunfold.config.sections.base import (
    Edge,
    NonNegative,
    Positive,
    Section,
    Several,
    SubkeyError,
    key,
)

# The parameters that each shape requires. It takes no others.
_PARAMETERS = {
    "gaussian": {"mean", "sigma"},
    "exponential": {"slope"},
    "power_law": {"index"},
    "uniform": set(),
}


class Component(Section):
    """One component of a toy spectrum."""

    shape: Literal["gaussian", "exponential", "power_law", "uniform"] = key(
        ..., "The component's form."
    )
    fraction: Positive = key(1.0, "The component's relative share of the events.")
    mean: float | None = key(None, "The mean of a Gaussian.")
    sigma: Positive | None = key(None, "The standard deviation of a Gaussian.")
    slope: float | None = key(None, "The slope of an exponential, exp(−slope · x).")
    index: float | None = key(None, "The index of a power law, x to the power −index.")

    @model_validator(mode="after")
    def _has_its_parameters(self) -> Self:
        needed = _PARAMETERS[self.shape]
        if self.plain().keys() - {"shape", "fraction"} != needed:
            raise ValueError(
                f"{self.shape} takes {' and '.join(sorted(needed)) or 'no parameter'}."
            )
        return self


class Resolution(Section):
    """The terms of σ(x), added in quadrature. A number stands for `constant`."""

    constant: NonNegative = key(0.0, "The term that is independent of x.")
    stochastic: NonNegative = key(0.0, "The coefficient of √x.")
    proportional: NonNegative = key(0.0, "The coefficient of x.")

    @classmethod
    def from_shorthand(cls, raw: Any) -> Any:
        return {"constant": raw} if isinstance(raw, int | float) else raw


class Efficiency(Section):
    """A logistic turn-on. A number stands for `plateau`."""

    plateau: float = key(1.0, "The efficiency far above the threshold.", gt=0, le=1)
    threshold: float | None = key(None, "Where the efficiency is half of `plateau`.")
    width: Positive = key(1.0, "The width of the turn-on.")

    @classmethod
    def from_shorthand(cls, raw: Any) -> Any:
        return {"plateau": raw} if isinstance(raw, int | float) else raw


class DetectorSettings(Section):
    """The toy detector."""

    resolution: Resolution = key(..., "The width of the Gaussian smearing.")
    efficiency: Efficiency | None = key(
        None, "The probability to reconstruct an event. By default 1."
    )
    scale: Positive = key(1.0, "The mean of reco / truth.")


class ToyBackground(Section):
    """A background, drawn directly in the reco variable."""

    events: Positive = key(
        ..., "The expected number of background events in the data.", le=MAX_TOY_EVENTS
    )
    spectrum: Several[Component] = key(..., "The background's components, on the toy's range.")
    uncertainty: NonNegative = key(
        0.0, "The uncertainty of the normalisation: relative and fully correlated."
    )


class Toy(Section):
    """Generated data and simulation, in place of `inputs`."""

    spectrum: Several[Component] = key(..., "The components of the true spectrum.")
    range: tuple[Edge, Edge] | None = key(None, "Where events are generated. By default anywhere.")
    detector: DetectorSettings = key(
        ..., "The detector, which is the same for data and simulation."
    )
    events: Positive = key(..., "The expected number of true events.", le=MAX_TOY_EVENTS)
    simulated_events: int = key(200_000, "The size of the simulation.", ge=1, le=MAX_TOY_EVENTS)
    simulated_spectrum: Several[Component] | None = key(
        None, "The simulation's spectrum, if it differs from the true one."
    )
    background: ToyBackground | None = key(None, "A background in the data. By default none.")
    seed: int = key(0, "The seed of all random numbers of the analysis.", ge=0)

    @model_validator(mode="after")
    def _normalisable(self) -> Self:
        """Require a range on which every component can be normalised."""
        low, high = self.range or (-math.inf, math.inf)
        if not low < high:
            raise SubkeyError("range", "The second number must be above the first.")
        background = self.background.spectrum if self.background else []
        for part in (*self.spectrum, *(self.simulated_spectrum or []), *background):
            if part.shape != "gaussian" and not math.isfinite(high - low):
                raise SubkeyError("range", f"A {part.shape} component needs a finite range.")
            if part.shape == "power_law" and low <= 0:
                raise SubkeyError("range", "A power law needs a range above zero.")
        return self
