import numpy as np
import pytest
from problems import histogram, simple_case, smearing

import gpunfold
from gpunfold import Background, InputError, Problem, Systematic, unfold

ML = gpunfold.MaximumLikelihood(likelihood="gaussian")
CASE = simple_case(bins=6, reco_bins=6)
BACKGROUND = np.linspace(300, 100, 6)
DATA = CASE.data + BACKGROUND


def drawn(count, offset=0.0, size=0.02, seed=0):
    """Each universe's response and background."""
    rng, found = np.random.default_rng(seed), []
    for a, b, c in rng.normal(offset, size, (count, 3)):
        response = smearing(CASE.edges + a / 10, CASE.reco_edges, 0.07) * (1 + b * CASE.x)
        found.append((response, BACKGROUND * (1 + 3 * c + a)))
    return found


def with_source(source, name="flux"):
    return Problem(
        CASE.response, CASE.edges, CASE.reference, BACKGROUND, systematics={name: source}
    )


def ensemble(pairs, **options):
    return Systematic(
        universes=(Problem(r, CASE.edges, CASE.reference, b) for r, b in pairs), **options
    )


@pytest.mark.parametrize("centre", ["nominal", "mean"])
def test_refitted_universes_are_one_source_with_their_mean_square(centre):
    pairs = drawn(40, offset=0.03)
    problem = with_source(ensemble(pairs, centre=centre))
    result = unfold(problem, DATA, method=ML)
    inverted = np.array([np.linalg.solve(response, DATA - b) for response, b in pairs])
    changes = inverted - (inverted.mean(axis=0) if centre == "mean" else result.values)
    np.testing.assert_allclose(result.covariances["flux"], changes.T @ changes / 40, rtol=1e-7)
    np.testing.assert_allclose(
        gpunfold.unfold_many(problem, [DATA], method=ML).errors[0], result.errors
    )


@pytest.mark.parametrize("centre", ["nominal", "mean"])
@pytest.mark.parametrize("count", [3, 150])
def test_the_modes_have_the_universes_covariance_for_another_truth(centre, count):
    pairs, truth = drawn(count, offset=0.03), CASE.truth * np.array([1, 2, 0.5, 1, 3, 1])
    modes = with_source(ensemble(pairs, centre=centre)).internal.systematics["flux"].modes
    changes = np.array([(r - CASE.response) @ truth + b - BACKGROUND for r, b in pairs])
    changes = (changes - (centre == "mean") * changes.mean(axis=0)) / np.sqrt(count)
    found = modes.response @ truth + modes.backgrounds["background"]
    np.testing.assert_allclose(modes.weights.T @ found, changes, atol=1e-3 * changes.std())


@pytest.mark.parametrize(
    "method",
    [gpunfold.LogGP(), gpunfold.LinearGP(), gpunfold.MaximumLikelihood(profile="marginalised")],
)
def test_marginalised_universes_agree_with_refitted_ones_where_the_data_cannot_constrain_them(
    method,
):
    refitted, marginalised = (
        unfold(with_source(ensemble(drawn(30, size=0.008), marginalise=flag)), DATA, method=method)
        for flag in (False, True)
    )
    np.testing.assert_allclose(
        marginalised.uncertainties["flux"], refitted.uncertainties["flux"], rtol=0.12
    )
    assert "flux" in marginalised.nuisances.keys() - refitted.nuisances.keys()


def simulated(weights, **options):
    generated = CASE.reference * weights
    return gpunfold.problem_from_simulation(
        histogram(CASE.response * generated, CASE.reco_edges, CASE.edges),
        histogram(generated, CASE.edges),
        truth_axis="y",
        **options,
    )


@pytest.mark.parametrize("method", [ML, gpunfold.LogGP()])
def test_the_two_flux_conventions(method):
    fluxes = 1 + np.random.default_rng(1).normal(0, 0.05, (12, 2)) @ [np.ones(6), CASE.x]
    ratios, data = fluxes @ [0.4, 0.3, 0.1, 0.1, 0.05, 0.05], CASE.response @ CASE.truth * 100

    def relative(**options):
        source = Systematic(universes=[simulated(flux) for flux in fluxes], **options)
        result = unfold(simulated(1, systematics={"flux": source}), data, method=method)
        return result.uncertainties["flux"] / result.values

    def spread(factors):
        return np.sqrt(np.mean((1 / factors - 1) ** 2, axis=0))

    np.testing.assert_allclose(relative(), 0, atol=1e-3)
    np.testing.assert_allclose(relative(flux="reference"), spread(fluxes), rtol=0.02)
    np.testing.assert_allclose(relative(flux="real", flux_ratios=ratios), spread(ratios), rtol=0.02)


def test_bootstrap_replicas_replace_the_datas_statistics():
    replicas = np.random.default_rng(2).poisson(DATA / 2, (400, 6)) * 2
    result = unfold(with_source(Systematic(normalisation=0.01)), DATA, method=ML, replicas=replicas)
    inverse = np.linalg.inv(CASE.response)
    np.testing.assert_allclose(
        result.sampling_covariance, inverse @ np.cov(replicas.T, bias=True) @ inverse.T
    )
    assert result.sources == ("data_statistics", "mc_statistics", "background", "flux")


@pytest.mark.parametrize("marginalise", [False, True])
@pytest.mark.parametrize("relative", [False, True])
def test_a_block_of_a_covariance_is_its_own_source(marginalise, relative):
    root = np.random.default_rng(3).normal(0, 0.01 if relative else 20, (10, 4))
    source = Systematic(
        covariance=root @ root.T, block=(3, 9), relative=relative, marginalise=marginalise
    )
    method = gpunfold.MaximumLikelihood(profile="marginalised")
    result = unfold(with_source(source), DATA, method=method)
    shifts = np.linalg.solve(CASE.response, root[3:9] * (DATA[:, None] if relative else 1))
    np.testing.assert_allclose(result.covariances["flux"], shifts @ shifts.T, rtol=1e-5)


def test_toys_fluctuate_the_universes():
    problem = with_source(ensemble(drawn(50, size=0.05)))
    checks = gpunfold.validate(problem, DATA, method=ML, toys=300, systematics=True)
    study, result = checks.coverage["reweighted"], unfold(problem, DATA, method=ML)
    assert (result.uncertainties["flux"] / result.errors).max() > 0.8
    np.testing.assert_allclose(study["interval_width"] / 2, result.errors, rtol=0.12)
    np.testing.assert_allclose(study["pull_width"], 1, atol=0.13)


def test_groups_add_their_sources_in_quadrature():
    sources = {n: Systematic(normalisation=s, group="scale") for n, s in (("a", 0.03), ("b", 0.04))}
    background = {"top": Background(BACKGROUND, uncertainty=0.1, group="backgrounds")}
    result = unfold(Problem(CASE.response, CASE.edges, None, background, systematics=sources), DATA)
    assert result.groups["scale"] == ("a", "b")
    np.testing.assert_allclose(result.density().impacts["scale"], 0.05 * result.density().values)
    np.testing.assert_allclose(result.impacts["backgrounds"], result.uncertainties["top"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"universes": []}, "needs a universe"),
        ({"universes": [CASE.problem], "centre": "mean"}, "two universes"),
        ({"universes": [CASE.problem], "flux": "real"}, "go together"),
        (
            {"universes": [CASE.problem], "flux": "real", "flux_ratios": [1, 1]},
            "1 universes, but 2",
        ),
        ({"universes": [CASE.problem], "flux": "reference"}, "needs a simulation"),
        ({"universes": [CASE.problem], "smooth": True}, "smooth does not apply"),
        ({"universes": [CASE.response]}, "universe 0: It must be a gpunfold.Problem"),
        ({"covariance": np.eye(7)}, "7 rows, but there are 6"),
        ({"covariance": np.eye(7), "block": (2, 8)}, "does not fit"),
        ({"covariance": np.ones((6, 6)) - 0.5 * np.eye(6)}, "negative variance or eigenvalue"),
        ({"normalisation": 0.1, "group": "total"}, "already a column"),
    ],
)
def test_malformed_sources_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        with_source(Systematic(**options))


def test_channels_without_replicas_keep_their_own_statistics():
    one = Problem([[1.0]], [0, 1])
    problem, data = gpunfold.problem_from_channels({"a": one, "b": one}), {"a": [900], "b": [900]}
    replicas = {"a": [[840], [960]], "b": [[900], [900]]}
    result = unfold(problem, data, method=ML, replicas=replicas)
    assert result.errors[0] == pytest.approx(np.sqrt(60**2 + 900) / 2, rel=1e-3)


def test_a_prediction_is_tested_with_the_replicas_scatter():
    rng, problem = np.random.default_rng(5), Problem(CASE.response, CASE.edges)
    expected, tests = CASE.response @ CASE.truth, []
    for _ in range(60):
        clusters = rng.poisson(expected / 4)
        replicas = 4 * rng.poisson(clusters, (100, 6))
        tests.append(unfold(problem, 4 * clusters, method=ML, replicas=replicas).test(CASE.truth))
    assert np.mean([test.chi2 / test.ndf for test in tests]) == pytest.approx(1, abs=0.25)
