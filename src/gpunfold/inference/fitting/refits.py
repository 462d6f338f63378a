"""Unfolding the data again with each variation or universe, on the bins that the method fits."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding, in_a_refit
from gpunfold.basics.progress import Progress
from gpunfold.errors import located
from gpunfold.inference.fitting.judge import Judge
from gpunfold.inference.fitting.outside import (
    Outside,
    Refit,
    Rescaling,
    Scatter,
    variation_warnings,
)
from gpunfold.inference.fitting.single_fit import Estimates, Unfolder
from gpunfold.inference.fitting.treatment import Treatment, with_likelihood_of
from gpunfold.inference.results.intervals import interval, quantiles
from gpunfold.inference.results.result import Batch
from gpunfold.methods.base import Method
from gpunfold.methods.fully_bayesian.moments import widened
from gpunfold.model.measurement import Measurement, Side
from gpunfold.model.observation import Observation
from gpunfold.model.systematics.kinds.ensemble import Ensemble
from gpunfold.model.systematics.kinds.overall_scale import OverallScale
from gpunfold.subdivision.refinement import Subdivision


class Refitter:
    """A method prepared for the nominal measurement, and on request for each varied one.

    `measurement` is the given one on the bins of the `subdivision`, if there is one. `System`
    explains `withholds`.
    """

    def __init__(
        self,
        measurement: Measurement,
        treatments: Mapping[str, Treatment],
        subdivision: Subdivision | None,
        method: Method,
        covariance: Array | None,
        withholds: bool,
    ) -> None:
        self.measurement = subdivision.refined(measurement) if subdivision else measurement
        self._treatments, self._subdivision = treatments, subdivision
        self._method, self._covariance, self._withholds = method, covariance, withholds

    @cached_property
    def nominal(self) -> Unfolder:
        return Unfolder(self.measurement, self._method, self._covariance, self._withholds)

    @cached_property
    def judge(self) -> Judge:
        sources = self.measurement.systematics.items()
        unfitted = {name: source for name, source in sources if not self._is_fitted(name)}
        return Judge(self.measurement, unfitted, self._method, self._covariance, self._withholds)

    def _is_fitted(self, name: str) -> bool:
        return self._treatments[name] is Treatment.FITTED

    def outside(
        self, name: str, data: Array, universes: slice = slice(None), diagnose: bool = True
    ) -> Outside:
        """Find what a source does outside the fit. Only an ensemble needs a single data set.

        `universes` chooses those of an ensemble to refit. With `diagnose`, the refits of a
        variation get the warnings of a `Diagnosis` too.
        """
        source = self.measurement.systematics[name]
        if isinstance(source, OverallScale):
            return Rescaling(source, self._treatments[name])
        if isinstance(source, Ensemble):
            return self._scatter(name, source, data, universes)
        has_prior = self._method.traits.bayesian
        sides = source.sides_to_refit(self.measurement, self._is_fitted(name), has_prior)
        values, warnings = {}, {}
        for direction, (side, remarks) in sides.items():
            warnings[direction] = dict.fromkeys(remarks, len(data))
            if side is not None:
                with located(f"Systematic {name!r}, {direction}"):
                    estimates = self._unfolder(side).estimates(self._data(side, data), diagnose)
                values[direction] = estimates.values
                warnings[direction] |= {in_a_refit(f): n for f, n in estimates.warnings.items()}
        return Refit(values, warnings)

    def _scatter(self, name: str, ensemble: Ensemble, data: Array, universes: slice) -> Scatter:
        """Refit an ensemble's universes, or propagate it linearly if it has none."""
        scatter = Scatter(
            ensemble.remarks, about_mean=ensemble.about_mean, bootstrap=ensemble.kind == "bootstrap"
        )
        if self._is_fitted(name):
            return scatter
        if not ensemble.universes:
            return replace(scatter, loadings=self.nominal.loadings(data, ensemble))
        values = []
        warnings: Counter[Finding] = Counter()
        for estimates in self._in_universes(name, ensemble, data, universes):
            values.append(estimates.values[0])
            warnings.update(map(in_a_refit, estimates.warnings))
        return replace(scatter, estimates=np.array(values), warnings=warnings)

    def _in_universes(
        self, name: str, ensemble: Ensemble, data: Array, which: slice = slice(None)
    ) -> Iterator[Estimates]:
        """Unfold the data in each universe in turn."""
        numbers = range(len(ensemble.universes))[which]
        with Progress(f"Refitting {name}", "universes", len(numbers)) as progress:
            for number in numbers:
                universe = ensemble.universes[number]
                with located(f"Systematic {name!r}, universe {number}"):
                    if ensemble.kind == "bootstrap":
                        # A replica's Poisson weights do not make the data weighted.
                        universe = replace(universe, changes_covariance=False)
                        unfolder = self.nominal
                    else:
                        unfolder = self._unfolder(self._refined(universe))
                    estimates = unfolder.estimates(self._data(universe, data))
                yield estimates
                progress.advance(1)

    def _refined(self, side: Side) -> Side:
        """Return the side on the sub-bins that the method fits, if there are any."""
        if self._subdivision is None:
            return side
        return replace(side, measurement=self._subdivision.refined(side.measurement))

    def _unfolder(self, side: Side) -> Unfolder:
        """Prepare the method for a varied measurement."""
        method = self._method
        varied = _with_nominal_parameters(side.measurement, self.measurement)
        if side.changes_covariance:
            return Unfolder(
                with_likelihood_of(method, varied), method, side.covariance, self._withholds
            )
        return Unfolder(
            varied.with_scaling(self.measurement.scaling), method, self._covariance, self._withholds
        )

    def _data(self, side: Side, data: Array) -> Array:
        """Return the data as the side changes them. Counts cannot fall below zero."""
        if side.data_shift is None:
            return data
        covariance = side.covariance if side.changes_covariance else self._covariance
        are_counts = covariance is None
        return np.maximum(data + side.data_shift, 0 if are_counts else -np.inf)

    def batch(self, observation: Observation, level: float, added: Array | float) -> Batch:
        """Unfold many data sets, with every source and the `added` variances in their intervals."""
        data, sources = observation.values, self.measurement.systematics
        linear, with_universes = self._unfitted_ensembles()
        estimates = self.nominal.estimates(data, ensembles=linear)
        values, variances = estimates.values, estimates.variances + added
        for name, ensemble in with_universes.items():
            variances = variances + self._universe_variances(name, ensemble, data, values)
        outside = {
            name: self.outside(name, data, diagnose=False)
            for name, source in sources.items()
            if not isinstance(source, Ensemble)
        }
        variances = _with_outside(variances, estimates, outside, data.shape[1])
        errors = np.sqrt(np.maximum(variances, 0))
        lower, upper = interval(values, errors, level, self._method.skew)
        if estimates.samples is not None:
            pairs = zip(estimates.samples, variances - estimates.variances, strict=True)
            lower, upper = quantiles(np.array([widened(*pair, stage=1) for pair in pairs]), level)
        notes = dict.fromkeys((*observation.notes, *self.measurement.notes), len(values))
        warnings = estimates.warnings | self.judge.alarms(data, estimates.alarms) | notes
        return Batch(
            values=values,
            errors=errors,
            lower=lower,
            upper=upper,
            hyperparameters=estimates.hyperparameters,
            converged=estimates.converged,
            findings=warnings | variation_warnings(outside, warnings),
        )

    def _unfitted_ensembles(self) -> tuple[dict[str, Ensemble], dict[str, Ensemble]]:
        """Return the ensembles outside the fit: those to propagate linearly, and those to refit."""
        linear, with_universes = {}, {}
        for name, source in self.measurement.systematics.items():
            if isinstance(source, Ensemble) and not self._is_fitted(name):
                if source.universes:
                    with_universes[name] = source
                else:
                    linear[name] = source
        return linear, with_universes

    def _universe_variances(
        self, name: str, ensemble: Ensemble, data: Array, values: Array
    ) -> Array:
        """Return the variance [toy, bin] of the estimates over all universes."""
        sums = np.zeros((2, *values.shape))
        for estimates in self._in_universes(name, ensemble, data):
            sums += [estimates.values - values, (estimates.values - values) ** 2]
        mean, mean_square = sums / len(ensemble.universes)
        return np.asarray(mean_square - mean**2 if ensemble.about_mean else mean_square)


def _with_outside(
    variances: Array, estimates: Estimates, outside: Mapping[str, Outside], n_reco: int
) -> Array:
    """Add each source to the variances. Its shift adds to the one that it has inside the fit."""
    for name, source in outside.items():
        shift, common, *_ = source.contribution(estimates.values, n_reco)
        if shift is not None:
            variances = variances + shift * (shift + 2 * estimates.fitted_shifts.get(name, 0.0))
        if common is not None:
            variances = variances + common**2
    return variances


def _with_nominal_parameters(varied: Measurement, nominal: Measurement) -> Measurement:
    """Give a variation the nominal nuisance parameters, so that only the variation differs."""
    backgrounds = dict(varied.backgrounds)
    for name in backgrounds.keys() & nominal.backgrounds.keys():
        new, old = backgrounds[name], nominal.backgrounds[name]
        # A control region or a free rate belongs to the analysis, whatever a variation repeats.
        keeps_uncertainty = old.free or old.controlled or new.free
        backgrounds[name] = replace(
            old,
            values=new.values,
            variances=new.variances,
            uncertainty=old.uncertainty if keeps_uncertainty else new.uncertainty,
        )
    return replace(varied, backgrounds=backgrounds, systematics=nominal.marginalised)
