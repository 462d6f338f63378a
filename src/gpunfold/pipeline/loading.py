"""Upstream artefacts, as the objects that stages work with."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from gpunfold.analysis.measurement import Measurement, with_nuisances
from gpunfold.analysis.stored_measurement import unpack_measurement
from gpunfold.analysis.stored_result import unpack_result
from gpunfold.formats.artefacts import load_arrays
from gpunfold.model.problem import Problem
from gpunfold.unfolding.result import Result


def load(path: str) -> dict[str, Any]:
    return load_arrays(Path(path))


def load_each(paths: Iterable[str]) -> Iterator[dict[str, Any]]:
    return map(load, paths)


def load_measurement(path: str) -> Measurement:
    return unpack_measurement(load(path))


def load_result(path: str) -> Result:
    return unpack_result(load(path))


def load_for_fit(inputs: Mapping[str, Any], backgrounds: str) -> tuple[Problem, Measurement]:
    """A measurement, and its problem with the marginalised variations as nuisances."""
    measurement = load_measurement(inputs["response"])
    same = inputs["nominal"] == inputs["response"]
    nominal = measurement if same else load_measurement(inputs["nominal"])
    variations = {
        name: {direction: load_measurement(path) for direction, path in paths.items()}
        for name, paths in inputs["nuisances"].items()
    }
    marginalised = backgrounds == "marginalise"
    return with_nuisances(measurement, nominal, marginalised, variations), measurement
