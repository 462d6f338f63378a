"""Reading the test truths and the closure sample that a `validation` section names."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding
from gpunfold.config.sections.outputs import Validation
from gpunfold.config.sections.sources import HistogramSource
from gpunfold.errors import located
from gpunfold.histograms.contents import UNNAMED
from gpunfold.model.assembly.data import joined_observations
from gpunfold.model.assembly.observing import observe
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.reading.placing import AxisPlacement
from gpunfold.validation.samples import ClosureSample, user_truth


def read_samples(
    measurement: Measurement, settings: Validation, notes: list[Finding]
) -> tuple[dict[str, Array], ClosureSample | None]:
    """Return the user's test truths by name, and the closure sample if there is one."""
    truths = {
        name: _read_truth(f"validation.truths.{name}", source, measurement, notes)
        for name, source in settings.truths.items()
    }
    closure = settings.closure
    if closure is None:
        return truths, None
    if closure.reco is not None:
        observation = _read_reco(
            "validation.closure.reco", closure.reco, measurement, measurement.lead, notes
        )
    else:
        observation = _read_channels(closure.channels, measurement, notes)
    closure_truth = _read_truth("validation.closure.truth", closure.truth, measurement, notes)
    return truths, ClosureSample(closure_truth, observation)


def _read_truth(
    key: str, source: HistogramSource, measurement: Measurement, notes: list[Finding]
) -> Array:
    histogram = AxisPlacement.like("truth", measurement.truth, measurement.truth_names).read(
        key, source, notes
    )
    with located(f"{key} ({source.label})"):
        return user_truth(measurement, histogram)


def _read_reco(
    key: str, source: HistogramSource, measurement: Measurement, name: str, notes: list[Finding]
) -> Observation:
    """Read the closure sample in the channel `name`."""
    channel = measurement.alone(name) if measurement.has_named_channels else measurement
    reco = AxisPlacement.like(
        "reco", channel.reco_bins, measurement.axis_names.get(name, UNNAMED)[0]
    )
    histogram = reco.read(key, source, notes).select(reco.lookup.locate(channel.reco_bins.low))
    with located(f"{key} ({source.label})"):
        return observe(channel, replace(histogram, bins=None))


def _read_channels(
    sources: Mapping[str, HistogramSource], measurement: Measurement, notes: list[Finding]
) -> Observation:
    """Join the closure sample's reco histograms. A channel without one is empty."""
    observations = {}
    for name, rows in measurement.rows.items():
        if name in sources:
            key = f"validation.closure.channels.{name}"
            observations[name] = _read_reco(key, sources[name], measurement, name, notes)
        else:
            observations[name] = Observation(np.zeros((1, rows.stop - rows.start)), None)
    return joined_observations(observations)
