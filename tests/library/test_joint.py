import numpy as np
import pytest
from problems import simple_case, simulated_problem, smearing
from test_ensembles import CASE, DATA, ML, drawn, ensemble, with_source

import gpunfold
from gpunfold import InputError, Joint, LogGP, Problem, Systematic, unfold


def test_ratio_sum_and_asymmetry_have_their_closed_forms():
    def measured(events, own):
        sources = {"lumi": Systematic(normalisation=0.1), own: Systematic(normalisation=0.02)}
        return unfold(Problem([[1.0]], [0, 1], systematics=sources), [events], method=ML)

    joint = Joint({"a": measured(900, "x"), "b": measured(400, "y")})
    ratio, total, asymmetry = joint.ratio("a", "b"), joint.sum("a", "b"), joint.asymmetry("a", "b")
    relative = np.sqrt(1 / 900 + 1 / 400 + 2 * 0.02**2)
    assert (ratio.values[0], ratio.errors[0]) == pytest.approx((2.25, 2.25 * relative))
    assert total.errors[0] ** 2 == pytest.approx(1300 + 130**2 + 18**2 + 8**2)
    assert (asymmetry.values[0], asymmetry.errors[0]) == pytest.approx(
        (5 / 13, 2 * 900 * 400 / 1300**2 * relative)
    )
    assert joint.covariance[0, 1] == pytest.approx(90 * 40)
    assert joint.ratio("a", "a").errors[0] == 0


@pytest.mark.parametrize("marginalise", [False, True])
def test_universes_of_one_name_are_correlated_one_by_one(marginalise):
    pairs, method = drawn(25, size=0.003), gpunfold.MaximumLikelihood(profile="marginalised")
    other = DATA * np.linspace(2, 1, 6)
    results = {
        "a": unfold(with_source(ensemble(pairs)), DATA, method=method),
        "b": unfold(
            with_source(ensemble(pairs, marginalise=marginalise)), other.round(), method=method
        ),
    }
    ratio = Joint(results).ratio("a", "b")
    ratios = [
        np.linalg.solve(r, DATA - b) / np.linalg.solve(r, other.round() - b) for r, b in pairs
    ]
    expected = np.sqrt(np.mean((ratios - ratio.values) ** 2, axis=0))
    np.testing.assert_allclose(ratio.uncertainties["flux"], expected, rtol=0.05)
    results["b"] = unfold(with_source(ensemble(pairs[:9])), other.round(), method=method)
    with pytest.raises(InputError, match="'flux' has 25 universes or rows in a, but has 9"):
        Joint(results)


def test_two_blocks_of_one_covariance_are_correlated_by_the_block_between_them():
    root = np.random.default_rng(0).normal(0, 20, (12, 12))
    results = {
        name: unfold(
            with_source(Systematic(covariance=root @ root.T, block=block)), data, method=ML
        )
        for name, block, data in (("a", (0, 6), DATA), ("b", (6, 12), 2 * DATA))
    }
    inverse = np.linalg.inv(CASE.response)
    np.testing.assert_allclose(
        Joint(results).covariance[:6, 6:], inverse @ root[:6] @ root[6:].T @ inverse.T, rtol=1e-6
    )


@pytest.mark.parametrize("method", [gpunfold.LogGP(), ML])
def test_shared_events_give_the_correlation_that_toys_have(method):
    case, rng = simple_case(bins=4, reco_bins=6), np.random.default_rng(1)
    expected = case.response @ case.truth
    shares = smearing(case.reco_edges, case.reco_edges, 0.1, 1.0).T * expected[:, None]
    cells = rng.poisson(0.8 * shares, (600, 6, 6))
    first = cells.sum(axis=2) + rng.poisson(expected - 0.8 * shares.sum(axis=1), (600, 6))
    second = cells.sum(axis=1)
    other = Problem(
        0.8 * (shares / expected[:, None]).T @ case.response, case.edges, case.reference
    )
    toys = [
        gpunfold.unfold_many(p, d, method=method).values
        for p, d in ((case.problem, first), (other, second))
    ]
    found = []
    for toy in range(8):
        results = {
            "a": unfold(case.problem, first[toy], method=method),
            "b": unfold(other, second[toy], method=method),
        }
        joints = Joint(results, shared_events={("b", "a"): cells[toy].T}), Joint(results)
        found.append([joint.ratio("a", "b").uncertainties["data_statistics"] for joint in joints])
    shared, independent = np.mean(found, axis=0)
    np.testing.assert_allclose(shared, (toys[0] / toys[1]).std(axis=0), rtol=0.13)
    assert (independent > 1.25 * shared).all()


def test_the_same_data_or_replicas_cancel():
    plain = Problem(CASE.response, CASE.edges)
    results = {"a": unfold(plain, DATA, method=ML), "b": unfold(plain, DATA, method=ML).density()}
    np.testing.assert_allclose(Joint(results).ratio("a", "b").errors, 0, atol=1e-7)
    replicas = np.random.default_rng(2).poisson(DATA, (30, 6))
    results = {
        n: unfold(plain, k * DATA, method=ML, replicas=k * replicas)
        for n, k in (("a", 1), ("b", 2))
    }
    np.testing.assert_allclose(Joint(results).ratio("a", "b").errors, 0, atol=1e-7)


def test_a_projection_sums_the_other_axis():
    edges = [[0, 1, 3], [[0, 1, 2, 4], [0, 2, 4]]]
    result = unfold(Problem(np.eye(5), edges), [10, 20, 30, 40, 50], method=ML)
    np.testing.assert_allclose(result.projected(0).errors ** 2, [60, 90])
    np.testing.assert_allclose(result.density().projected(1).values, [35, 40])
    with pytest.raises(InputError, match="axis cannot be 2"):
        result.projected(2)
    with pytest.raises(InputError, match="different bins"):
        Joint({"a": result, "b": result.projected(0)}).ratio("a", "b")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["maximum_likelihood", "log_gp"])
def test_one_simulation_used_twice_is_correlated_with_itself(method):
    """Against the scatter of a sum and a ratio over simulations, at fixed data."""
    case, rng = simple_case(events=1e5, sigma=0.03), np.random.default_rng(0)
    options = {"method": LogGP(subdivide=1) if method == "log_gp" else method}
    data = [rng.poisson(share * case.response @ case.truth) for share in (1, 0.6)]
    singles, sums, ratios = [], [], []
    for _ in range(40):
        problem = simulated_problem(case, 1, rng)
        joint = Joint(
            {key: unfold(problem, n, **options) for key, n in zip("ab", data, strict=True)}
        )
        singles.append(joint.sum("a"))
        sums.append(joint.sum("a", "b"))
        ratios.append(joint.ratio("a", "b"))

    def stated(spectra):
        return np.mean([each.uncertainties["mc_statistics"] for each in spectra], axis=0)

    def over_scatter(spectra):
        return np.mean(stated(spectra) / np.std([each.values for each in spectra], axis=0))

    # Taken as independent, the sum's error would be 0.73 of this.
    assert over_scatter(sums) == pytest.approx(over_scatter(singles), rel=0.08)
    assert np.mean(stated(ratios) / ratios[0].values / (stated(sums) / sums[0].values)) < 0.4

    other = unfold(simulated_problem(case, 1, rng), data[1], **options)
    apart = Joint({"a": unfold(problem, data[0], **options), "b": other})
    assert not apart.covariance[apart.rows["a"], apart.rows["b"]].any()


def test_parts_of_one_fit_keep_all_their_correlations():
    case = simple_case()
    result = unfold(simulated_problem(case, 2, np.random.default_rng(1)), case.data)
    low, middle, high = case.edges[[0, 3, -1]]
    parts = Joint({"a": result.merged([low, middle]), "b": result.merged([middle, high])})
    np.testing.assert_allclose(parts.covariance, result.merged([low, middle, high]).covariance)
    twice = Joint({"a": result.density(), "b": result.density()})
    assert (twice.difference("a", "b").errors < 1e-6 * result.density().errors).all()


@pytest.mark.parametrize("operation", ["ratio", "asymmetry"])
@pytest.mark.parametrize("units", [lambda result: result, lambda result: result.density()])
def test_a_ratio_on_wider_bins_is_that_of_its_summed_operands(operation, units):
    lumi = {"lumi": Systematic(normalisation=0.1)}
    problem = Problem(0.5 * np.eye(6), [[0, 1.5, 3], [0, 0.5, 1.1, 2]], systematics=lumi)
    data = np.random.default_rng(0).integers(200, 2000, (2, 6))
    results = {key: units(unfold(problem, n, method=ML)) for key, n in zip("ab", data, strict=True)}
    whole = getattr(Joint(results), operation)("a", "b")
    for widened in (lambda s: s.projected(1), lambda s: s.merged([[0, 3], [0, 1.1, 2]])):
        operands = Joint({key: widened(result) for key, result in results.items()})
        right = getattr(operands, operation)("a", "b")
        np.testing.assert_allclose(widened(whole).values, right.values)
        np.testing.assert_allclose(widened(whole).covariance, right.covariance, atol=1e-12)
    with pytest.raises(InputError, match="cannot be added up"):
        Joint({"r": whole}).sum("r").projected(0)
