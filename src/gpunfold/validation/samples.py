"""What an unfolding is tested on: truths to draw toys from, and a sample with a known truth."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpunfold.arrays import Array
from gpunfold.errors import InputError
from gpunfold.model.assembly import spectrum_on_truth
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment, Observation, observe
from gpunfold.validation.names import BUILT_IN_TRUTHS, GENERATED
from gpunfold.validation.truths import alternative_truths


@dataclass(frozen=True, eq=False)
class ClosureSample:
    """Independent of the response's sample, with fakes and without backgrounds."""

    truth: Array
    observation: Observation


@dataclass(frozen=True, eq=False)
class Samples:
    """On all truth bins of the measurement. `reference` is smoothed and scaled to the data."""

    truths: dict[str, Array]
    reference: Array | None
    closure: ClosureSample | None
    notes: tuple[str, ...] = ()


def own_truth(measurement: Measurement, source: Any) -> Array:
    values = spectrum_on_truth(measurement, source, "The truth")
    if (values < 0).any() or not values[~measurement.truth.outside].any():
        raise InputError("The truth must have events in range, and none negative.")
    return values


def closure_sample(measurement: Measurement, truth: Any, reco: Any) -> ClosureSample:
    return ClosureSample(own_truth(measurement, truth), observe(measurement.channel, reco))


def collect_samples(
    experiment: Experiment,
    own: Mapping[str, Array],
    closure: ClosureSample | None,
    notes: tuple[str, ...] = (),
) -> Samples:
    for name in own.keys() & BUILT_IN_TRUTHS:
        raise InputError(f"A built-in truth has the name {name!r}. Choose another.")
    built_in, reference = alternative_truths(experiment.measurement, experiment.observation)
    generated = {} if experiment.generated is None else {GENERATED: experiment.generated}
    return Samples(generated | built_in | dict(own), reference, closure, notes)
