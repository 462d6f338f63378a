"""The user's test truths and closure sample."""

from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.config.sections.outputs import Validation
from gpunfold.config.sections.sources import HistogramSource
from gpunfold.errors import located
from gpunfold.model.assembly.data import joined_observations
from gpunfold.model.assembly.observing import observe
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.reading.placing import AxisPlacement
from gpunfold.validation.samples import ClosureSample, own_truth


def read_samples(
    measurement: Measurement, settings: Validation, notes: list[str]
) -> tuple[dict[str, Array], ClosureSample | None]:
    def read_truth(key: str, source: HistogramSource) -> Array:
        histogram = AxisPlacement.like("truth", measurement.truth).read(key, source, notes)
        with located(f"{key} ({source.label})"):
            return own_truth(measurement, histogram)

    truths = {n: read_truth(f"validation.truths.{n}", s) for n, s in settings.truths.items()}
    if settings.closure is None:
        return truths, None

    def read_reco(key: str, source: HistogramSource, single: Measurement) -> Observation:
        reco = AxisPlacement.like("reco", single.reco_bins)
        histogram = reco.read(key, source, notes).select(reco.lookup.locate(single.reco_bins.low))
        with located(f"{key} ({source.label})"):
            return observe(single, replace(histogram, bins=None))

    whole, given = measurement, settings.closure.channels
    if settings.closure.reco is not None:
        observation = read_reco("validation.closure.reco", settings.closure.reco, whole)
    else:
        observation = joined_observations(
            {
                name: read_reco(
                    f"validation.closure.channels.{name}", given[name], whole.alone(name)
                )
                if name in given
                else Observation(np.zeros((1, rows.stop - rows.start)), None)
                for name, rows in whole.rows.items()
            }
        )
    return truths, ClosureSample(
        read_truth("validation.closure.truth", settings.closure.truth), observation
    )
