"""The user's test truths and closure sample."""

from dataclasses import replace

from gpunfold.arrays import Array
from gpunfold.config.outputs import Validation
from gpunfold.config.reading.placing import Side
from gpunfold.config.sources import HistogramSource
from gpunfold.errors import located
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import observe
from gpunfold.validation.samples import ClosureSample, own_truth


def read_samples(
    measurement: Measurement, settings: Validation, notes: list[str]
) -> tuple[dict[str, Array], ClosureSample | None]:
    def read_truth(key: str, source: HistogramSource) -> Array:
        histogram = Side.like("truth", measurement.truth).read(key, source, notes)
        with located(f"{key} ({source.label})"):
            return own_truth(measurement, histogram)

    truths = {n: read_truth(f"validation.truths.{n}", s) for n, s in settings.truths.items()}
    if settings.closure is None:
        return truths, None
    key, bins = "validation.closure.reco", measurement.channel.bins
    reco = Side.like("reco", bins)
    histogram = reco.read(key, settings.closure.reco, notes).select(reco.lookup.locate(bins.low))
    with located(f"{key} ({settings.closure.reco.label})"):
        observation = observe(measurement.channel, replace(histogram, bins=None))
    return truths, ClosureSample(
        read_truth("validation.closure.truth", settings.closure.truth), observation
    )
