"""A kind of source that the package has never seen works through its two methods alone."""

from dataclasses import dataclass

import numpy as np
import pytest
from problems import simple_case

import gpunfold
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.model.assembly.observing import observe_many
from gpunfold.model.measurement import ParameterEffect, Side, SideToRefit, Source
from gpunfold.model.systematics.scaling import scaled
from gpunfold.model.systematics.varying import with_systematics


@dataclass(frozen=True, eq=False)
class EfficiencyTilt(Source):
    size: float

    def change(self, measurement):
        return self.size * np.linspace(-1, 1, measurement.n_reco)

    def effects(self, onto):
        yield ParameterEffect(None, self.change(onto), -self.change(onto), relative=True)

    def sides_to_refit(self, measurement, fitted, has_prior):
        side = None if fitted else Side(scaled(measurement, {None: 1 + self.change(measurement)}))
        return {"up": SideToRefit(side)}


@pytest.mark.parametrize("marginalise", [False, True])
def test_it_gives_what_the_same_change_gives_as_a_variation(marginalise):
    case, tilt = simple_case(), EfficiencyTilt(0.02, marginalise=marginalise)
    nominal = case.problem.internal
    tilted = (1 + tilt.change(nominal))[:, None] * case.response
    variation = gpunfold.Systematic(
        up=gpunfold.Problem(tilted, case.edges, case.reference), marginalise=marginalise
    )
    known = gpunfold.Problem(
        case.response, case.edges, case.reference, systematics={"tilt": variation}
    )
    expected = gpunfold.unfold(known, case.data)

    procedure = Procedure(with_systematics(nominal, {"tilt": tilt}), gpunfold.LogGP(), None)
    observation = observe_many(nominal, case.data[None], None)
    result = procedure.result(observation, expected.level)
    assert ("tilt" in result.nuisances) == marginalise
    assert np.abs((result.values - expected.values) / expected.errors).max() < 0.02
    np.testing.assert_allclose(result.shifts["tilt"], expected.shifts["tilt"], rtol=0.02, atol=0.1)
    as_toy = procedure.batch(observation, expected.level)
    np.testing.assert_allclose(as_toy.errors[0], expected.errors, rtol=0.02)
