"""Theory predictions."""

import numpy as np

from gpunfold.arrays import Array
from gpunfold.config.outputs import Publish
from gpunfold.config.reading.placing import Side
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning


def read_predictions(
    bins: Binning, publish: Publish, notes: list[str]
) -> dict[str, tuple[Array, Array]]:
    """Values and variances, in the units of the published quantity."""
    predictions = {}
    for name, source in publish.theory.items():
        key = f"publish.theory.{name}"
        given = Side.like("truth", bins).read(key, source, notes).in_range()
        divisor = np.ones(len(bins)) if publish.quantity == "events" else bins.volumes
        if publish.quantity == "normalised":
            if given.values.sum() <= 0:
                raise InputError(f"{key} ({source.label}) has no content within the truth range.")
            divisor = divisor * given.values.sum()
        variances = np.zeros(len(bins)) if given.variances is None else given.variances
        predictions[name] = given.values / divisor, variances / divisor**2
    return predictions
