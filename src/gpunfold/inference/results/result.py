"""The records that `unfold` and `unfold_many` return."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.basics.findings import Finding
from gpunfold.inference.chi_squared import ChiSquared
from gpunfold.inference.results.fitted import Pull, Rate
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.system.fit import Feature


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Spectrum):
    """An unfolded spectrum in events per bin, with the diagnostics of its fit.

    It has all the attributes and methods of a `Spectrum`. For the GP methods, `covariance` is the
    posterior covariance plus that of any systematics.

    Attributes
    ----------
    method
        The method's name.
    hyperparameters
        The method's settings, tuned or fixed. Length scales are in the axis's units.
    converged
        False if the fit failed; `findings` then says how.
    resolution
        The matrix ∂μ̂/∂μ, as [estimated bin, true bin]: how the estimate follows the truth.
    effective_dof
        The number of parameters that the data determine: the trace of the resolution.
    refolded
        The expected reco histogram for the estimate, with backgrounds and fitted nuisances.
    goodness_of_fit
        The `chi2`, `ndf` and `p_value` of the data against the model, with all systematics free to
        move within their errors, whatever their treatment.
    nuisances
        The `pull` and `constraint` of each fitted uncertainty: its parameter's value and error, in
        prior standard deviations. An ensemble has those of its largest mode. `data_constraint` is
        the error without the prior on the spectrum, and `constrained_by` says what made the
        difference from 1: "data", "prior" or "nothing".
    rates
        The `value` and `error` of the factor on each free background. The error leaves out the
        sources that are refitted.
    unmeasured
        A mask of the bins without efficiency. Their values are extrapolated, or else zero;
        `findings` says which.
    features
        The peaks, dips, steps and kinks that the data clearly show and the reference lacks. Each
        has a `kind`, its place from `low` to `high`, a local `significance`, and `log10_odds`.
    """

    method: str
    hyperparameters: dict[str, Any]
    converged: bool
    resolution: Array
    effective_dof: float
    refolded: Array
    goodness_of_fit: ChiSquared
    nuisances: dict[str, Pull]
    unmeasured: Mask
    features: tuple[Feature, ...] = ()
    rates: dict[str, Rate] = field(default_factory=dict)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of all `findings`, whatever their severity."""
        return tuple(found.text for found in self.findings)

    @property
    def sampling_covariance(self) -> Array:
        """The scatter of the estimate over repetitions of the experiment.

        It is D V Dᵀ, for the data's covariance V and the estimate's derivative D by the data.
        """
        return self._source_covariance(self.sources[0])

    @property
    def data_fraction(self) -> Array:
        """The share of a true change in each bin that the bin's estimate follows.

        At 1 the estimate comes from the data alone, and at 0 from the prior alone.
        """
        return np.clip(np.diag(self.resolution), 0, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """The estimates from many data sets, called toys, as `unfold_many` returns them.

    Attributes
    ----------
    values, errors
        The estimates and their total standard deviations, as [toy, bin].
    lower, upper
        The ends of the intervals, as [toy, bin].
    hyperparameters
        The method's settings by name, each with an entry for each toy.
    converged
        Whether each toy's fit converged.
    findings
        Each `Finding`, with the number of toys to which it applies.
    """

    values: Array
    errors: Array
    lower: Array
    upper: Array
    hyperparameters: dict[str, NDArray[Any]]
    converged: Mask
    findings: dict[Finding, int]

    @property
    def warnings(self) -> dict[str, int]:
        """The texts of all `findings`, each with its number of toys."""
        return {found.text: toys for found, toys in self.findings.items()}


def interleaved(batches: Sequence[Batch], order: Indices) -> Batch:
    """Join the batches' toys, one batch after the other, and then put them into this `order`."""

    def joined(parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate(list(parts))[order]

    return Batch(
        values=joined(batch.values for batch in batches),
        errors=joined(batch.errors for batch in batches),
        lower=joined(batch.lower for batch in batches),
        upper=joined(batch.upper for batch in batches),
        hyperparameters={
            name: joined(batch.hyperparameters[name] for batch in batches)
            for name in batches[0].hyperparameters
        },
        converged=joined(batch.converged for batch in batches),
        findings=dict(sum((Counter(batch.findings) for batch in batches), Counter())),
    )
