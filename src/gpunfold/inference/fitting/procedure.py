"""The one path from data to a result: a fit, a refit for each variation, and their combination.

The library takes these steps in a row, and the pipeline in separate jobs.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, Indices
from gpunfold.inference.fitting.combination import combined
from gpunfold.inference.fitting.outside import Outside, Rescaling
from gpunfold.inference.fitting.refits import Refitter
from gpunfold.inference.fitting.treatment import Treatment, as_fitted_by, treatment_of
from gpunfold.inference.folding.forward import LazyForward, systematic_changes
from gpunfold.inference.folding.link import Link
from gpunfold.inference.results.result import Batch, Result, interleaved
from gpunfold.methods.base import Method
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.subdivision import statistics
from gpunfold.subdivision.refinement import Subdivision
from gpunfold.system.rates import check_determined


class Procedure:
    """A method made ready for a measurement with all its systematics.

    `covariance` is that of the data, or None for counts. A method may fit *sub-bins*, which split
    the reported truth bins. How many suit the data depends on their size, counted in decades.
    """

    def __init__(self, measurement: Measurement, method: Method, covariance: Array | None) -> None:
        self.measurement = as_fitted_by(method, measurement)
        self.method, self.covariance = method, covariance
        sources = self.measurement.systematics.items()
        self._treatments = {name: treatment_of(source, method) for name, source in sources}
        self._refitters: dict[int, Refitter] = {}

    @property
    def _chooses_sub_bins(self) -> bool:
        return self.method.sub_bins == "auto" and self.measurement.generated is not None

    def _decades(self, data: Array) -> Indices:
        """Group data sets by their size, where that decides the bins that they are fitted on."""
        if self._chooses_sub_bins:
            return statistics.decades(self.measurement, data, self.covariance)
        return np.zeros(len(data), int)

    def _refitter(self, decade: int) -> Refitter:
        """Return the method, prepared on the bins that suit data of this size."""
        if decade not in self._refitters:
            measurement, sub_bins = self.measurement, self.method.sub_bins
            subdivision = None
            if self._chooses_sub_bins:
                precision = statistics.precision(measurement, decade, self.covariance)
                subdivision = Subdivision(measurement, precision)
            elif sub_bins not in ("auto", 1):
                subdivision = Subdivision(measurement, int(sub_bins))
            self._refitters[decade] = Refitter(
                measurement, self._treatments, subdivision, self.method, self.covariance
            )
        return self._refitters[decade]

    def fit(self, observation: Observation, level: float) -> Result:
        """Return the result of one data set, without the systematics that stay outside the fit."""
        data = observation.values
        check_determined(self.measurement, data[0], self.covariance)
        refitter = self._refitter(self._decades(data)[0])
        result, gain = refitter.nominal.result(observation, level)
        # Predictions are folded on automatic sub-bins, whichever ones the method fitted.
        to_fold = refitter.measurement if self.method.sub_bins == "auto" else self.measurement
        inside = [name for name in self.measurement.marginalised if name in result.nuisances]
        fitted = result.internal.fitted
        assert fitted is not None
        link = Link(
            LazyForward(replace(to_fold, systematics={}), observation, fitted.backgrounds),
            systematic_changes(self.measurement, inside, data, self.covariance),
            gain,
            np.arange(len(gain)),
            refolded=result.refolded,
        )
        return replace(result, internal=replace(result.internal, link=link))

    def outside(
        self, names: Collection[str], data: Array, universes: slice = slice(None)
    ) -> dict[str, Outside]:
        """Find what these systematics do to one data set's result, beyond what the fit has."""
        refitter = self._refitter(self._decades(data)[0])
        outside = {name: refitter.outside(name, data, universes) for name in names}
        refitted = {
            name: effect
            for name, effect in outside.items()
            if not isinstance(effect, Rescaling) and self._treatments[name] is Treatment.OUTSIDE
        }
        changes = systematic_changes(self.measurement, refitted, data, self.covariance)
        return outside | {name: replace(refitted[name], changes=changes[name]) for name in refitted}

    def result(self, observation: Observation, level: float) -> Result:
        """Return the result of one data set, with all its uncertainties."""
        fit = self.fit(observation, level)
        outside = self.outside(self.measurement.systematics, observation.values)
        return combined(fit, outside, self.measurement.groups)

    def batch(self, observation: Observation, level: float) -> Batch:
        """Do as `result` does for each of many data sets, but keep no covariances."""
        check_determined(self.measurement, observation.values.mean(axis=0), self.covariance)
        decades = self._decades(observation.values)
        groups = [np.flatnonzero(decades == decade) for decade in np.unique(decades)]
        if self.method.traits.samples:  # the samples of many toys would fill the memory
            groups = list(np.arange(len(decades))[:, None])
        batches = [
            self._refitter(decades[toys[0]]).batch(
                replace(observation, values=observation.values[toys]), level
            )
            for toys in groups
        ]
        return interleaved(batches, np.argsort(np.concatenate(groups)))
