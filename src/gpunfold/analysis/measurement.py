"""The binned problem with its data: what the response stage makes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gpunfold.arrays import Array
from gpunfold.model.observation import Observation
from gpunfold.model.problem import Background, Problem, Systematic


@dataclass(frozen=True, eq=False)
class Measurement:
    problem: Problem
    observation: Observation
    # The expected truth of a toy, on all bins of the problem. No method sees it.
    generated: Array | None = None
    simulated_reco: Array | None = None
    # Remarks on a variation's inputs, for the nominal result to repeat.
    remarks: list[str] = field(default_factory=list)

    @property
    def data(self) -> Array:
        return np.asarray(self.observation.values[0])


def with_nuisances(
    measurement: Measurement,
    nominal: Measurement,
    backgrounds: bool,
    variations: dict[str, dict[str, Measurement]],
) -> Problem:
    """The measurement's problem, with these variations of the nominal one as nuisances."""

    def varied(other: Measurement | None) -> Problem | None:
        """Data that move up are, to the likelihood, a background that moves down."""
        if other is None:
            return None
        total = other.problem.background - (other.data - nominal.data)
        moved = Background(total, variances=np.zeros_like(total))
        return other.problem._with(_backgrounds={"background": moved})

    problem = measurement.problem
    return problem._with(
        _backgrounds={
            name: replace(entry, marginalise=backgrounds)
            for name, entry in problem._backgrounds.items()
        },
        _systematics={
            name: Systematic(up=varied(s.get("up")), down=varied(s.get("down")), marginalise=True)
            for name, s in variations.items()
        },
        _nominal=nominal.problem,
    )
