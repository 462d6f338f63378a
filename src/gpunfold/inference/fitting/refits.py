"""Unfolding the data again with each variation or universe, on the bins that the method fits."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.progress import Progress
from gpunfold.errors import located
from gpunfold.inference.fitting.combination import (
    Outside,
    Refit,
    Scatter,
    effect_of,
    variation_warnings,
)
from gpunfold.inference.fitting.single_fit import Estimates, Unfolder
from gpunfold.inference.results.intervals import interval, quantiles
from gpunfold.inference.results.result import Batch
from gpunfold.methods.base import Method
from gpunfold.methods.fully_bayesian.moments import widened
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.model.sources import Ensemble, Normalisation, Side, Variation, is_plain
from gpunfold.model.systematics.normalisations import relative_changes, scaled
from gpunfold.model.systematics.variations import for_refit, outside_part
from gpunfold.subdivision.refinement import Subdivision


def with_own_likelihood(method: Method, measurement: Measurement) -> Measurement:
    """The paper's and the established methods take a given covariance as it is."""
    scaling = measurement.scaling
    keeps = scaling is None or not scaling.given or method.traits.rescales_variances
    return measurement if keeps else measurement.with_scaling(None)


class Refitter:
    """`measurement` is the given one on the bins of the `subdivision`, if there is one."""

    def __init__(
        self,
        measurement: Measurement,
        subdivision: Subdivision | None,
        method: Method,
        covariance: Array | None,
    ) -> None:
        self.measurement = subdivision.refined(measurement) if subdivision else measurement
        self._subdivision, self._method, self._covariance = subdivision, method, covariance

    @cached_property
    def nominal(self) -> Unfolder:
        return Unfolder(self.measurement, self._method, self._covariance)

    def fits(self, name: str) -> bool:
        source = self.measurement.systematics[name]
        return source.marginalise and self._method.nuisances != "none" and not is_plain(source)

    def outside(self, name: str, data: Array, universes: slice) -> Outside:
        source = self.measurement.systematics[name]
        if not isinstance(source, Ensemble):
            return self._sides(name, source, data, diagnose=True)
        scatter = Scatter(source.remarks, about_mean=source.about_mean, bootstrap=source.bootstrap)
        if self.fits(name):
            return scatter
        if not source.universes:
            return replace(scatter, loadings=self.nominal.loadings(data, source))
        values, warnings = [], Counter[str]()
        for estimates in self._universes(name, source, data, universes):
            values.append(estimates.values[0])
            warnings.update(estimates.warnings)
        return replace(scatter, estimates=np.array(values), warnings=warnings)

    def _sides(
        self, name: str, source: Normalisation | Variation, data: Array, diagnose: bool
    ) -> Normalisation | Refit:
        if isinstance(source, Normalisation) and is_plain(source):
            return source
        values, warnings = {}, {}
        for direction, (side, remarks) in self._refitted_parts(source, self.fits(name)).items():
            warnings[direction] = dict.fromkeys(remarks, len(data))
            if side is not None:
                with located(f"Systematic {name!r}, {direction}"):
                    estimates = self._unfolder(side).estimates(self._data(side, data), diagnose)
                values[direction] = estimates.values
                warnings[direction] |= estimates.warnings
        return Refit(values, warnings)

    def _refitted_parts(
        self, source: Normalisation | Variation, inside: bool
    ) -> dict[str, tuple[Side | None, tuple[str, ...]]]:
        """Of each side, with its remarks."""
        if isinstance(source, Variation):
            has_prior = self._method.traits.bayesian

            def rest(side: Side) -> Side | None:
                return outside_part(side, source.nominal) if has_prior else None

            return {d: (rest(s) if inside else s, s.remarks) for d, s in source.sides.items()}
        if inside:
            return {"up": (None, ())}
        changes = relative_changes(source, self.measurement).items()
        return {
            direction: (Side(scaled(self.measurement, {n: 1 + c[i] for n, c in changes})), ())
            for i, direction in enumerate(("up", "down"))
        }

    def _universes(
        self, name: str, source: Ensemble, data: Array, which: slice = slice(None)
    ) -> Iterator[Estimates]:
        numbers = range(len(source.universes))[which]
        with Progress(f"Refitting {name}", "universes", len(numbers)) as progress:
            for number in numbers:
                universe = source.universes[number]
                if source.bootstrap:  # its Poisson weights do not make the data weighted
                    universe, unfolder = replace(universe, changes_covariance=False), self.nominal
                with located(f"Systematic {name!r}, universe {number}"):
                    if not source.bootstrap:
                        unfolder = self._unfolder(self._refined(universe))
                    estimates = unfolder.estimates(self._data(universe, data))
                yield estimates
                progress.advance(1)

    def _refined(self, varied: Side) -> Side:
        if self._subdivision is None:
            return varied
        return replace(varied, measurement=self._subdivision.refined(varied.measurement))

    def _unfolder(self, varied: Side) -> Unfolder:
        other, method = for_refit(varied, self.measurement), self._method
        if varied.changes_covariance:
            return Unfolder(with_own_likelihood(method, other), method, varied.covariance)
        other = other.with_scaling(self.measurement.scaling)
        return Unfolder(other, method, self._covariance)

    def _data(self, varied: Side, data: Array) -> Array:
        if varied.data_shift is None:
            return data
        counts = (varied.covariance if varied.changes_covariance else self._covariance) is None
        return np.maximum(data + varied.data_shift, 0 if counts else -np.inf)

    def _ensemble_variances(self, name: str, source: Ensemble, data: Array, values: Array) -> Array:
        sums, count = np.zeros((2, *values.shape)), len(source.universes)
        for estimates in self._universes(name, source, data):
            sums += [estimates.values - values, (estimates.values - values) ** 2]
        return np.asarray(sums[1] / count - source.about_mean * (sums[0] / count) ** 2)

    def batch(self, observation: Observation, level: float) -> Batch:
        data, sources = observation.values, self.measurement.systematics.items()
        ensembles = {n: s for n, s in sources if isinstance(s, Ensemble) and not self.fits(n)}
        linear = {name: source for name, source in ensembles.items() if not source.universes}
        estimates = self.nominal.estimates(data, ensembles=linear)
        values, variances = estimates.values, estimates.variances
        for name in ensembles.keys() - linear.keys():
            variances = variances + self._ensemble_variances(name, ensembles[name], data, values)
        outside = {
            name: self._sides(name, source, data, diagnose=False)
            for name, source in sources
            if not isinstance(source, Ensemble)
        }
        for name, source in outside.items():
            effect, fitted = effect_of(source, values), estimates.fitted_shifts.get(name, 0.0)
            variances = variances + effect.shift * (effect.shift + 2 * fitted) + effect.common**2
        errors = np.sqrt(np.maximum(variances, 0))
        lower, upper = interval(values, errors, level, self._method.skew)
        if estimates.samples is not None:
            pairs = zip(estimates.samples, variances - estimates.variances, strict=True)
            lower, upper = quantiles(np.array([widened(*pair, stage=1) for pair in pairs]), level)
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
