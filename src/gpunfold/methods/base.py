"""What a method takes and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpunfold.arrays import Array, Mask
from gpunfold.errors import InputError
from gpunfold.model.system import Comparison, System

# Of the intervals. Positive estimates have "gamma" if they are posterior means, and else "log".
Skew: TypeAlias = Literal["none", "log", "gamma"]


@dataclass(frozen=True, eq=False)
class Scan:
    """A tuning criterion `values[curve, x, y]` on a grid, and the point (x, y) that was chosen."""

    criterion: str
    axes: dict[str, Array]
    values: Array
    chosen: list[float]
    curves: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Feature:
    """A "peak", "dip", "step" or "kink" in truth / simulation, from `low` to `high` by axis.

    `significance` is local, in standard deviations. `log10_odds` compares with smooth spectra, and
    allows for all the places that were searched.
    """

    kind: str
    low: tuple[float, ...]
    high: tuple[float, ...]
    significance: float
    log10_odds: float

    def __str__(self) -> str:
        place = " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(self.low, self.high, strict=True))
        return (
            f"The data show a {self.kind} that the reference lacks, near {place}: "
            f"{self.significance:.1f} σ locally, with odds of 10^{self.log10_odds:.1f} over the "
            "whole range. Refitted systematics are not allowed for. If none is expected, check "
            "the response, the backgrounds and any feed-in there."
        )


@dataclass(frozen=True, eq=False)
class Parameters:
    """The nuisance parameters after a fit, as [toy, parameter].

    `covariances` [toy, bin, parameter] are those with the estimate. `expected` is the reco
    histogram at the fit.
    """

    values: Array
    errors: Array
    covariances: Array
    expected: Array
    expected_variances: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """A method's estimates for a stack of data histograms; the first axis is the toy."""

    values: Array
    # ∂values/∂data, and the noise of the data that it propagates.
    jacobian: Array
    data_noise: Array
    # Replaces that propagation where the method has a better figure, such as HESSE's.
    data_covariance: Array | None = None
    # A Bayesian method's covariance, and the data and the whole noise that its likelihood had.
    posterior: Array | None = None
    comparison: Comparison | None = None
    # From a method that does not integrate them out.
    parameters: Parameters | None = None
    # ∂values/∂reference at a fixed response, and the covariance of that reference.
    reference_jacobian: Array | None = None
    reference_covariance: Array | None = None
    # Each bin takes one degree of freedom, whatever nuisances do to the response.
    unregularised: bool = False
    # Draws from the posterior, as [toy, draw, bin].
    samples: Array | None = None
    # Covariance added for conservative intervals.
    margin: Array | None = None
    hyperparameters: dict[str, NDArray[Any]] = field(default_factory=dict)
    # Each warning, with the toys to which it applies. A failure is a fit that did not converge.
    warnings: dict[str, Mask] = field(default_factory=dict)
    failures: dict[str, Mask] = field(default_factory=dict)
    scan: Scan | None = None
    # Of the first toy.
    features: tuple[Feature, ...] = ()


# Takes data[toy, reco] and whether to add what only a single, full result needs.
Fitter: TypeAlias = Callable[[Array, bool], Fit]


@dataclass(frozen=True, kw_only=True)
class Traits:
    # It has a posterior, and so can marginalise.
    bayesian: bool = False
    # It can fit free backgrounds and control regions.
    joint: bool = False
    # It lets even given variances follow the expectation, where they would bias the fit.
    rescales_variances: bool = False
    # Its fits have `samples`.
    samples: bool = False
    # See `Selection`.
    fits_flow: bool = False
    extrapolates: bool = False


class Method(ABC):
    """A frozen dataclass of settings. Its fields are also its keys in the config.

    `traits`, `sub_bins`, `nuisances` and `prepare` are not part of the public interface.
    """

    name: ClassVar[str]
    traits: ClassVar[Traits] = Traits()

    @property
    def sub_bins(self) -> int | str:
        """The parts of a truth bin that it fits, or "auto"."""
        return 1

    @property
    def nuisances(self) -> str:
        """The sources that it fits: "none", the "marginalised" ones, or "all"."""
        return "marginalised" if self.traits.bayesian else "none"

    @property
    def skew(self) -> Skew:
        return "none"

    @abstractmethod
    def prepare(self, system: System) -> Fitter:
        """Do the work that does not depend on the data."""


def setting(default: Any, description: str) -> Any:
    """A field whose description goes into the config's schema and reference."""
    return field(default=default, metadata={"description": description})


def required_reference(system: System, purpose: str) -> Array:
    if system.reference is None:
        raise InputError(f"{purpose} needs a reference: give the simulated truth (mc_truth).")
    return system.reference


def unnormalised_reference(system: System, data: Array, remedy: str) -> dict[str, Mask]:
    """A warning for methods that pull towards the reference as it is."""
    if system.reference is None:
        return {}
    excess = system.signal_in(data).sum(axis=1) / (system.response @ system.reference).sum()
    text = (
        "The reference is not normalised to the data, and this method pulls the result towards "
        f"it as it is. Scale the simulation, or use `{remedy}`."
    )
    return {text: np.asarray((excess < 2 / 3) | (excess > 3 / 2))}


def biased_by_own_variances(system: System, data: Array) -> dict[str, Mask]:
    """A warning for least squares with the variances that weighted data have stored."""
    text = (
        "This method weighs the data by their own variances, whatever the likelihood. With few "
        "events the result comes out low. log_gp does not."
    )
    return {text: np.full(len(data), system.scaling is not None)}
