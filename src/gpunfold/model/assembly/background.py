"""The public way to describe a background."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from gpunfold.model.interpolation import Interpolation

FREE = "free"


@dataclass(frozen=True, eq=False)
class Background:
    """Expected background events in each reco bin.

    Parameters
    ----------
    values
        An array, or a histogram of hist, boost-histogram or uproot, normalised to the data.
    variances
        Its statistical variances. By default those of a histogram object, or none.
    uncertainty
        The relative uncertainty of its normalisation, fully correlated between bins. "free"
        leaves the normalisation to the fit.
    marginalise
        Whether that normalisation is a nuisance parameter of the fit. In a control region it
        always is.
    interpolation
        By default it is multiplied by 1 + uncertainty θ. "histfactory" makes that log-normal.
    group
        The name of a group of sources, whose uncertainties are also reported together.

    Examples
    --------
    >>> Background([30, 20], uncertainty=0.1).uncertainty
    0.1
    """

    values: Any
    _: KW_ONLY
    variances: Any = None
    uncertainty: float | Literal["free"] = 0.0
    marginalise: bool = False
    interpolation: Interpolation | None = None
    group: str | None = None
