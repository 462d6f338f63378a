"""The objects of hist, given to the library."""

import hist
import numpy as np
import pytest
from problems import histogram

import gpunfold
from gpunfold import InputError, Problem, problem_from_simulation, unfold

ML = gpunfold.MaximumLikelihood()
EDGES = [0, 10, 20, 30]
EVENTS = np.repeat([5.0, 15, 25], [400, 100, 25])


def test_an_integer_axis_has_a_bin_for_each_number():
    data = hist.Hist(hist.axis.Integer(2, 5)).fill(np.repeat([2, 3, 4, 9], [400, 100, 25, 7]))
    result = unfold(Problem(np.eye(3), data.axes[0], reco_edges=[2, 3, 4, 5]), data, method=ML)
    assert result.values == pytest.approx([400, 100, 25])
    assert result.low.ravel().tolist() == [2, 3, 4]


def test_an_infinite_edge_is_a_flow_bin_of_data_and_response():
    edges = [0, 10, 20, np.inf]
    response = hist.Hist(hist.axis.Variable(edges), hist.axis.Variable(edges), data=np.eye(3) / 2)
    data = hist.Hist(hist.axis.Variable(edges)).fill(EVENTS)
    result = unfold(
        Problem(response, edges, [4, 2, 1], reco_edges=edges), data, method=gpunfold.LogGP()
    )
    assert result.values == pytest.approx([800, 200], rel=0.03)


@pytest.mark.parametrize("storage", [hist.storage.Double(), hist.storage.Weight()])
def test_unknown_variances_warn_wherever_they_matter(storage):
    axis = hist.axis.Variable(EDGES)
    weighted = hist.Hist(axis, storage=storage).fill(EVENTS, weight=25.0)
    migration = hist.Hist(axis, axis, storage=storage).fill(EVENTS, EVENTS, weight=25.0)
    problem = problem_from_simulation(
        migration, weighted, truth_axis="y", background=weighted * 0.1
    )
    warnings = unfold(problem, weighted, method=ML).warnings
    lost = isinstance(storage, hist.storage.Double)
    assert sum("are unknown" in warning for warning in warnings) == 3 * lost


def test_variances_that_are_all_zero_were_not_stored():
    counts, problem = np.array([400.0, 100, 25]), Problem(np.eye(3), EDGES)
    result = unfold(problem, histogram(counts, EDGES, variances=0 * counts), method=ML)
    assert result.errors == pytest.approx([20, 10, 5], rel=1e-4)


def test_the_edges_of_every_object_are_checked():
    other, problem = [500, 600, 700, 800], Problem(np.eye(3), EDGES, reco_edges=EDGES)
    elsewhere = histogram(np.eye(3), other, other)
    result = unfold(problem, [9, 4, 1], method=ML)
    systematics = {"s": gpunfold.Systematic(covariance=elsewhere)}
    for attempt in (
        lambda: Problem(histogram(np.eye(3), EDGES, other), EDGES),
        lambda: Problem(histogram(np.eye(3), other, EDGES), EDGES, reco_edges=EDGES),
        lambda: Problem(np.eye(3), EDGES, reco_edges=EDGES, systematics=systematics),
        lambda: unfold(problem, [9, 4, 1], covariance=elsewhere),
        lambda: gpunfold.unfold_many(problem, [histogram(np.ones(3), other)]),
        lambda: result.test(histogram(np.ones(3), EDGES), covariance=elsewhere),
    ):
        with pytest.raises(InputError, match=r"edges|do not cover"):
            attempt()
    numbered = Problem(histogram(np.eye(3), EDGES, [0, 1, 2, 3]), EDGES)
    assert "number its bins" in unfold(numbered, [9, 4, 1], method=ML).warnings[0]


def test_axes_are_chosen_by_name_in_any_order_and_number():
    rng = np.random.default_rng(0)
    pt, eta = rng.uniform(0, 2, (2, 2000)) ** [[1], [0.5]]
    found, category = rng.random(2000) < 0.5, 2 * (pt > 1) + (eta > 1)
    axes = {name: hist.axis.Regular(2, 0, 2, name=name) for name in ("pt", "eta")}
    migration = hist.Hist(axes["eta"], hist.axis.Integer(0, 4, name="category"), axes["pt"])
    migration.fill(eta[found], category[found], pt[found])
    generated = hist.Hist(axes["eta"], axes["pt"]).fill(eta, pt)
    problem = problem_from_simulation(migration, generated, truth_axis=["pt", "eta"])
    result = unfold(problem, migration.project("category"), method=ML)
    assert result.values == pytest.approx(generated.values().T.ravel())
    with pytest.raises(InputError, match="no axis 'gen'"):
        problem_from_simulation(migration, generated, truth_axis="gen")


@pytest.mark.parametrize("as_array", [True, False])
def test_an_efficiency_multiplies_the_response(as_array):
    efficiency = (
        [0.5, 0.5, 0.2] if as_array else hist.Hist(hist.axis.Variable([0, 20, 30]), data=[0.5, 0.2])
    )
    migration = histogram(100 * np.eye(3), EDGES, EDGES)
    problem = problem_from_simulation(migration, [200] * 3, truth_axis="y", efficiency=efficiency)
    result = unfold(problem, [25, 25, 10], method=ML)
    assert result.values == pytest.approx([100] * 3)
    assert result.warnings == ()


def test_data_and_backgrounds_follow_the_order_of_the_responses_named_axes():
    a, b, *truth = (hist.axis.Regular(2, 0, 2, name=name) for name in "abAB")
    response = hist.Hist(a, b, *truth, data=np.eye(4).reshape(2, 2, 2, 2))
    swapped = hist.Hist(b, a, data=[[10, 30], [20, 40]])
    problem = Problem(response, truth, background=hist.Hist(b, a, data=[[1, 3], [2, 4]]))
    assert unfold(problem, swapped, method=ML).values == pytest.approx([9, 18, 27, 36])
