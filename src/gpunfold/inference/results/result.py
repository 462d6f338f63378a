"""What `unfold` and `unfold_many` return."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.inference.chi_squared import ChiSquared
from gpunfold.inference.results.fitted import Pull, Rate
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.system.fit import Feature


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Spectrum):
    """An unfolded spectrum in events per bin, with the diagnostics of its fit.

    For the GP methods `covariance` is the posterior one, plus any systematics.

    Attributes
    ----------
    method
        The method's name.
    hyperparameters
        Tuned or fixed settings. Length scales are in the axis's units.
    converged
        False if the fit failed; `warnings` then says how.
    warnings
        Failures, bounds that were hit, and assumptions, in plain words.
    resolution
        ∂μ̂/∂μ, as [estimated bin, true bin].
    effective_dof
        The number of parameters that the data determine: the trace of the resolution.
    refolded
        The expected reco histogram for the estimate, with backgrounds and fitted nuisances.
    goodness_of_fit
        χ² between the data and `refolded`.
    nuisances
        Pull and constraint of each fitted uncertainty. An ensemble has those of its largest mode.
    rates
        The `value` and `error` of the factor on each free background, without refitted sources.
    unmeasured
        Bins without efficiency. They are extrapolated, or else zero; `warnings` says which.
    features
        Local structure that the data clearly show and the reference lacks. Each has a `kind`, its
        place from `low` to `high`, a local `significance`, and `log10_odds`.
    """

    method: str
    hyperparameters: dict[str, Any]
    converged: bool
    warnings: tuple[str, ...]
    resolution: Array
    effective_dof: float
    refolded: Array
    goodness_of_fit: ChiSquared
    nuisances: dict[str, Pull]
    unmeasured: Mask
    features: tuple[Feature, ...] = ()
    rates: dict[str, Rate] = field(default_factory=dict)

    @property
    def sampling_covariance(self) -> Array:
        """D V Dᵀ: the scatter of the estimate over repetitions of the experiment."""
        return self._source_covariance(self.sources[0])

    @property
    def data_fraction(self) -> Array:
        """The share of a change in one bin that its estimate follows: 1 is all data, 0 prior."""
        return np.clip(np.diag(self.resolution), 0, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """Estimates as [toy, bin]. `hyperparameters` and `converged` have an entry for each toy.

    `warnings` gives the number of toys to which each applies.
    """

    values: Array
    errors: Array
    lower: Array
    upper: Array
    hyperparameters: dict[str, NDArray[Any]]
    converged: Mask
    warnings: dict[str, int]


def interleaved(batches: Sequence[Batch], order: Indices) -> Batch:
    """Their toys, one batch after the other, put into this order."""

    def joined(parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate(list(parts))[order]

    arrays = ("values", "errors", "lower", "upper", "converged")
    names = batches[0].hyperparameters
    return Batch(
        **{name: joined(getattr(batch, name) for batch in batches) for name in arrays},
        hyperparameters={n: joined(batch.hyperparameters[n] for batch in batches) for n in names},
        warnings=dict(sum((Counter(batch.warnings) for batch in batches), Counter())),
    )
