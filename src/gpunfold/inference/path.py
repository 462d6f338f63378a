"""The path itself: one fit, a refit for each variation, and their combination.

The library takes these steps in a row, and the pipeline in separate jobs.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpunfold.arrays import Array, Indices
from gpunfold.errors import located
from gpunfold.inference.forward import LazyForward, systematic_changes
from gpunfold.inference.intervals import interval
from gpunfold.inference.link import Link
from gpunfold.inference.result import Batch, Result, interleaved
from gpunfold.inference.systematics import Refit, combined, effect_of, variation_warnings
from gpunfold.inference.unfolder import Unfolder
from gpunfold.methods.base import Method
from gpunfold.model.measurement import Measurement, Normalisation, Variation, Varied
from gpunfold.model.observation import Observation
from gpunfold.model.variations import for_refit, outside_part
from gpunfold.subdivision import statistics
from gpunfold.subdivision.refinement import Subdivision


def _as_fitted_by(method: Method, measurement: Measurement) -> Measurement:
    """The paper's and the established methods take a given covariance as it is."""
    scaling = measurement.channel.scaling
    keeps = scaling is None or not scaling.given or method.traits.positive
    return measurement if keeps else measurement.with_scaling(None)


class Procedure:
    """A method made ready for a measurement with all its systematics."""

    def __init__(self, measurement: Measurement, method: Method, covariance: Array | None) -> None:
        self.measurement, self.method = _as_fitted_by(method, measurement), method
        self.covariance = covariance
        self._prepared: dict[int, _OnFittedBins] = {}

    def _decades(self, data: Array) -> Indices:
        """Data of other sizes may be fitted on other bins."""
        if self.method.sub_bins == "auto" and self.measurement.generated is not None:
            return statistics.decades(self.measurement, data, self.covariance)
        return np.zeros(len(data), int)

    def _for(self, decade: int) -> _OnFittedBins:
        if decade not in self._prepared:
            measurement, parts = self.measurement, self.method.sub_bins
            if parts == "auto" and measurement.generated is not None:
                precision = statistics.precision(measurement, decade, self.covariance)
                measurement = Subdivision(measurement, precision).refined(measurement)
            elif parts not in ("auto", 1):
                measurement = Subdivision(measurement, int(parts)).refined(measurement)
            self._prepared[decade] = _OnFittedBins(measurement, self.method, self.covariance)
        return self._prepared[decade]

    def fit(self, observation: Observation, level: float) -> Result:
        """Without the systematics that stay outside the fit."""
        prepared = self._for(self._decades(observation.values)[0])
        result, gain = prepared.nominal.result(observation, level)
        finest = (prepared if self.method.sub_bins == "auto" else self).measurement
        inside = [name for name in self.measurement.marginalised if name in result.nuisances]
        link = Link(
            LazyForward(finest.without_nuisances(), observation),
            {name: self._changes(name, observation.values) for name in inside},
            gain,
            np.arange(len(gain)),
        )
        return replace(result, internal=replace(result.internal, link=link))

    def _changes(self, name: str, data: Array) -> Array:
        variation = self.measurement.systematics[name]
        assert isinstance(variation, Variation)
        return systematic_changes(variation, self.measurement, data)

    def refit(self, name: str, data: Array) -> Refit:
        """All of a variation that is not inside the fit, for one data set."""
        refit = self._for(self._decades(data)[0]).refit(name, data, True)
        return replace(refit, changes=self._changes(name, data))

    def result(self, observation: Observation, level: float) -> Result:
        fit = self.fit(observation, level)
        outside = {
            name: s if isinstance(s, Normalisation) else self.refit(name, observation.values)
            for name, s in self.measurement.systematics.items()
        }
        return combined(fit, outside, self.method)

    def batch(self, observation: Observation, level: float) -> Batch:
        """As `result` for each of many data sets, without the covariances."""
        decades = self._decades(observation.values)
        groups = {decade: np.flatnonzero(decades == decade) for decade in np.unique(decades)}
        batches = [
            self._for(decade).batch(replace(observation, values=observation.values[toys]), level)
            for decade, toys in groups.items()
        ]
        return interleaved(batches, np.argsort(np.concatenate(list(groups.values()))))


class _OnFittedBins:
    """The steps, for a measurement on the bins that the method fits."""

    def __init__(self, measurement: Measurement, method: Method, covariance: Array | None) -> None:
        self.measurement, self.method, self.covariance = measurement, method, covariance

    @cached_property
    def nominal(self) -> Unfolder:
        return Unfolder(self.measurement, self.method, self.covariance)

    def refit(self, name: str, data: Array, diagnose: bool) -> Refit:
        variation = self.measurement.systematics[name]
        assert isinstance(variation, Variation)
        inside = variation.marginalise and self.method.traits.bayesian
        values, warnings = {}, {}
        for direction, side in variation.sides.items():
            warnings[direction] = dict.fromkeys(side.remarks, len(data))
            if (rest := outside_part(side, variation.nominal) if inside else side) is not None:
                with located(f"Systematic {name!r}, {direction}"):
                    estimates = self._unfolder(rest).estimates(self._data(rest, data), diagnose)
                values[direction] = estimates.values
                warnings[direction] |= estimates.warnings
        return Refit(values, warnings)

    def _unfolder(self, varied: Varied) -> Unfolder:
        other = for_refit(varied, self.measurement)
        if varied.changes_covariance:
            return Unfolder(_as_fitted_by(self.method, other), self.method, varied.covariance)
        other = other.with_scaling(self.measurement.channel.scaling)
        return Unfolder(other, self.method, self.covariance)

    def _data(self, varied: Varied, data: Array) -> Array:
        if varied.data_shift is None:
            return data
        counts = (varied.covariance if varied.changes_covariance else self.covariance) is None
        return np.maximum(data + varied.data_shift, 0 if counts else -np.inf)

    def batch(self, observation: Observation, level: float) -> Batch:
        estimates = self.nominal.estimates(observation.values)
        values, variances = estimates.values, estimates.variances
        outside = {
            name: s if isinstance(s, Normalisation) else self.refit(name, observation.values, False)
            for name, s in self.measurement.systematics.items()
        }
        for name, source in outside.items():
            effect, fitted = effect_of(source, values), estimates.fitted_shifts.get(name, 0.0)
            variances = variances + effect.shift * (effect.shift + 2 * fitted) + effect.common**2
        errors = np.sqrt(np.maximum(variances, 0))
        lower, upper = interval(values, errors, level, self.method.traits.positive)
        notes = dict.fromkeys((*observation.notes, *self.measurement.notes), len(values))
        warnings = estimates.warnings | notes
        return Batch(
            values=values,
            errors=errors,
            lower=lower,
            upper=upper,
            hyperparameters=estimates.hyperparameters,
            converged=estimates.converged,
            warnings=warnings | variation_warnings(outside, warnings),
        )
