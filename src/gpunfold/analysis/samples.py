"""The truths that toys are drawn from, and the closure sample."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold.analysis.measurement import Measurement
from gpunfold.analysis.placing import Side
from gpunfold.arrays import Array
from gpunfold.config.outputs import GENERATED, Validation
from gpunfold.config.sources import HistogramSource
from gpunfold.errors import InputError, located
from gpunfold.model.observation import observe
from gpunfold.model.problem import Problem
from gpunfold.validation.truths import alternative_truths


def collect_samples(measurement: Measurement, settings: Validation) -> dict[str, Any]:
    notes: list[str] = []
    own, closure = read_samples(measurement.problem, settings, notes)
    built_in, reference = alternative_truths(measurement.problem, measurement.observation)
    generated = {} if measurement.generated is None else {GENERATED: measurement.generated}
    truths = generated | built_in | own
    return {"truths": truths, "reference": reference, "closure": closure, "notes": notes}


def read_samples(
    problem: Problem, settings: Validation, notes: list[str]
) -> tuple[dict[str, Array], Mapping[str, Any] | None]:
    """The user's truths and closure sample."""
    truth = Side.like("truth", problem._truth)

    def read_truth(key: str, source: HistogramSource) -> Array:
        values = truth.read(key, source, notes).values[truth.lookup.locate(problem._truth.low)]
        if (values < 0).any() or not values[~problem._truth.outside].any():
            raise InputError(
                f"{key} ({source.label}) must have events in range, and none negative."
            )
        return problem._with_flow_content(values)

    truths = {n: read_truth(f"validation.truths.{n}", s) for n, s in settings.truths.items()}
    closure: Mapping[str, Any] | None = None
    if settings.closure is not None:
        key, bins = "validation.closure.reco", problem._reco_bins()
        reco = Side.like("reco", bins)
        histogram = reco.read(key, settings.closure.reco, notes).select(
            reco.lookup.locate(bins.low)
        )
        with located(f"{key} ({settings.closure.reco.label})"):
            observation = observe(problem, replace(histogram, bins=None))
        closure = {
            "truth": read_truth("validation.closure.truth", settings.closure.truth),
            "data": np.asarray(observation.values[0]),
            "covariance": observation.covariance,
        }
    return truths, closure
