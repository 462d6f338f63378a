"""What an unfolding is tested on: truths to draw toys from, and a sample with a known truth."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, sums_by
from gpunfold.errors import InputError
from gpunfold.histograms.lookup import same_boxes
from gpunfold.model.assembly.data import observe_any
from gpunfold.model.assembly.recipe import spectrum_on_truth
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment, Observation
from gpunfold.subdivision import statistics
from gpunfold.subdivision.refinement import Subdivision
from gpunfold.subdivision.reweighting import reweighted
from gpunfold.system.rates import rough_rates
from gpunfold.validation.names import BUILT_IN_TRUTHS, CLEAR_BUMP, GENERATED, REFERENCE
from gpunfold.validation.truths import Alternatives, alternative_truths


@dataclass(frozen=True, eq=False)
class ClosureSample:
    """Independent of the response's sample, with fakes and without backgrounds."""

    truth: Array
    observation: Observation


@dataclass(frozen=True, eq=False)
class Samples:
    """On all truth bins of the measurement. `reference` is smoothed and scaled to the data.

    `signals` has the expectation in reco, without backgrounds, of each that was folded on finer
    bins; with `own_detector`, by the toy detector itself.
    """

    truths: dict[str, Array]
    reference: Array | None
    signals: dict[str, Array]
    own_detector: bool
    closure: ClosureSample | None
    notes: tuple[str, ...] = ()
    # See `Alternatives`.
    hidden: Array | None = None
    # The factors on the free backgrounds, roughly as in the data.
    rates: dict[str, float] = field(default_factory=dict)


def own_truth(measurement: Measurement, source: Any) -> Array:
    values = spectrum_on_truth(measurement, source, "The truth")
    if (values < 0).any() or not values[~measurement.truth.outside].any():
        raise InputError("The truth must have events in range, and none negative.")
    return values


def closure_sample(measurement: Measurement, truth: Any, reco: Any) -> ClosureSample:
    if isinstance(reco, Mapping):  # a control region has nothing of it
        empty = [n for n in measurement.channel_names if not measurement.channels[n].has_signal]
        reco = {name: np.zeros(measurement.channels[name].n_reco) for name in empty} | dict(reco)
    return ClosureSample(own_truth(measurement, truth), observe_any(measurement, reco))


def collect_samples(
    experiment: Experiment,
    own: Mapping[str, Array],
    closure: ClosureSample | None,
    within_bins: bool = True,
    notes: tuple[str, ...] = (),
    clear_bump: bool = True,
) -> Samples:
    for name in own.keys() & BUILT_IN_TRUTHS:
        raise InputError(f"A built-in truth has the name {name!r}. Choose another.")
    measurement, observation, known = (
        experiment.measurement,
        experiment.observation,
        experiment.generator,
    )
    truths = {} if known is None else {GENERATED: known.truth}
    rates = rough_rates(measurement, experiment.data, observation.covariance)
    if not within_bins or measurement.generated is None:
        built_in, reference, hidden = _chosen(
            measurement.with_rates(rates), observation, clear_bump
        )
        truths |= built_in | dict(own)
        return Samples(truths, reference, {}, False, closure, notes, hidden, rates)

    finest = _finest(experiment)
    assert finest.refinement is not None
    assert finest.reference is not None
    fine, reference, hidden = _chosen(finest.with_rates(rates), observation, clear_bump)
    assert reference is not None
    coarse, parents = finest.refinement.coarse, finest.refinement.parents
    ours, theirs = same_boxes(coarse, measurement.truth), same_boxes(measurement.truth, coarse)
    for name, truth in own.items():
        sums = np.where(ours >= 0, truth[ours], 0)
        fine[name] = reweighted(finest.truth, parents, finest.reference, sums)
    fine[REFERENCE] = reference
    signals = {name: finest.folding @ truth for name, truth in fine.items()}
    for name, truth in fine.items():
        truths[name] = np.where(theirs >= 0, sums_by(parents, truth, len(coarse))[theirs], 0)
    if known is not None and known.signal is not None:
        signals[GENERATED] = known.signal
    reference = truths.pop(REFERENCE)
    return Samples(truths, reference, signals, known is not None, closure, notes, hidden, rates)


def _chosen(measurement: Measurement, observation: Observation, clear_bump: bool) -> Alternatives:
    found = alternative_truths(measurement, observation)
    if not clear_bump:
        found.truths.pop(CLEAR_BUMP, None)
    return found


def _finest(experiment: Experiment) -> Measurement:
    """On about four times the parts that a fit would take, so that toys can show its bias."""
    measurement, covariance = experiment.measurement, experiment.observation.covariance
    if experiment.generator is not None and experiment.generator.exact is not None:
        exact = experiment.generator.exact
        measurement = exact.with_backgrounds(measurement.backgrounds)
    precision = 4**4 * statistics.precision_of(
        measurement, experiment.observation.values, covariance
    )
    return Subdivision(measurement, precision, generous=True).refined(measurement)
