"""Feed-in, end points and shapes within bins, where the simulation alone cannot be trusted."""

import hist
import numpy as np
import pytest
from detectors import coverage, falling
from problems import histogram, wide_case
from scipy import stats

import gpunfold
from gpunfold.basics.remembering import remembering


@pytest.mark.parametrize("events", [1e4, 1e6])
@pytest.mark.parametrize("fine_reco", [False, True])
def test_the_first_bins_error_holds_a_feed_in_that_is_off_as_the_test_allows(events, fine_reco):
    setup = falling(events)
    if not fine_reco:
        setup.reco_edges = setup.edges
    setup.true = setup.true * np.where(setup.x < 100, 1.3, 1)
    result = gpunfold.unfold(setup.problem(), setup.expected().round())
    assert np.abs((result.values - setup.truth) / result.errors).max() < 1
    assert result.test(setup.truth).p_value > 0.05


@pytest.mark.parametrize(("events", "severity"), [(300, "note"), (1e6, "warning")])
@pytest.mark.parametrize("method", ["log_gp", "iterative"])
def test_feed_in_is_a_warning_once_it_could_move_a_bin_by_its_error(events, severity, method):
    setup = falling(events)
    setup.reco_edges = setup.edges
    result = gpunfold.unfold(setup.problem(), setup.expected().round(), method=method)
    (found,) = (found for found in result.findings if found.code == "feed_in")
    assert found.severity == severity
    assert (0 in found.bins) == (severity == "warning")


def test_a_soft_component_that_the_simulation_lacks_is_covered_in_the_first_bin():
    edges = np.array([0, 50, 100, 150, 200, 260, 320, 400, 500])
    reco = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)
    truth = np.diff(6e4 * stats.gamma.cdf(edges, 2.2, scale=56) - 1.2e4 * np.exp(-edges / 60))
    rng = np.random.default_rng(0)

    def filled(values, *axes):
        return hist.Hist(*map(hist.axis.Variable, axes)).fill(*values)

    def detected(true):
        measured = np.abs(rng.normal(0.97 * true, 8 + 0.09 * true))
        found = rng.random(len(true)) < 0.35 + 0.25 * true / (true + 150)
        return measured[found], true[found]

    def nature():
        return np.append(
            rng.gamma(2.2, 56, rng.poisson(6e4)), rng.exponential(60, rng.poisson(1.2e4))
        )

    covered = []
    for _ in range(4):
        simulated = rng.gamma(2.2, 60, 600_000)
        problem = gpunfold.problem_from_simulation(
            filled(detected(simulated), reco, edges), filled([simulated], edges), truth_axis="y"
        )
        toys = [filled(detected(nature())[:1], reco).values() for _ in range(15)]
        covered.append(coverage(gpunfold.unfold_many(problem, np.array(toys)), truth))
    assert np.mean(covered, axis=0).min() > 0.55


@pytest.mark.parametrize("slices", [1, 4])
@pytest.mark.slow
def test_bins_at_an_end_point_close_on_the_own_sample_and_on_independent_ones(slices):
    edges = [1 - np.linspace(1, 0, 13) ** 1.5, np.arange(slices + 1) * 50.0 + 100][
        : 1 + (slices > 1)
    ]
    shapes = np.array([-np.diff((1.005 - edges[0]) ** (2.2 + 0.15 * k)) for k in range(slices)])
    truth, shape = 3e5 * shapes.T.ravel(), [len(axis) - 1 for axis in edges]
    smearing = 0.7 * np.eye(12) + 0.1 * (np.eye(12, k=1) + np.eye(12, k=-1))
    response, rng, pulls = np.kron(smearing, np.eye(slices)), np.random.default_rng(0), []
    for toy in range(24 // slices):
        migration = rng.poisson(response * truth)
        generated = migration.sum(axis=0) + rng.poisson(truth * (1 - response.sum(axis=0)))
        problem = gpunfold.problem_from_simulation(
            histogram(migration.reshape(shape * 2), *edges, *edges),
            histogram(generated.reshape(shape), *edges),
            truth_axis="y",
        )
        if toy < 3:
            own = gpunfold.unfold(problem, migration.sum(axis=1))
            assert np.abs((own.values - generated) / own.errors).max() < 1
        result = gpunfold.unfold(problem, rng.poisson(response @ truth))
        pulls.append(((result.values - truth) / result.errors)[-slices:])
    assert abs(np.mean(pulls)) < 0.6


@pytest.mark.parametrize(("name", "largest_pull"), [("decades", 0.7), ("resonance", 1.4)])
def test_the_columns_show_the_shape_within_bins_that_a_spline_misses(name, largest_pull):
    case = wide_case(name)
    result = gpunfold.unfold(case.problem, case.toys.mean(axis=0).round())
    assert np.abs((result.values - case.truth) / result.errors).max() < largest_pull
    # Without fluctuations, χ² is what shifts its distribution. At 4, 12 % are rejected.
    assert result.test(case.truth).chi2 < 4


def test_what_is_remembered_of_a_simulation_follows_its_contents():
    calls = []

    @remembering
    def total(values, factor=1):
        calls.append(len(values))
        return factor * values.sum()

    small, large = np.ones(3), np.ones(1000)
    assert [total(small), total(small.copy()), total(small, factor=2)] == [3, 3, 6]
    small[0] = 5
    assert [total(small), total(large), total(large)] == [7, 1000, 1000]
    assert calls == [3, 3, 3, 1000, 1000]
