"""The records that a method returns: estimates for many toys, with all that their errors need."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.arrays import Array, Mask
from gpunfold.basics.findings import Finding
from gpunfold.system.system import Comparison

# The shape of the intervals about an estimate; "none" is symmetric. Positive estimates have "gamma"
# if they are posterior means, and otherwise "log". See `inference.results.intervals`.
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
        ranges = zip(self.low, self.high, strict=True)
        place = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in ranges)
        return (
            f"The data show a {self.kind} that the reference lacks, near {place}: "
            f"{self.significance:.1f} σ locally, with odds of 10^{self.log10_odds:.1f} over the "
            "whole range. If none is expected, check the response, the backgrounds and any "
            "feed-in there."
        )


@dataclass(frozen=True, eq=False)
class Parameters:
    """The nuisance parameters after a fit: their `values` and `errors`, as [toy, parameter].

    `covariances` [toy, bin, parameter] are those between the estimate and the parameters.
    `expected` [toy, reco] is the reco histogram at the fit, and has the `expected_variances`.
    """

    values: Array
    errors: Array
    covariances: Array
    expected: Array
    expected_variances: Array
    # Their covariance [toy, parameter, parameter], from a method with a prior on the spectrum.
    covariance: Array | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A method's estimates for a stack of data histograms; the first axis is the toy."""

    # As [toy, fitted truth bin].
    values: Array
    # ∂values/∂data as [toy, bin, reco], and the noise of the data that it propagates.
    jacobian: Array
    data_noise: Array
    # Replaces that propagation where the method has a better figure, such as HESSE's.
    data_covariance: Array | None = None
    # A Bayesian method's covariance, and the data and the total noise that its likelihood had.
    posterior: Array | None = None
    comparison: Comparison | None = None
    # The fitted nuisance parameters, from a method that does not integrate them out.
    parameters: Parameters | None = None
    # ∂values/∂reference at a fixed response, and the covariance of that reference.
    reference_jacobian: Array | None = None
    reference_covariance: Array | None = None
    # Whether the prior was tuned, and widened by what imitates the nuisances: see `gp/wide/`.
    imitates: bool = False
    # Whether the Jacobian shrinks with the estimate, as it does in a fit of ln μ.
    proportional: bool = False
    # Whether each bin takes one degree of freedom, whatever nuisances do to the response.
    unregularised: bool = False
    # Draws from the posterior, as [toy, draw, bin].
    samples: Array | None = None
    # Covariance added for conservative intervals.
    margin: Array | None = None
    hyperparameters: dict[str, NDArray[Any]] = field(default_factory=dict)
    # Each warning, with the toys to which it applies. A failure is a fit that did not converge.
    warnings: dict[Finding, Mask] = field(default_factory=dict)
    failures: dict[Finding, Mask] = field(default_factory=dict)
    # The warnings of a misfit, which the sources outside the fit may yet explain.
    alarms: dict[Finding, Mask] = field(default_factory=dict)
    scan: Scan | None = None
    # The local structure that the first toy shows.
    features: tuple[Feature, ...] = ()

    @property
    def converged(self) -> Mask:
        """Mark the toys with a finite estimate and no failure."""
        failed = [~np.isfinite(self.values).all(axis=1), *self.failures.values()]
        return np.asarray(~np.any(failed, axis=0))
