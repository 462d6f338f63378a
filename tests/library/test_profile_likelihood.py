import analyses
import numpy as np
import pyhf
import pytest
from iminuit import Minuit

import gpunfold
from gpunfold.system.system import full_system

PROFILE = gpunfold.MaximumLikelihood(profile=True)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pyhf")


def fitted_by_pyhf(events, data):
    settings = {"normsys": {"interpcode": "code4"}, "histosys": {"interpcode": "code4p"}}
    model = pyhf.Model(
        analyses.pyhf_specification(events), poi_name=None, modifier_settings=settings
    )
    observed = [
        *np.concatenate([data[name] for name in model.config.channels]),
        *model.config.auxdata,
    ]
    minuit = Minuit(
        lambda point: -2 * model.logpdf(point, observed)[0],
        model.config.suggested_init(),
        name=model.config.par_names,
    )
    minuit.tol, minuit.strategy, minuit.errors = 1e-3, 2, 0.05
    assert minuit.migrad().hesse().valid
    return minuit


@pytest.mark.parametrize(
    ("events", "moved"),
    [(1500, {}), (30_000, {"scale": 1.6, "qcd": -1}), (300_000, {"slope": -1.5, "electron": 0.4})],
)
def test_it_is_pyhfs_fit(events, moved):
    data = analyses.drawn(np.random.default_rng(events), events, **moved)
    result = gpunfold.unfold(analyses.problem(events, "histfactory", False), data, method=PROFILE)
    minuit, names, sizes = (
        fitted_by_pyhf(events, data),
        [f"mu{j}" for j in range(5)],
        analyses.truth(events),
    )
    assert result.converged
    found = {n: (p.pull, p.constraint) for n, p in result.nuisances.items()}
    found |= {"top": (result.rates["top"].value, result.rates["top"].error)}
    found |= dict(
        zip(names, zip(result.values / sizes, result.errors / sizes, strict=True), strict=True)
    )
    assert found.keys() == set(minuit.parameters)
    for name, (value, error) in found.items():
        assert abs(value - minuit.values[name]) < 0.02 * minuit.errors[name], name
        assert error == pytest.approx(minuit.errors[name], rel=0.02), name
    for name, shift in result.shifts.items():
        covariances = sizes * [minuit.covariance[mu, name] for mu in names]
        np.testing.assert_allclose(shift / result.errors, covariances / result.errors, atol=0.02)


def test_the_derivatives_of_the_expectation_are_its_differences():
    morphing = full_system(analyses.problem(5000, "histfactory").internal, None).nuisances
    rng = np.random.default_rng(0)
    start = np.concatenate([analyses.truth(5000), rng.normal(0, 1.2, len(morphing))])
    weights, steps = rng.normal(size=18), 1e-5 * np.diag(np.maximum(np.abs(start), 1))

    def at(point):
        own = morphing.folded(point[None, :5]).at(point[None, 5:])
        return own.expected[0], np.hstack([morphing.response(point[None, 5:])[0], own.slopes[0]])

    pairs = [
        [(u - d) / (2 * s.max()) for u, d in zip(at(start + s), at(start - s), strict=True)]
        for s in steps
    ]
    np.testing.assert_allclose(at(start)[1].T, [slope for slope, _ in pairs], atol=1e-6)
    bends = [weights @ bend for _, bend in pairs]
    np.testing.assert_allclose(morphing.curvature(start[:5], start[5:], weights), bends, atol=1e-6)


def test_a_counting_experiment_with_a_control_region_has_its_closed_form():
    def top(events):
        return {"top": gpunfold.Background([events], uncertainty="free")}

    channels = {
        "s": gpunfold.Problem([[0.5]], [0, 1], None, top(0.01)),
        "c": gpunfold.control_region(top(0.04)),
    }
    result = gpunfold.unfold(
        gpunfold.problem_from_channels(channels),
        {"s": [90], "c": [120]},
        method=gpunfold.MaximumLikelihood(),
    )
    assert result.values[0] == pytest.approx((90 - 120 / 4) / 0.5)
    assert result.errors[0] == pytest.approx(np.sqrt(90 + 120 / 16) / 0.5)
    assert (result.rates["top"].value, result.rates["top"].error) == pytest.approx(
        (3000, 120**0.5 / 0.04)
    )


def test_without_the_option_a_marginalised_source_is_still_refitted():
    data = analyses.drawn(np.random.default_rng(1), 20_000)
    marked, unmarked = (
        gpunfold.unfold(
            analyses.problem(20_000, marginalise=flag), data, method=gpunfold.MaximumLikelihood()
        )
        for flag in (True, False)
    )
    np.testing.assert_allclose(marked.covariance, unmarked.covariance)
    assert list(marked.nuisances) == ["qcd"]


@pytest.mark.parametrize("events", [30, 100, 400])
def test_it_converges_with_empty_bins(events):
    rng, problem = np.random.default_rng(events), analyses.problem(events, "histfactory")
    toys = {
        name: rng.poisson(own, (40, len(own))) for name, own in analyses.expected(events).items()
    }
    batch = gpunfold.unfold_many(problem, toys, method=PROFILE)
    assert batch.converged.mean() >= 0.95
    assert np.mean(np.abs(batch.values - analyses.truth(events)) < batch.errors) > 0.6
