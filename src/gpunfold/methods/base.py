"""The base class of the unfolding methods, and the checks and warnings that they share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np

from gpunfold.basics.arrays import Array, Mask
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError
from gpunfold.system.fit import Fit, Skew
from gpunfold.system.system import System

# A fitter takes data[toy, reco], and a flag `detailed` that asks for what only a single, full
# result needs, such as the scan of a tuning criterion.
Fitter: TypeAlias = Callable[[Array, bool], Fit]

# A reference counts as normalised if the data's signal over the folded reference is in this range.
# A narrower range would also warn of the ordinary differences between data and simulation.
_NORMALISED_RANGE = (2 / 3, 3 / 2)


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a method can do, for the code that prepares its input and reads its fits."""

    # The method has a posterior, and so can marginalise.
    bayesian: bool = False
    # The method can fit free backgrounds and control regions.
    fits_free_backgrounds: bool = False
    # The method lets even given variances follow the expectation, where they would bias the fit.
    rescales_variances: bool = False
    # A prior or a penalty pulls on the estimate, against the data's covariance. See `System`.
    regularised: bool = True
    # The method damps what its sources make uncertain, unless the system `withholds` their yields.
    filters_sources: bool = False
    # The method's fits have `samples`.
    samples: bool = False
    # The method fits the flow bins. Otherwise `Selection` ties them to the nearest bin in range.
    fits_flow: bool = False
    # The method estimates bins without efficiency. Otherwise `Selection` leaves them out.
    extrapolates: bool = False


class Method(ABC):
    """An unfolding method: a frozen dataclass of settings, whose fields are its config keys.

    Only its name and its settings are part of the public interface.
    """

    name: ClassVar[str]
    traits: ClassVar[Traits] = Traits()

    @property
    def adapts_reference(self) -> bool:
        """Whether its sub-bins have the corrections of `LogGP.adaptive_reference`."""
        return True

    @property
    def sub_bins(self) -> int | str:
        """The number of parts into which the fit divides each truth bin, or "auto"."""
        return 1

    @property
    def nuisances(self) -> str:
        """The sources that the method fits: "none", the "marginalised" ones, or "all"."""
        return "marginalised" if self.traits.bayesian else "none"

    @property
    def skew(self) -> Skew:
        """The shape of the intervals about the estimate. See `Skew`."""
        return "none"

    @abstractmethod
    def prepare(self, system: System) -> Fitter:
        """Do the work that does not depend on the data, and return the fitter."""


def setting(default: Any, description: str) -> Any:
    """Return a dataclass field whose description goes into the config's schema and reference."""
    return field(default=default, metadata={"description": description})


def required_reference(system: System, purpose: str) -> Array:
    """Return the reference, or raise an error that says that `purpose` needs one."""
    if system.reference is None:
        raise InputError(f"{purpose} needs a reference: give the simulated truth (mc_truth).")
    return system.reference


def unnormalised_reference(system: System, data: Array, remedy: str) -> dict[Finding, Mask]:
    """Return a warning for the toys whose signal is far from the folded reference in its total.

    It concerns methods that pull towards the reference as it is. `remedy` is the setting to advise.
    """
    if system.reference is None:
        return {}
    excess = system.signal_in(data).sum(axis=1) / (system.response @ system.reference).sum()
    text = finding(
        "unnormalised_simulation",
        "The reference is not normalised to the data, and this method pulls the result towards "
        f"it as it is. Scale the simulation, or use `{remedy}`.",
    )
    lowest, highest = _NORMALISED_RANGE
    return {text: np.asarray((excess < lowest) | (excess > highest))}


def biased_by_own_variances(system: System, data: Array) -> dict[Finding, Mask]:
    """Return a warning if least squares will use the variances that weighted data have stored."""
    text = finding(
        "few_events",
        "This method weighs the data by their own variances, whatever the likelihood. With few "
        "events the result comes out low. log_gp does not.",
    )
    return {text: np.full(len(data), system.scaling is not None)}
