"""Bins wider than the resolution, whose response has the simulated shape within them."""

import numpy as np
import pandas as pd
import pytest
from detectors import falling
from problems import CHECKOUT, analytic, histogram, wide_case
from scipy.special import ndtr

import gpunfold
from gpunfold import InputError, Iterative, LogGP, MaximumLikelihood, Systematic, unfold
from gpunfold.histograms.binning import Binning
from gpunfold.inference.results.intervals import ONE_SIGMA
from gpunfold.subdivision.refinement import Subdivision
from gpunfold.subdivision.reweighting import continued
from gpunfold.validation.tally import Tally

CASES = ["peaks", "jets", "boson", "top"]
PLAIN = LogGP(subdivide=1)
WITHIN = "response_within_bins"
NODES = np.linspace(-2, 12, 1401)
X = (NODES[1:] + NODES[:-1]) / 2
EDGES, RECO = np.linspace(2, 10, 5), np.linspace(2, 10, 13)


def scores(case, method=None):
    batch = gpunfold.unfold_many(case.problem, case.toys, method=method)
    return Tally.of(batch, case.truth).scores(ONE_SIGMA)


def adding(edges):
    """[bin, node], with the flow bins."""
    return 1.0 * (np.searchsorted(edges, X) == np.arange(len(edges) + 1)[:, None])


def detector(sigma=0.5, scale=1.0, reco=RECO):
    return 0.8 * np.diff(ndtr((reco[:, None] - scale * X) / sigma), axis=0)


def spectrum(slope, events=1e7):
    return events * np.exp(-slope * X) / np.exp(-slope * X[X > 2]).sum() * (X > 0)


def simulation(edges=EDGES, slope=0.5, response=None, **options):
    """Integrated on a fine grid, with flow."""
    response = detector() if response is None else response
    cells = np.pad(response * spectrum(slope) @ adding(edges).T, [(1, 1), (0, 0)])
    return gpunfold.problem_from_simulation(
        analytic(cells, RECO, edges, flow=True),
        analytic(adding(edges) @ spectrum(slope), edges, flow=True),
        truth_axis="y",
        **options,
    )


TRUE = spectrum(0.7)
DATA, TRUTH = (detector() @ TRUE).round(), adding(EDGES)[1:-1] @ TRUE


def largest_pull(result, truth=TRUTH):
    return np.abs((result.values - truth) / result.errors).max()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("fine", "prototype", "factor"), [(False, "draft_inferred", 1.15), (True, "draft_fine", 1.1)]
)
def test_the_targets_on_wide_bins_are_met(name, fine, prototype, factor):
    table = pd.read_csv(CHECKOUT / "benchmarks/data/wide/scores.csv", index_col=["case", "method"])
    found = scores(wide_case(name, fine))
    assert found["error"] <= factor * table.error[name, prototype]
    assert found["coverage"] >= 0.65
    assert found["worst_coverage"] >= 0.55


@pytest.mark.parametrize("name", CASES)
def test_conservative_intervals_cover_in_every_wide_bin(name):
    case = wide_case(name)
    case.toys = case.toys[:100]
    assert scores(case, LogGP(intervals="conservative"))["worst_coverage"] >= 0.64


@pytest.mark.parametrize(("method", "fails"), [(MaximumLikelihood(), True), (LogGP(), False)])
def test_toys_see_the_bias_of_wide_bins(method, fails):
    case = wide_case("jets")
    checks = gpunfold.validate(case.problem, case.toys[0], method=method, toys=100)
    coverage = [v.status for v in checks.verdicts if v.test.startswith("coverage")]
    assert len(coverage) == 4
    assert ("fail" in coverage) == fails


@pytest.mark.parametrize("edges", [EDGES, np.linspace(0, 12, 25)], ids=["coarse", "fine"])
def test_the_shape_within_bins_and_in_the_feed_in_is_fitted(edges):
    problem = simulation(edges, truth_edges=EDGES)
    result = unfold(problem, DATA)
    assert largest_pull(unfold(problem, DATA, method=PLAIN)) > 10
    assert largest_pull(result) < 1
    assert (result.errors < 0.01 * TRUTH).all()
    assert result.covariance.shape == result.resolution.shape == (4, 4)
    np.testing.assert_allclose(sum(result.covariances.values()), result.covariance, rtol=1e-9)


def test_other_methods_give_the_same_with_a_finer_input():
    fine = simulation(np.linspace(0, 12, 25), truth_edges=EDGES)
    for method in (MaximumLikelihood(), Iterative(), PLAIN):
        both = [unfold(problem, DATA, method=method).values for problem in (fine, simulation())]
        np.testing.assert_allclose(*both, rtol=1e-6)


@pytest.mark.parametrize("parts", [2, 3, 8])
def test_sub_bins_add_up_to_every_cell_and_have_the_detectors_response(parts):
    coarse = simulation().internal
    fine = Subdivision(coarse, parts).refined(coarse)
    parents = 1.0 * (fine.refinement.parents == np.arange(len(coarse.truth))[:, None])
    np.testing.assert_allclose(parents @ fine.reference, coarse.generated)
    np.testing.assert_allclose(
        fine.response_matrix * fine.reference @ parents.T,
        coarse.response_matrix * coarse.generated,
        atol=1e-6,
    )
    inside = ~fine.truth.outside
    nodes = (fine.truth.low[inside] < X) & (fine.truth.high[inside] > X)
    exact = detector() * spectrum(0.5) @ nodes.T / (nodes @ spectrum(0.5))
    np.testing.assert_allclose(fine.response_matrix[:, inside], exact, atol=0.006)


@pytest.mark.parametrize("marginalise", [False, True])
def test_a_scale_variation_shifts_the_result_as_the_spectrum_says(marginalise):
    up = simulation(response=detector(scale=1.002))
    problem = simulation(systematics={"scale": Systematic(up=up, marginalise=marginalise)})
    result = unfold(problem, DATA)
    # The same data then come from a spectrum that is compressed by that factor.
    expected = -np.diff(np.exp(-0.7 * 1.002 * EDGES)) / -np.diff(np.exp(-0.7 * EDGES)) - 1
    np.testing.assert_allclose(result.shifts["scale"] / TRUTH, expected, rtol=0.1)


def test_a_generator_that_differs_only_within_bins_no_longer_matters():
    systematics = {"generator": Systematic(up=simulation(slope=0.7))}
    default, plain = (
        np.abs(unfold(simulation(systematics=systematics), DATA, method=m).shifts["generator"])
        for m in (LogGP(), PLAIN)
    )
    assert default.max() < 0.05 * plain.max()


def test_intervals_cover_with_a_finite_weighted_simulation():
    rng, covered = np.random.default_rng(0), []
    weights = np.exp(-0.3 * X)
    cells = np.vstack([detector(), 1 - detector().sum(axis=0)]) * spectrum(0.2, 3e5)
    for _ in range(40):
        events = rng.poisson(cells)
        sums, squares = (events * weights**n @ adding(EDGES).T for n in (1, 2))
        matched, spread = (np.pad(part[:-1], [(1, 1), (0, 0)]) for part in (sums, squares))
        problem = gpunfold.problem_from_simulation(
            histogram(matched, RECO, EDGES, variances=spread, flow=True),
            histogram(sums.sum(axis=0), EDGES, variances=squares.sum(axis=0), flow=True),
            truth_axis="y",
        )
        result = unfold(problem, rng.poisson(0.1 * DATA))
        covered.append((result.lower < 0.1 * TRUTH) & (result.upper > 0.1 * TRUTH))
    assert 0.62 < np.mean(covered) < 0.92


@pytest.mark.parametrize("axes", [2, 3])
def test_several_axes_are_subdivided_at_bounded_cost(axes):
    edges, reco = np.linspace(2, 8, 4), np.linspace(2, 8, 7)
    inside = adding(edges)[1:-1]

    def product(slope):
        along = spectrum(slope, 1) * inside.sum(axis=0)
        cells, generated = np.ones((1, 1)), np.full(1, 1e7)
        for _ in range(axes):
            cells = np.kron(cells, detector(reco=reco) * along @ inside.T)
            generated = np.kron(generated, inside @ along)
        return 1e7 * cells, generated

    (cells, generated), (signal, truth) = product(0.5), product(0.6)
    problem = gpunfold.problem_from_simulation(
        analytic(cells.reshape([6] * axes + [3] * axes), *[reco] * axes, *[edges] * axes),
        analytic(generated.reshape([3] * axes), *[edges] * axes),
        truth_axis="y",
    )
    result, plain = (unfold(problem, signal.sum(axis=1).round(), method=m) for m in (None, PLAIN))
    assert 3**axes < result.hyperparameters["fitted_bins"] <= 250
    assert largest_pull(result, truth) < 2
    assert largest_pull(plain, truth) > 5


def scrambled():
    return simulation(response=detector()[np.random.default_rng(0).permutation(12)])


def numbered():
    cells = detector() * spectrum(0.5) @ adding(EDGES)[1:-1].T
    return gpunfold.problem_from_simulation(
        analytic(cells, np.arange(13), np.arange(5)),
        analytic(adding(EDGES)[1:-1] @ spectrum(0.5), np.arange(5)),
        truth_axis="y",
    )


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (scrambled, "no smooth detector"),
        (numbered, "discrete"),
        (lambda: simulation(EDGES[::2]), "too few bins"),
    ],
)
def test_a_response_that_cannot_be_inferred_says_so_and_estimates_the_bias(make, reason):
    problem = make()
    tilt = np.geomspace(1, 0.5, len(problem.reference))
    data = problem.fold(problem.reference * tilt).round()
    result, plain = (unfold(problem, data, method=method) for method in (None, PLAIN))
    assert any("cannot be inferred" in text and reason in text for text in result.warnings)
    assert result.uncertainties[WITHIN].max() > result.uncertainties["data_statistics"].max()
    assert WITHIN not in plain.uncertainties
    assert not any("inferred" in text for text in plain.warnings)


@pytest.mark.parametrize("edges", [np.arange(1.5, 9), np.arange(2, 10), [0, 1, 2, 3, 4, 6, 10]])
def test_a_multiplicity_is_not_taken_for_a_continuous_variable(edges):
    numbers, edges = np.arange(np.ceil(edges[0]), edges[-1]), np.array(edges, float)
    response = np.diff(ndtr((np.ceil(edges)[:, None] - 0.5 - numbers) / 0.5), axis=0)
    summing = 1.0 * (np.digitize(numbers, edges)[:, None] == np.arange(1, len(edges)))
    simulated, true = 1e7 * np.exp(-numbers), 1e7 * np.exp(-0.9 * numbers)
    problem = gpunfold.problem_from_simulation(
        analytic(response * simulated @ summing, edges, edges),
        analytic(simulated @ summing, edges),
        truth_axis="y",
    )
    result = unfold(problem, (response @ true).round())
    assert largest_pull(result, true @ summing) < (1.3 if np.ptp(np.diff(edges)) == 0 else 2.5)
    assert any("discrete" in text for text in result.warnings)


def test_a_fine_input_that_shows_whole_numbers_has_no_error_within_bins():
    fine, edges = np.arange(0, 6.1, 0.25), np.arange(7)
    generated = 1e6 * np.exp(-fine[:-1]) * (fine[:-1] % 1 == 0)
    cells = np.diff(ndtr((edges[:, None] - 0.5 - fine[:-1]) / 0.5), axis=0) * generated
    problem = gpunfold.problem_from_simulation(
        analytic(cells, edges, fine), analytic(generated, fine), truth_axis="y", truth_edges=edges
    )
    result = unfold(problem, (cells @ np.exp(0.2 * fine[:-1])).round())
    assert not result.uncertainties[WITHIN].any()
    assert not any("inferred" in text for text in result.warnings)


def test_feed_in_that_is_simulated_far_too_small_is_a_step_at_the_end_of_the_range():
    edges, reco = np.linspace(2, 10, 9), np.linspace(2, 10, 33)
    response, true = detector(0.35, reco=reco), spectrum(0.3, 3e5) * (1 + 3 * (X < 2))
    cells = np.pad(response * spectrum(0.35) @ adding(edges).T, [(1, 1), (0, 0)])
    problem = gpunfold.problem_from_simulation(
        analytic(cells, reco, edges, flow=True),
        analytic(adding(edges) @ spectrum(0.35), edges, flow=True),
        truth_axis="y",
    )
    result = unfold(problem, (response @ true).round())
    assert [(feature.kind, feature.low) for feature in result.features] == [("step", (2,))]
    assert largest_pull(result, adding(edges)[1:-1] @ true) < 1.5


def test_a_narrow_resonance_in_a_coarse_migration_warns():
    peaked = spectrum(0.2) * (1 + 6 * np.exp(-0.5 * ((X - 6.3) / 0.1) ** 2))
    edges = np.linspace(2, 10, 9)
    inside = adding(edges)[1:-1]
    problem = gpunfold.problem_from_simulation(
        analytic(detector() * peaked @ inside.T, RECO, edges),
        analytic(inside @ peaked, edges),
        truth_axis="y",
    )
    warnings = unfold(problem, problem.fold(problem.reference).round()).warnings
    assert any("abruptly in or beside [6, 7)" in text for text in warnings)
    assert not any("abruptly" in text for text in unfold(simulation(), DATA).warnings)


def test_negative_weights_in_sparse_feed_in_give_a_result():
    rng, fine = np.random.default_rng(0), np.linspace(0, 12, 49)
    cells = np.vstack([detector(), 1 - detector().sum(axis=0)]) * spectrum(0.5, 3e3)
    for _ in range(8):
        plus, minus = (rng.poisson(share * cells @ adding(fine)[1:-1].T) for share in (0.7, 0.3))
        problem = gpunfold.problem_from_simulation(
            histogram((plus - minus)[:-1], RECO, fine, variances=(plus + minus)[:-1]),
            histogram((plus - minus).sum(axis=0), fine, variances=(plus + minus).sum(axis=0)),
            truth_axis="y",
            truth_edges=EDGES,
        )
        assert largest_pull(unfold(problem, (0.01 * DATA).round()), 0.01 * TRUTH) < 4


def test_edges_to_report_must_be_among_the_inputs():
    with pytest.raises(InputError, match="straddles"):
        simulation(truth_edges=[2, 5, 10])


@pytest.mark.parametrize("parts", [0, 2.5, "fine", 25])
def test_a_bad_number_of_parts_is_refused(parts):
    with pytest.raises(InputError, match="subdivide"):
        LogGP(subdivide=parts)


def test_a_reweighting_goes_on_straight_into_the_feed_in():
    edges = np.arange(9.0)
    bins = Binning(edges[:-1, None], edges[1:, None], np.isin(np.arange(8), [0, 1, 7]))
    shape, factor = np.exp(-edges[1:]), np.exp(0.2 * edges[1:])
    found = continued(bins, shape, shape * np.where(bins.outside, 1, factor))
    np.testing.assert_allclose(found, shape * factor)


def test_weights_that_cancel_in_a_column_leave_the_errors_as_they_were():
    setup = falling(1e6)
    cells = setup.summed(setup.fine_edges) * setup.simulated
    migration, generated = setup.detector() @ cells.T, cells.sum(axis=1)
    errors = []
    for last in ([0, 0, 0], [-0.1, -0.2, 0.3]):  # the second sums to rounding, and not to zero
        migration[:, -1], migration[-3:, -1] = 0, np.multiply(last, -1)
        simulation = histogram(migration, setup.reco_edges, setup.fine_edges)
        problem = gpunfold.problem_from_simulation(
            simulation,
            histogram(generated, setup.fine_edges),
            truth_axis="y",
            truth_edges=setup.edges,
        )
        errors.append(gpunfold.unfold(problem, setup.expected().round()).errors)
    np.testing.assert_allclose(errors[1], errors[0], rtol=0.1)


def test_an_axis_that_numbers_the_bins_has_no_slope_within_them():
    generated = np.array([30_000, 400, 1800, 2200, 1500, 900.0])
    response = 0.5 * np.eye(6) + 0.1 * (np.eye(6, k=1) + np.eye(6, k=-1))
    edges = np.arange(0.5, 7)
    problem = gpunfold.problem_from_simulation(
        histogram(20 * response * generated, edges, edges),
        histogram(20 * generated, edges),
        truth_axis="y",
    )
    result = gpunfold.unfold(
        problem, (response @ (generated * [0.87, 0.3, 0.8, 1.1, 1.2, 1])).round()
    )
    assert not np.any(result.uncertainties.get("response_within_bins", 0))
    assert any("to number the bins" in warning for warning in result.warnings)
