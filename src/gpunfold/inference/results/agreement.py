"""How well data and model agree once every declared source is allowed for."""

from dataclasses import dataclass

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding
from gpunfold.inference.chi_squared import ChiSquared
from gpunfold.system.fit import Feature


@dataclass(frozen=True, eq=False)
class Agreement:
    """The goodness of fit and the local features. `alarms` are the warnings about either.

    If it comes from a fit that marginalises all sources, `variances` are those of that fit's
    reported bins, and `marginalised` names the sources that a user may treat so.
    """

    goodness_of_fit: ChiSquared
    features: tuple[Feature, ...]
    alarms: tuple[Finding, ...]
    # The expectation on all reco bins, with every source at its fit.
    expected: Array
    variances: Array | None = None
    marginalised: tuple[str, ...] = ()
