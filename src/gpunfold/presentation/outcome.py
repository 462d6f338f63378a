"""Everything that an analysis produced, for the figures and the report."""

from dataclasses import dataclass
from typing import Any

from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model.observation import Experiment
from gpunfold.presentation.naming import Naming


@dataclass(frozen=True, eq=False)
class Outcome:
    """The stored results of one analysis. Each dict is the content of the JSON file of its name.

    `quantity` is the published form of `result`. `ml_fit` is the maximum-likelihood result, or the
    reason why there is none. `prediction` is the Gaussian process evaluated on other bins.
    """

    experiment: Experiment
    result: Result
    quantity: Spectrum
    naming: Naming
    ml_fit: Result | str
    summary: dict[str, Any]
    validation: dict[str, Any]
    prediction: Spectrum | None
    comparison: dict[str, Any] | None
    sweep: dict[str, Any] | None
