"""Theory predictions."""

from gpunfold.arrays import Array
from gpunfold.config.outputs import Publish
from gpunfold.config.reading.placing import Side
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning


def read_predictions(bins: Binning, publish: Publish, notes: list[str]) -> dict[str, Array]:
    """In the units of the published quantity."""
    predictions = {}
    for name, source in publish.theory.items():
        key = f"publish.theory.{name}"
        integrals = Side.like("truth", bins).read(key, source, notes).in_range().values
        if publish.quantity == "normalised":
            if integrals.sum() <= 0:
                raise InputError(f"{key} ({source.label}) has no content within the truth range.")
            integrals = integrals / integrals.sum()
        predictions[name] = integrals if publish.quantity == "events" else integrals / bins.volumes
    return predictions
