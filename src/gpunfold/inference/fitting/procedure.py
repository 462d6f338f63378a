"""The one path from data to a result: a fit, a refit for each variation, and their combination.

The library takes these steps in a row, and the pipeline in separate jobs.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, ratio
from gpunfold.inference.fitting.combination import combined
from gpunfold.inference.fitting.data_scaling import with_relative_covariances
from gpunfold.inference.fitting.outside import Outside, Rescaling
from gpunfold.inference.fitting.refits import Refitter
from gpunfold.inference.fitting.single_fit import Unfolder
from gpunfold.inference.fitting.treatment import Treatment, as_fitted_by, treatment_of
from gpunfold.inference.folding.changes import systematic_changes
from gpunfold.inference.folding.forward import LazyForward
from gpunfold.inference.folding.link import Link
from gpunfold.inference.joint.reuse import sample_fingerprints
from gpunfold.inference.results.agreement import Agreement
from gpunfold.inference.results.result import Batch, Result, interleaved
from gpunfold.methods.base import Method
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment, Observation
from gpunfold.model.systematics.kinds.ensemble import Ensemble
from gpunfold.model.systematics.kinds.overall_scale import OverallScale
from gpunfold.subdivision import statistics
from gpunfold.subdivision.refinement import Subdivision
from gpunfold.system.noise import without_large_modes
from gpunfold.system.rates import check_determined
from gpunfold.system.system import System

# A fit counts as biased if its bins move by this many errors on average. That costs under two
# points of coverage. Below it, a covariance is used exactly as it was given.
_NOTABLE_BIAS = 0.25
# It also counts if its errors are below this share, where its values agree by chance.
_NOTABLE_SHRINKAGE = 0.8


class _Group(NamedTuple):
    """What data sets must share to be fitted together. `System` explains `withholds`."""

    decade: int
    withholds: bool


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
        self._refitters: dict[_Group, Refitter] = {}
        self._latest: tuple[Array, Refitter] | None = None

    @classmethod
    def of(cls, experiment: Experiment, method: Method) -> Procedure:
        """Return the procedure for an experiment's data, or for the mean of its many data sets.

        Its fitted covariance sources are made relative, if they would bias the fit as they are.
        """
        covariance, data = experiment.observation.covariance, experiment.observation.values
        as_given = cls(experiment.measurement, method, covariance)
        if method.nuisances == "none":
            return as_given
        mean = replace(experiment.observation, values=data.mean(axis=0, keepdims=True))
        measurement = with_relative_covariances(as_given.measurement, mean)
        if measurement is as_given.measurement:
            return as_given
        mended = cls(measurement, method, covariance)
        suspect, sound = (each.unfolder_for(mean.values) for each in (as_given, mended))
        return mended if _is_biased(suspect, sound, mean.values)[0] else as_given

    @property
    def _chooses_sub_bins(self) -> bool:
        return self.method.sub_bins == "auto" and self.measurement.generated is not None

    def _decades(self, data: Array) -> Indices:
        """Group data sets by their size, where that decides the bins that they are fitted on."""
        if self._chooses_sub_bins:
            return statistics.decades(self.measurement, data, self.covariance)
        return np.zeros(len(data), int)

    @cached_property
    def _may_withhold(self) -> bool:
        covariance, traits = self.covariance, self.method.traits
        if traits.filters_sources and System(self.measurement).has_nuisances:
            return True
        if covariance is None or covariance.ndim == 1 or not traits.regularised:
            return False
        return bool(without_large_modes(covariance)[1].size)

    def _groups(self, data: Array) -> list[_Group]:
        """Decide how each data set is fitted.

        The large modes of the data's covariance are withheld from a fit that they would bias.
        """
        decades, withholds = self._decades(data), np.zeros(len(data), bool)
        for decade in np.unique(decades) if self._may_withhold else ():
            toys = decades == decade
            suspect, sound = (
                self._refitter(_Group(decade, choice)).nominal for choice in (False, True)
            )
            withholds[toys] = _is_biased(suspect, sound, data[toys])
        return list(map(_Group, decades.tolist(), withholds.tolist()))

    def _refitter_for(self, data: Array) -> Refitter:
        """Return the method, prepared for one data set [1, reco]."""
        if self._latest is None or self._latest[0] is not data:
            self._latest = data, self._refitter(self._groups(data)[0])
        return self._latest[1]

    def unfolder_for(self, data: Array) -> Unfolder:
        """Return the method, prepared for the nominal fit of one data set [1, reco]."""
        return self._refitter_for(data).nominal

    def _refitter(self, group: _Group) -> Refitter:
        """Return the method, prepared for a group of data sets."""
        decade, withholds = group
        if group not in self._refitters:
            measurement, sub_bins = self.measurement, self.method.sub_bins
            subdivision, adapts = None, self.method.adapts_reference
            if self._chooses_sub_bins:
                precision = statistics.precision(measurement, decade, self.covariance)
                subdivision = Subdivision(measurement, precision, adapts=adapts)
            elif sub_bins not in ("auto", 1):
                subdivision = Subdivision(measurement, int(sub_bins), adapts=adapts)
            self._refitters[group] = Refitter(
                measurement, self._treatments, subdivision, self.method, self.covariance, withholds
            )
        return self._refitters[group]

    def fit(self, observation: Observation, level: float) -> Result:
        """Return the result of one data set, without the systematics that stay outside the fit."""
        data = observation.values
        check_determined(self.measurement, data[0], self.covariance)
        refitter = self._refitter_for(data)
        budget = refitter.nominal.fit_one(data)
        agreement = refitter.judge.agreement(data, budget)
        result, gain = refitter.nominal.result(budget, observation, level, agreement)
        to_fold = self._to_fold(data)
        inside = [name for name in self.measurement.marginalised if name in result.nuisances]
        fitted = result.internal.fitted
        assert fitted is not None
        link = Link(
            LazyForward(replace(to_fold, systematics={}), observation, fitted.backgrounds),
            systematic_changes(self.measurement, inside, data, self.covariance, to_fold),
            gain,
            np.arange(len(gain)),
            refolded=result.refolded,
        )
        fingerprints = sample_fingerprints(self.measurement)
        return replace(
            result, internal=replace(result.internal, link=link, fingerprints=fingerprints)
        )

    def _to_fold(self, data: Array) -> Measurement:
        """Predictions are folded on automatic sub-bins. Reuse the method's, if it has those."""
        if self.method.sub_bins == "auto":
            return self._refitter_for(data).measurement
        return self.measurement

    def agreement(self, data: Array) -> Agreement:
        """Return only what `fit` says of one data set's goodness of fit and local features."""
        refitter = self._refitter_for(data)
        return refitter.judge.agreement(data, refitter.nominal.fit_one(data))

    def outside(
        self, names: Collection[str], data: Array, universes: slice = slice(None)
    ) -> dict[str, Outside]:
        """Find what these systematics do to one data set's result, beyond what the fit has."""
        refitter = self._refitter_for(data)
        outside = {name: refitter.outside(name, data, universes) for name in names}
        refitted = {
            name: effect
            for name, effect in outside.items()
            if not isinstance(effect, Rescaling) and self._treatments[name] is Treatment.OUTSIDE
        }
        changes = systematic_changes(
            self.measurement, refitted, data, self.covariance, self._to_fold(data)
        )
        return outside | {name: replace(refitted[name], changes=changes[name]) for name in refitted}

    def result(self, observation: Observation, level: float) -> Result:
        """Return the result of one data set, with all its uncertainties."""
        fit = self.fit(observation, level)
        outside = self.outside(self.measurement.systematics, observation.values)
        return combined(fit, outside, self.measurement.groups)

    def without_refits(self) -> Procedure:
        """Return the procedure without the single sources that cost a further fit of each toy."""
        kept = {
            name: source
            for name, source in self.measurement.systematics.items()
            if self._treatments[name] is not Treatment.OUTSIDE
            or isinstance(source, Ensemble | OverallScale)
        }
        if len(kept) == len(self.measurement.systematics):
            return self
        return Procedure(replace(self.measurement, systematics=kept), self.method, self.covariance)

    def batch(self, observation: Observation, level: float, added: Array | None = None) -> Batch:
        """Do as `result` does for each of many data sets, but keep no covariances.

        `added` are further variances [toy, bin], for sources that the measurement lacks.
        """
        check_determined(self.measurement, observation.values.mean(axis=0), self.covariance)
        of_toys = self._groups(observation.values)
        groups = [
            np.flatnonzero([own == group for own in of_toys]) for group in sorted(set(of_toys))
        ]
        if self.method.traits.samples:  # the samples of many toys would fill the memory
            groups = list(np.arange(len(of_toys))[:, None])
        batches = [
            self._refitter(of_toys[toys[0]]).batch(
                replace(observation, values=observation.values[toys]),
                level,
                0.0 if added is None else added[toys],
            )
            for toys in groups
        ]
        return interleaved(batches, np.argsort(np.concatenate(groups)))


def _is_biased(suspect: Unfolder, sound: Unfolder, data: Array) -> Mask:
    """Mark the data sets whose `suspect` fit is notably off their `sound` one, or too sure."""
    first, second = suspect.estimates(data), sound.estimates(data)
    pulls = ratio(first.values - second.values, np.sqrt(second.variances))
    shrinkage = np.sqrt(ratio(first.variances, second.variances)).mean(axis=1)
    return np.asarray(
        (np.abs(pulls.mean(axis=1)) > _NOTABLE_BIAS) | (shrinkage < _NOTABLE_SHRINKAGE)
    )
