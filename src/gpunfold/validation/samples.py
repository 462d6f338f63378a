"""The inputs of a validation: truths to draw toys from, and a sample with a known truth."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, sums_by
from gpunfold.basics.findings import Finding
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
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

# Test truths are folded on about four times the parts that a fit would take, so that toys can show
# its bias. The needed parts grow as the fourth root of the data's events.
_MORE_EVENTS = 4**4


@dataclass(frozen=True, eq=False)
class ClosureSample:
    """A simulated sample that is independent of the response's, with fakes but no backgrounds."""

    truth: Array
    observation: Observation


@dataclass(frozen=True, eq=False)
class Samples:
    """The test truths and the closure sample. Spectra are on all truth bins of the measurement."""

    truths: dict[str, Array]
    # The reference, smoothed and scaled to the data.
    reference: Array | None
    # The expectation in reco, without backgrounds, of each spectrum that was folded on finer bins.
    signals: dict[str, Array]
    # Whether those were folded by a toy analysis's true detector, not by its simulated response.
    own_detector: bool
    closure: ClosureSample | None
    notes: tuple[Finding, ...] = ()
    # For each reported bin, the relative height of a bump that could hide there.
    hidden: Array | None = None
    # The factors on the free backgrounds, roughly as in the data.
    rates: dict[str, float] = field(default_factory=dict)


def user_truth(measurement: Measurement, source: Any) -> Array:
    """Return a test truth that the user gave, checked and on all truth bins."""
    values = spectrum_on_truth(measurement, source, "The truth")
    if (values < 0).any() or not values[~measurement.truth.outside].any():
        raise InputError("The truth must have events in range, and none negative.")
    return values


def closure_sample(measurement: Measurement, truth: Any, reco: Any) -> ClosureSample:
    """Return the closure sample that the user gave. Control regions may be left out of `reco`."""
    if isinstance(reco, Mapping):
        control_regions = {
            name: np.zeros(measurement.channels[name].n_reco)
            for name in measurement.channel_names
            if not measurement.channels[name].has_signal
        }
        reco = control_regions | dict(reco)
    return ClosureSample(user_truth(measurement, truth), observe_any(measurement, reco))


def collect_samples(
    experiment: Experiment,
    user_truths: Mapping[str, Array],
    closure: ClosureSample | None,
    within_bins: bool = True,
    notes: tuple[Finding, ...] = (),
    clear_bump: bool = True,
) -> Samples:
    """Return the built-in test truths together with the user's.

    With `within_bins`, and if there is a simulated truth, they are made and folded on sub-bins, so
    that toys show the bias of wide bins.
    """
    for name in user_truths.keys() & BUILT_IN_TRUTHS:
        raise InputError(f"A built-in truth has the name {name!r}. Choose another.")
    measurement, observation = experiment.measurement, experiment.observation
    toy = experiment.generator
    truths = {} if toy is None else {GENERATED: toy.truth}
    rates = rough_rates(measurement, experiment.data, observation.covariance)
    if not within_bins or measurement.generated is None:
        built_in = _built_in_truths(measurement.with_rates(rates), observation, clear_bump)
        truths |= built_in.truths | dict(user_truths)
        signals: dict[str, Array] = {}
        reference = built_in.reference
        own_detector = False
    else:
        fine = _on_finest_bins(experiment)
        built_in = _built_in_truths(fine.with_rates(rates), observation, clear_bump)
        assert built_in.reference is not None
        spectra = dict(built_in.truths)
        for name, truth in user_truths.items():
            spectra[name] = _spread_over_sub_bins(truth, measurement.truth, fine)
        spectra[REFERENCE] = built_in.reference
        signals = {name: fine.folding @ spectrum for name, spectrum in spectra.items()}
        for name, spectrum in spectra.items():
            truths[name] = _summed_into(measurement.truth, spectrum, fine)
        if toy is not None and toy.signal is not None:
            signals[GENERATED] = toy.signal
        reference = truths.pop(REFERENCE)
        own_detector = toy is not None
    return Samples(truths, reference, signals, own_detector, closure, notes, built_in.hidden, rates)


def _built_in_truths(
    measurement: Measurement, observation: Observation, clear_bump: bool
) -> Alternatives:
    alternatives = alternative_truths(measurement, observation)
    if not clear_bump:
        alternatives.truths.pop(CLEAR_BUMP, None)
    return alternatives


def _on_finest_bins(experiment: Experiment) -> Measurement:
    """Return the measurement on finer sub-bins than a fit takes, with a toy's exact response."""
    measurement, observation = experiment.measurement, experiment.observation
    toy = experiment.generator
    if toy is not None and toy.exact is not None:
        measurement = toy.exact.with_backgrounds(measurement.backgrounds)
    precision = statistics.precision_of(measurement, observation.values, observation.covariance)
    return Subdivision(measurement, _MORE_EVENTS * precision, generous=True).refined(measurement)


def _spread_over_sub_bins(truth: Array, bins: Binning, fine: Measurement) -> Array:
    """Return a `truth` of the `bins` on the sub-bins, as their reference times a smooth factor."""
    assert fine.refinement is not None
    assert fine.reference is not None
    counterparts = same_boxes(fine.refinement.coarse, bins)
    sums = np.where(counterparts >= 0, truth[counterparts], 0)
    return reweighted(fine.truth, fine.refinement.parents, fine.reference, sums)


def _summed_into(bins: Binning, spectrum: Array, fine: Measurement) -> Array:
    """Return a `spectrum` of the sub-bins on the measurement's truth `bins`."""
    assert fine.refinement is not None
    coarse = fine.refinement.coarse
    sums = sums_by(fine.refinement.parents, spectrum, len(coarse))
    counterparts = same_boxes(bins, coarse)
    return np.where(counterparts >= 0, sums[counterparts], 0)
