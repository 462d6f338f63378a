"""What a method takes and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np

from gpunfold.basics.arrays import Array, Mask
from gpunfold.errors import InputError
from gpunfold.system.fit import Fit, Skew
from gpunfold.system.system import System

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
