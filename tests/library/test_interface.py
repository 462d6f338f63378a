import boost_histogram as bh
import hist
import numpy as np
import pytest
from problems import histogram, simple_case, simulated_problem, smearing

import gpunfold
from gpunfold import (
    SVD,
    Background,
    InputError,
    Iterative,
    LinearGP,
    LogGP,
    MaximumLikelihood,
    Problem,
    Systematic,
    Tikhonov,
    unfold,
    unfold_many,
)

METHODS = [
    LogGP(),
    LogGP(intervals="conservative"),
    LinearGP(),
    LinearGP(kernel="gibbs", mean="reference", relative=True),
    MaximumLikelihood(),
    Tikhonov(),
    Iterative(),
    SVD(),
    gpunfold.WienerSVD(),
    gpunfold.MaximumEntropy(),
]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)


def rich_problem(case, marginalise):
    """With a finite simulation, a background and both kinds of systematics."""
    background = {
        "b": Background(
            np.full(12, 80.0), variances=np.full(12, 20.0), uncertainty=0.1, marginalise=marginalise
        )
    }
    shifted = Problem(
        smearing(case.edges, case.reco_edges - 0.01, 0.07), case.edges, case.reference, background
    )
    systematics = {
        "scale": Systematic(up=shifted, marginalise=marginalise),
        "lumi": Systematic(normalisation=0.03),
    }
    return simulated_problem(case, 3, case.rng, background=background, systematics=systematics)


@every_method
@pytest.mark.parametrize("kind", ["plain", "refit", "marginalised"])
def test_a_batch_equals_single_calls_and_sources_add_up(method, kind):
    case = simple_case()
    problem = case.problem if kind == "plain" else rich_problem(case, kind == "marginalised")
    toys = case.rng.poisson(problem.fold(case.truth), (4, 12))
    batch = unfold_many(problem, toys, method=method, level=0.9)
    for index, toy in enumerate(toys):
        result = unfold(problem, toy, method=method, level=0.9)
        for name in ("values", "lower", "upper"):
            np.testing.assert_allclose(
                getattr(batch, name)[index], getattr(result, name), rtol=1e-7
            )
    np.testing.assert_allclose(sum(result.covariances.values()), result.covariance)
    for name, covariance in result.covariances.items():
        scaled = covariance / np.outer(result.errors, result.errors)
        assert np.linalg.eigvalsh(scaled)[0] > -1e-3, name


@every_method
def test_ragged_bins_with_an_empty_region_work_with_every_method(method):
    if getattr(method, "kernel", "") == "gibbs":
        method = LinearGP(kernel="matern52")
    edges = [[0, 1, 2, 3], [[0, 1, 2, 3, 4], [0, 1, 2, 4], [0, 2, 4]]]
    truth = np.array([9000, 7000, 5000, 4000, 8000, 6500, 8500, 12000, 0.0])
    response = (0.7 * np.eye(9) + 0.1 * np.eye(9, k=1)) * (truth > 0)
    result = unfold(
        Problem(response, edges, 1.1 * truth), (response @ truth).round(), method=method
    )
    np.testing.assert_allclose(result.values, truth, rtol=0.05)
    assert result.unmeasured.tolist() == [False] * 8 + [True]
    assert any("left out of the fit" in warning for warning in result.warnings)
    assert list(result.to_pandas())[:4] == ["low_0", "high_0", "low_1", "high_1"]


@every_method
@pytest.mark.parametrize("known", [True, False])
def test_an_infinite_edge_makes_a_flow_bin_that_feeds_but_is_not_reported(method, known):
    if not known and ("svd" in method.name or getattr(method, "relative", False)):
        pytest.skip("this method needs a reference")
    case = simple_case(events=1e6)
    truth, edges = case.truth * np.append(np.ones(7), 5), [*case.edges[:-1], np.inf]
    method = Iterative(300) if method.name == "iterative" else method
    result = unfold(
        Problem(case.response, edges, truth if known else None),
        (case.response @ truth).round(),
        method=method,
    )
    np.testing.assert_allclose(result.values, truth[:-1], rtol=0.05)
    assert any("feed in" in warning for warning in result.warnings)


def test_three_axes_run_with_the_last_fastest():
    edges = [np.arange(4.0), np.arange(3.0), np.arange(5.0)]
    truth = 1e4 * np.exp(0.2 * np.indices((3, 2, 4)).sum(axis=0))
    result = unfold(Problem(0.5 * np.eye(24), edges), (truth / 2).round())
    np.testing.assert_allclose(result.to_hist().values(), truth, rtol=0.01)
    assert result.low[1].tolist() == [0, 0, 1]


def test_histogram_objects_go_in_and_come_out():
    case = simple_case()
    data = histogram(case.data, case.reco_edges, variances=2 * case.data)
    reference = bh.Histogram(bh.axis.Variable(case.edges))
    reference[...] = case.reference
    problem = Problem(
        histogram(case.response, case.reco_edges, case.edges), reference.axes[0], reference
    )
    result, plain = unfold(problem, data), unfold(case.problem, case.data, covariance=2 * case.data)
    np.testing.assert_allclose(result.values, plain.values)
    made = result.to_hist()
    assert isinstance(made, hist.Hist)
    np.testing.assert_allclose(made.variances(), plain.errors**2)
    assert list(result.to_pandas()) == ["low", "high", "value", "error", "lower", "upper"]


def test_data_on_other_bins_are_merged_or_refused():
    problem = Problem(np.eye(2), [0, 1, 2], reco_edges=[0, 1, 2])
    fine = histogram([10, 20, 30, 40], [0, 0.5, 1, 1.5, 2])
    assert unfold(problem, fine, method=MaximumLikelihood()).values.tolist() == pytest.approx(
        [30, 70]
    )
    with pytest.raises(InputError, match="straddles"):
        unfold(problem, histogram([30, 70], [0, 1.2, 2]))


GOOD = {"response": [[0.5, 0.1], [0.1, 0.5], [0.1, 0.1]], "truth_edges": [0, 1, 2]}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"response": [[np.nan, 0], [0, 1]]}, "NaN"),
        ({"response": [[0, 0], [0, 0]]}, "zero everywhere"),
        ({"response": [[30, 10], [10, 30]]}, "efficiencies"),
        ({"response": [0.5, 0.5]}, "dimension"),
        ({"response": [[0.5], [0.1, 0.2]]}, "real numbers"),
        ({"truth_edges": [0, 1, 2, 3]}, "transposed"),
        ({"truth_edges": [0, 2, 1]}, "must increase"),
        ({"truth_edges": [0, np.nan, 2]}, "must increase"),
        ({"truth_edges": "abc"}, "numbers"),
        ({"truth_edges": None}, "edges"),
        ({"reference": [1, 2, 3]}, "3 bins"),
        ({"reference": [0, 0]}, "no positive bin"),
        ({"background": [1, 2]}, "2 bins"),
        ({"background": {"total": [1, 2, 3]}}, "name of its own"),
        ({"systematics": {"a": 0.1}}, "Systematic"),
    ],
)
def test_a_bad_problem_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        Problem(**GOOD | changes)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ([1, 2], {}, "2 bins"),
        ([1, -2, 3], {}, "negative"),
        ([0, 0, 0], {}, "zero in every bin"),
        ([1, np.inf, 3], {}, "infinity"),
        ([1, 2, 3], {"covariance": np.eye(2)}, "shape"),
        ([1, 2, 3], {"covariance": [1, 0, 1]}, "no error"),
        ([1, 2, 3], {"covariance": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "not positive definite"),
        ([1, 2, 3], {"level": 68}, "between 0 and 1"),
        ([1, 2, 3], {"method": gpunfold.LogGP}, "instance"),
        ([1, 2, 3], {"method": SVD()}, "needs a reference"),
    ],
)
def test_bad_data_are_refused_with_their_cause(data, options, cause):
    with pytest.raises(InputError, match=cause):
        unfold(Problem(**GOOD), data, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: LinearGP(kernel="rbf"),
        lambda: LinearGP(tune="fixed"),
        lambda: LinearGP(length_scale=-1),
        lambda: LinearGP(student_t=2),
        lambda: LogGP(intervals="wide"),
        lambda: Tikhonov(tau=float("nan")),
        lambda: Iterative(iterations=0),
        lambda: SVD(k=2.5),
        lambda: Systematic(),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(InputError):
        make()


def test_every_public_name_exists():
    assert all(getattr(gpunfold, name) for name in gpunfold.__all__)
    assert issubclass(InputError, ValueError)


@pytest.mark.parametrize(("first", "are_counts"), [(4999.9995, True), (4999.9, False)])
def test_counts_may_have_the_rounding_of_single_precision(first, are_counts):
    result = unfold(Problem(0.8 * np.eye(3), [0, 1, 2, 3]), [first, 3000, 700])
    assert any("not whole numbers" in warning for warning in result.warnings) != are_counts
