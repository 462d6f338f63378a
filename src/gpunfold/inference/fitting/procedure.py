"""The path itself: one fit, a refit for each variation, and their combination.

The library takes these steps in a row, and the pipeline in separate jobs.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, Indices
from gpunfold.inference.fitting.combination import Outside, combined
from gpunfold.inference.fitting.refits import Refitter, with_own_likelihood
from gpunfold.inference.folding.forward import LazyForward, systematic_changes
from gpunfold.inference.folding.link import Link
from gpunfold.inference.results.result import Batch, Result, interleaved
from gpunfold.methods.base import Method
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.model.sources import Ensemble, Normalisation, Source, Variation
from gpunfold.model.systematics.variations import varies_only_the_reference
from gpunfold.subdivision import statistics
from gpunfold.subdivision.refinement import Subdivision
from gpunfold.system.rates import check_determined


def _can_be_fitted(source: Source) -> bool:
    if isinstance(source, Variation):
        changes_data = any(side.changes_data for side in source.sides.values())
        return not (changes_data or varies_only_the_reference(source))
    return not (isinstance(source, Ensemble) and source.changes_data)


def as_fitted_by(method: Method, measurement: Measurement) -> Measurement:
    """With the likelihood and the nuisance parameters that the method takes."""
    if method.nuisances == "all":
        sources = {
            name: replace(source, marginalise=True) if _can_be_fitted(source) else source
            for name, source in measurement.systematics.items()
        }
        measurement = replace(measurement.marginalising_backgrounds(True), systematics=sources)
    return with_own_likelihood(method, measurement)


class Procedure:
    """A method made ready for a measurement with all its systematics."""

    def __init__(self, measurement: Measurement, method: Method, covariance: Array | None) -> None:
        self.measurement, self.method = as_fitted_by(method, measurement), method
        self.covariance = covariance
        self._prepared: dict[int, Refitter] = {}

    def _decades(self, data: Array) -> Indices:
        """Data of other sizes may be fitted on other bins."""
        if self.method.sub_bins == "auto" and self.measurement.generated is not None:
            return statistics.decades(self.measurement, data, self.covariance)
        return np.zeros(len(data), int)

    def _for(self, decade: int) -> Refitter:
        if decade not in self._prepared:
            measurement, parts, subdivision = self.measurement, self.method.sub_bins, None
            if parts == "auto" and measurement.generated is not None:
                precision = statistics.precision(measurement, decade, self.covariance)
                subdivision = Subdivision(measurement, precision)
            elif parts not in ("auto", 1):
                subdivision = Subdivision(measurement, int(parts))
            self._prepared[decade] = Refitter(
                measurement, subdivision, self.method, self.covariance
            )
        return self._prepared[decade]

    def fit(self, observation: Observation, level: float) -> Result:
        """Without the systematics that stay outside the fit."""
        data = observation.values
        check_determined(self.measurement, data[0], self.covariance)
        prepared = self._for(self._decades(data)[0])
        result, gain = prepared.nominal.result(observation, level)
        finest = (prepared if self.method.sub_bins == "auto" else self).measurement
        inside = [name for name in self.measurement.marginalised if name in result.nuisances]
        fitted = result.internal.fitted
        assert fitted is not None
        link = Link(
            LazyForward(replace(finest, systematics={}), observation, fitted.backgrounds),
            systematic_changes(self.measurement, inside, data, self.covariance),
            gain,
            np.arange(len(gain)),
            refolded=result.refolded,
        )
        return replace(result, internal=replace(result.internal, link=link))

    def outside(
        self, names: Collection[str], data: Array, universes: slice = slice(None)
    ) -> dict[str, Outside]:
        """All of these systematics that is not inside the fit, for one data set."""
        prepared = self._for(self._decades(data)[0])
        found = {name: prepared.outside(name, data, universes) for name in names}
        wanted = [
            n
            for n, own in found.items()
            if not (isinstance(own, Normalisation) or prepared.fits(n))
        ]
        changes = systematic_changes(self.measurement, wanted, data, self.covariance)
        return {
            name: own if isinstance(own, Normalisation) else replace(own, changes=changes.get(name))
            for name, own in found.items()
        }

    def result(self, observation: Observation, level: float) -> Result:
        fit = self.fit(observation, level)
        outside = self.outside(self.measurement.systematics, observation.values)
        return combined(fit, outside, self.method, self.measurement.groups)

    def batch(self, observation: Observation, level: float) -> Batch:
        """As `result` for each of many data sets, without the covariances."""
        check_determined(self.measurement, observation.values.mean(axis=0), self.covariance)
        decades = self._decades(observation.values)
        groups = [np.flatnonzero(decades == decade) for decade in np.unique(decades)]
        if self.method.traits.samples:  # those of many toys would fill the memory
            groups = list(np.arange(len(decades))[:, None])
        batches = [
            self._for(decades[toys[0]]).batch(
                replace(observation, values=observation.values[toys]), level
            )
            for toys in groups
        ]
        return interleaved(batches, np.argsort(np.concatenate(groups)))
