"""By default toys test the intervals with their systematics, and can fail on them."""

import numpy as np
import pytest
from detectors import falling, peak

from gpunfold import Background, LogGP, MaximumLikelihood, validate
from gpunfold.gp.wide import imitation

QUICK = LogGP(local_features=False, subdivide=2)


def statuses(checks):
    return {verdict.test: verdict.status for verdict in checks.verdicts}


@pytest.mark.slow
def test_refitting_once_for_each_truth_gives_the_intervals_of_refitting_each_toy():
    setup = falling()
    problem, data = setup.uncertain({"scale": 0.02, "widening": 0.1}), setup.expected().round()
    once, each, without = (
        validate(problem, data, method=QUICK, toys=20, systematics=choice)
        for choice in (None, True, False)
    )
    assert (once.systematics, without.systematics) == (True, False)
    for truth, figures in each.coverage.items():
        widths = once.coverage[truth]["interval_width"]
        np.testing.assert_allclose(widths, figures["interval_width"], rtol=0.1)
        np.testing.assert_allclose(once.coverage[truth]["bias"], figures["bias"], rtol=1e-6)
        assert np.mean(widths / without.coverage[truth]["interval_width"]) > 2


def test_toys_find_an_interpolation_that_cannot_hold():
    setup = peak(1e6)
    problem = setup.uncertain({"scale": 0.01}, marginalise=True, interpolation="histfactory")
    checks = validate(
        problem, setup.expected().round(), method=MaximumLikelihood(profile=True), toys=30
    )
    assert statuses(checks)["coverage: tilted"] == "fail"


@pytest.mark.slow
@pytest.mark.parametrize("prior_measures", [False, True])
def test_toys_find_a_background_that_the_prior_measures(prior_measures, monkeypatch):
    if prior_measures:
        monkeypatch.setattr(imitation, "_IMITATED_SIGMAS_OF_BACKGROUND", 1e-3)
    setup, background = falling(1e6), np.full(15, 3000.0)
    entry = Background(background, uncertainty=0.2, marginalise=True)
    problem, data = setup.problem(background={"b": entry}), (setup.expected() + background).round()
    checks = validate(problem, data, method=QUICK, toys=60)
    assert (statuses(checks)["coverage: imitating"] == "fail") == prior_measures
