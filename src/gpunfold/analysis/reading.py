"""The response stage's settings, turned into a measurement."""

from collections.abc import Mapping
from typing import Any

from gpunfold.analysis.from_inputs import read_measurement
from gpunfold.analysis.measurement import Measurement
from gpunfold.config.binning import Binnings, Flow
from gpunfold.config.inputs import Inputs


def measurement_from_settings(settings: Mapping[str, Any]) -> Measurement:
    return read_measurement(
        Inputs.model_validate(settings["inputs"]),
        Binnings.model_validate(settings["binning"]),
        Flow.model_validate(settings["flow"]),
        Inputs.model_validate(settings["nominal"]) if "nominal" in settings else None,
    )
