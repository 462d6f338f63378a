"""Judging a fit with all declared sources allowed for, whatever their treatment.

A refitted source leaves the central value alone, so the nominal fit takes a detector that is off
within its errors for a misfit, or for a local feature. A method that can marginalise therefore fits
the data once more with all sources, only to judge them. For the others, see `checks/`.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from gpunfold.basics.arrays import LARGE, Array, Mask
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import FitError
from gpunfold.inference.fitting.budget import Budget
from gpunfold.inference.fitting.checks.diagnosis import Diagnosis
from gpunfold.inference.fitting.single_fit import Unfolder
from gpunfold.inference.results.agreement import Agreement
from gpunfold.methods.base import Method
from gpunfold.model.measurement import Measurement, Source

# The refitted sources do not explain the data if their largest pull is rarer than this by chance.
_IMPLAUSIBLE = 1e-4
# The same if the nominal fit has failed. Only such fits can then give a false alarm.
_IMPLAUSIBLE_AFTER_MISFIT = 5e-3
# A pull of a source that the data barely constrain scatters by much less than 1. If the nominal fit
# has failed, the pull is judged in units of that scatter, which is taken to be at least this.
_LEAST_SCATTER = 0.5
_STRAINED = finding(
    "sources_off_nominal",
    "The data prefer the refitted sources off their nominal values, within their errors. The "
    "central value keeps them nominal, at the price of a prior at its bound or of wider errors.",
)


class Judge:
    """The judge of a method's fits to a measurement, whose `unfitted` sources those fits lack."""

    def __init__(
        self,
        measurement: Measurement,
        unfitted: Mapping[str, Source],
        method: Method,
        covariance: Array | None,
        withholds: bool,
    ) -> None:
        self._withholds = withholds
        self._measurement, self._method, self._covariance = measurement, method, covariance
        # Sorted, so that the order in which they are listed does not matter. Toys have the sources
        # that add to the data's noise, which leaves out a bootstrap.
        self._unfitted = {
            name: replace(source, interpolation="quadratic") if source.given_sides else source
            for name, source in sorted(unfitted.items())
            if source.data_constrain_it and source.in_toys() is not None
        }
        self._names = [*measurement.unfitted_backgrounds, *self._unfitted]

    @cached_property
    def _with_all_sources(self) -> Measurement:
        marginalised = {name: replace(s, marginalise=True) for name, s in self._unfitted.items()}
        sources = self._measurement.marginalised | marginalised
        return replace(self._measurement.marginalising_backgrounds(True), systematics=sources)

    @cached_property
    def _marginalising(self) -> Unfolder:
        return Unfolder(self._with_all_sources, self._method, self._covariance, self._withholds)

    def agreement(self, data: Array, nominal: Budget) -> Agreement:
        """Judge one data set [1, reco], whose fit without the unfitted sources is `nominal`."""
        agreement = Diagnosis(nominal, data[0]).agreement(self._unfitted)
        if not self._method.traits.bayesian:
            return agreement
        # With many bins, that further fit takes far longer than the nominal one.
        if self._names and (agreement.alarms or len(nominal.system.bins) <= LARGE):
            has_misfit = any(found.code == "poor_fit" for found in agreement.alarms)
            agreement = self._by_fit(self._marginalising, data, has_misfit) or agreement
        if agreement.alarms and self._withholds:
            whole = Unfolder(self._with_all_sources, self._method, self._covariance)
            if (unalarmed := self._by_fit(whole, data)) and not unalarmed.alarms:
                agreement = replace(unalarmed, variances=agreement.variances)
        if not agreement.alarms and any(toys[0] for toys in nominal.fit.alarms.values()):
            return replace(agreement, alarms=(_STRAINED,))
        return agreement

    def _by_fit(
        self, unfolder: Unfolder, data: Array, has_misfit: bool = False
    ) -> Agreement | None:
        """Return the agreement of a fit that has all sources, or None if that fit fails."""
        try:
            budget = unfolder.fit(data)
        except FitError:
            return None
        if not budget.fit.converged[0]:
            return None
        agreement = Diagnosis(budget, data[0]).agreement({})
        measurement = unfolder.system.measurement
        allowed = [name for name, s in measurement.systematics.items() if s.can_be_fitted]
        return replace(
            agreement,
            alarms=(*agreement.alarms, *self._pull_alarms(budget, has_misfit)),
            variances=budget.variances()[0] if self._names else None,
            marginalised=(*measurement.backgrounds, *allowed),
        )

    def _pull_alarms(self, budget: Budget, has_misfit: bool) -> list[Finding]:
        if (parameters := budget.final.parameters) is None:
            return []
        sizes = parameters.values[0]
        if has_misfit:
            sizes = sizes / np.sqrt(np.maximum(1 - parameters.errors[0] ** 2, _LEAST_SCATTER**2))
        pulls = zip(budget.system.nuisances.names, sizes, strict=True)
        chance = _IMPLAUSIBLE_AFTER_MISFIT if has_misfit else _IMPLAUSIBLE
        limit = NormalDist().inv_cdf(1 - chance / (2 * len(sizes)))
        far = {name: pull for name, pull in pulls if abs(pull) > limit}
        listed = ", ".join(f"{name} ({far[name]:+.1f} σ)" for name in self._names if name in far)
        text = "The model does not describe the data unless these sources are far off"
        return [finding("poor_fit", f"{text}: {listed}.")] if listed else []

    def alarms(self, data: Array, nominal: Mapping[Finding, Mask]) -> dict[Finding, int]:
        """Return the method's alarms for many data sets, each with its number of toys.

        `nominal` are those of the fits without the unfitted sources.
        """
        if not nominal or not self._names:
            return {found: int(toys.sum()) for found, toys in nominal.items()}
        alarmed = data[np.any(list(nominal.values()), axis=0)]
        remaining = self._marginalising.estimates(alarmed).alarms
        cleared = len(alarmed) - int(np.any(list(remaining.values()), axis=0).sum())
        counts = {found: int(toys.sum()) for found, toys in remaining.items()}
        return counts | ({_STRAINED: cleared} if cleared else {})
