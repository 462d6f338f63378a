"""Reading the theory predictions that a result is compared with."""

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding
from gpunfold.config.sections.outputs import Publish
from gpunfold.errors import InputError
from gpunfold.model.measurement import Measurement
from gpunfold.reading.placing import AxisPlacement


def read_predictions(
    measurement: Measurement, publish: Publish, notes: list[Finding]
) -> dict[str, tuple[Array, Array]]:
    """Return each prediction's values and variances, in the units of the published quantity."""
    predictions, bins = {}, measurement.reported
    for name, source in publish.theory.items():
        key = f"publish.theory.{name}"
        theory = (
            AxisPlacement.like("truth", bins, measurement.truth_names)
            .read(key, source, notes)
            .in_range()
        )
        divisor = np.ones(len(bins)) if publish.quantity == "events" else bins.volumes
        if publish.quantity == "normalised":
            if theory.values.sum() <= 0:
                raise InputError(f"{key} ({source.label}) has no content within the truth range.")
            divisor = divisor * theory.values.sum()
        variances = np.zeros(len(bins)) if theory.variances is None else theory.variances
        predictions[name] = theory.values / divisor, variances / divisor**2
    return predictions
