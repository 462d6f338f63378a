"""Theory predictions."""

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.config.sections.outputs import Publish
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.reading.placing import AxisPlacement


def read_predictions(
    bins: Binning, publish: Publish, notes: list[str]
) -> dict[str, tuple[Array, Array]]:
    """Values and variances, in the units of the published quantity."""
    predictions = {}
    for name, source in publish.theory.items():
        key = f"publish.theory.{name}"
        given = AxisPlacement.like("truth", bins).read(key, source, notes).in_range()
        divisor = np.ones(len(bins)) if publish.quantity == "events" else bins.volumes
        if publish.quantity == "normalised":
            if given.values.sum() <= 0:
                raise InputError(f"{key} ({source.label}) has no content within the truth range.")
            divisor = divisor * given.values.sum()
        variances = np.zeros(len(bins)) if given.variances is None else given.variances
        predictions[name] = given.values / divisor, variances / divisor**2
    return predictions
