"""Fitting a stored measurement, and adding the systematics that stay outside the fit."""

from collections.abc import Mapping
from typing import Any

from gpunfold.analysis.measurement import Measurement
from gpunfold.errors import InputError
from gpunfold.methods.registry import method_from_settings
from gpunfold.model.problem import Problem
from gpunfold.unfolding import systematics
from gpunfold.unfolding.intervals import ONE_SIGMA
from gpunfold.unfolding.result import Result
from gpunfold.unfolding.unfolder import Unfolder


def level_of(settings: Mapping[str, Any]) -> float:
    return float(settings.get("level") or ONE_SIGMA)


def fit(problem: Problem, measurement: Measurement, settings: Mapping[str, Any]) -> Result:
    observation = measurement.observation
    unfolder = Unfolder(problem, method_from_settings(settings["method"]), observation.covariance)
    return unfolder.result(observation, level_of(settings))


def combine(
    nominal: Result,
    normalisations: Mapping[str, Mapping[str, Any]],
    refits: Mapping[str, Mapping[str, Result]],
) -> Result:
    """`refits` has, for each systematic, the result in each of its directions."""
    effects, warnings = {}, []
    for name, entry in normalisations.items():
        effects[name] = systematics.normalisation_effect(
            nominal.values, entry["size"], entry["marginalise"]
        )
    for name, results in refits.items():
        for direction, result in results.items():
            if not result._bins.matches(nominal._bins):
                raise InputError(
                    f"{name} {direction} has other truth bins than the nominal inputs."
                )
            if not result.converged:
                warnings.append(systematics.failed_variation(name, direction))
        values = {direction: result.values for direction, result in results.items()}
        effects[name] = systematics.variation_effect(
            nominal.values, values.get("up"), values.get("down")
        )
    return systematics.with_effects(nominal, effects, warnings)
