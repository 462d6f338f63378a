"""The path itself: one fit, a refit for each variation, and their combination.

The library takes these steps in a row, and the pipeline in separate jobs.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpunfold.arrays import Array, Indices
from gpunfold.errors import located
from gpunfold.inference.intervals import interval
from gpunfold.inference.result import Batch, Result, interleaved
from gpunfold.inference.systematics import Refit, combined, effect_of, variation_warnings
from gpunfold.inference.unfolder import Unfolder
from gpunfold.methods.base import Method
from gpunfold.model.measurement import Measurement, Normalisation, Variation, Varied
from gpunfold.model.observation import Observation
from gpunfold.model.variations import for_refit, outside_part
from gpunfold.subdivision import statistics
from gpunfold.subdivision.refinement import Subdivision


class Procedure:
    """A method made ready for a measurement with all its systematics."""

    def __init__(self, measurement: Measurement, method: Method, covariance: Array | None) -> None:
        self.measurement, self.method, self.covariance = measurement, method, covariance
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
        return self._for(self._decades(observation.values)[0]).fit(observation, level)

    def refit(self, name: str, data: Array) -> Refit:
        """All of a variation that is not inside the fit, for one data set."""
        return self._for(self._decades(data)[0]).refit(name, data, True)

    def result(self, observation: Observation, level: float) -> Result:
        return self._for(self._decades(observation.values)[0]).result(observation, level)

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

    def fit(self, observation: Observation, level: float) -> Result:
        return self.nominal.result(observation, level)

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
        covariance = varied.covariance if varied.changes_covariance else self.covariance
        return Unfolder(for_refit(varied, self.measurement), self.method, covariance)

    def _data(self, varied: Varied, data: Array) -> Array:
        if varied.data_shift is None:
            return data
        counts = (varied.covariance if varied.changes_covariance else self.covariance) is None
        return np.maximum(data + varied.data_shift, 0 if counts else -np.inf)

    def _outside(self, data: Array, diagnose: bool) -> dict[str, Normalisation | Refit]:
        return {
            name: source if isinstance(source, Normalisation) else self.refit(name, data, diagnose)
            for name, source in self.measurement.systematics.items()
        }

    def result(self, observation: Observation, level: float) -> Result:
        fit = self.fit(observation, level)
        return combined(fit, self._outside(observation.values, True), self.method)

    def batch(self, observation: Observation, level: float) -> Batch:
        estimates = self.nominal.estimates(observation.values)
        values, variances = estimates.values, estimates.variances
        outside = self._outside(observation.values, False)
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
