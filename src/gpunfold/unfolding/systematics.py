"""Systematic uncertainties that stay outside the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpunfold import source_names
from gpunfold.arrays import Array, outer
from gpunfold.unfolding.result import Pull, Result


@dataclass(frozen=True, eq=False)
class Effect:
    """A source's covariance is shift shiftᵀ + common commonᵀ.

    `common` is the part by which up and down move the result the same way. Without it, two
    variations on one side would cancel.
    """

    shift: Array
    common: Array
    marginalised: bool = False


def normalisation_effect(values: Array, size: float, marginalised: bool) -> Effect:
    """The data cannot constrain a scale of the response, so both treatments give this."""
    return Effect(-size * values, np.zeros_like(values), marginalised)


def variation_effect(values: Array, up: Array | None, down: Array | None) -> Effect:
    """From the results with varied inputs. A one-sided variation is mirrored."""
    if up is not None and down is not None:
        return Effect((up - down) / 2, (up + down) / 2 - values)
    if up is not None:
        return Effect(up - values, np.zeros_like(values))
    assert down is not None
    return Effect(values - down, np.zeros_like(values))


def with_effects(result: Result, effects: Mapping[str, Effect], warnings: Sequence[str]) -> Result:
    last = [s for s in result.sources if s in (source_names.REGULARISATION, source_names.MARGIN)]
    common = {name: outer(e.common, e.common) for name, e in effects.items() if e.common.any()}
    unconstrained = {name: Pull(0.0, 1.0) for name, e in effects.items() if e.marginalised}
    return replace(
        result,
        sources=(*(s for s in result.sources if s not in last), *effects, *last),
        shifts=result.shifts | {name: effect.shift for name, effect in effects.items()},
        nuisances=result.nuisances | unconstrained,
        warnings=(*result.warnings, *warnings),
        _matrices=result._matrices | common,
    )


def failed_variation(name: str, direction: str) -> str:
    return f"The fit with {name} {direction} did not converge, so that uncertainty is unreliable."
