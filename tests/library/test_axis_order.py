"""Axes that have names may come in any order, at every entry point."""

import hist
import numpy as np
import pytest

import gpunfold
from gpunfold import InputError, Problem, Systematic, unfold, unfold_many, validate

SIZES = {"x": 3, "y": 4, "u": 2, "v": 3}
ML = {"method": "maximum_likelihood"}


def filled(names, columns):
    axes = [hist.axis.Regular(SIZES[name], 0, 1, name=name) for name in names]
    return hist.Hist(*axes).fill(*(columns[name] for name in names))


def events(seed, shift=0.0):
    rng = np.random.default_rng(seed)
    u, v = rng.beta(2, 3, 20_000), 1.1 * rng.beta(3, 2, 20_000)  # v overflows, and feeds in
    return {"u": u, "v": v, "x": rng.normal(u + shift, 0.05), "y": rng.normal(v, 0.08)}


def problem(columns, reco="xy", truth="uv", **options):
    return gpunfold.problem_from_simulation(
        filled(reco + truth, columns),
        filled("uv", columns),
        truth_axis=list(truth),
        background=0.05 * filled("yx", events(5)),
        **options,
    )


SIMULATION, NATURE = events(0), events(1)


def test_data_toys_truths_and_predictions_are_put_in_order():
    nominal = problem(SIMULATION)
    found = []
    for reco, truth in (("xy", "uv"), ("yx", "vu")):
        data, true = filled(reco, NATURE), filled(truth, NATURE)
        result = unfold(nominal, data, replicas=[data, 0.9 * data, 1.1 * data], **ML)
        checks = validate(nominal, data, toys=0, truths={"t": true}, closure=(true, data), **ML)
        found.append(
            [
                result.errors,
                unfold_many(nominal, [data], **ML).values,
                nominal.fold(true),
                result.expected(true),
                [result.test(true).chi2, result.chi2(true).chi2],
                checks.truths["t"],
                checks.closure["pulls"],
            ]
        )
    for in_order, swapped in zip(*found, strict=True):
        np.testing.assert_allclose(swapped, in_order)


@pytest.mark.parametrize(("reco", "truth"), [("yx", "uv"), ("xy", "vu"), ("yx", "vu")])
@pytest.mark.parametrize("method", ["maximum_likelihood", "log_gp"])
def test_a_variation_is_put_in_order(reco, truth, method):
    moved, data = events(0, shift=0.02), filled("xy", NATURE)
    shifts = [
        unfold(
            problem(SIMULATION, systematics={"s": Systematic(up=up)}), data, method=method
        ).shifts
        for up in (problem(moved), problem(moved, reco, truth))
    ]
    np.testing.assert_allclose(shifts[1]["s"], shifts[0]["s"], rtol=1e-4)


def test_a_variation_on_other_reco_edges_is_refused():
    response, edges = 0.5 * np.eye(2), [0, 10, 20]
    other = Systematic(up=Problem(response, edges, reco_edges=[0, 12, 20]))
    with pytest.raises(InputError, match="reco axis has the edges"):
        Problem(response, edges, reco_edges=edges, systematics={"s": other})


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("response", np.eye(3), "shape"),
        ("response", [[np.nan, 0], [0, 1]], "NaN"),
        ("response", 500 * np.eye(2), "efficiencies"),
        ("reference", [1, 2, 3], "3 bins"),
        ("reference", [0, 0], "no positive bin"),
    ],
)
def test_the_setters_check_what_the_constructor_does(name, value, cause):
    nominal = Problem(0.5 * np.eye(2), [0, 1, 2], reference=[5, 6])
    with pytest.raises(InputError, match=cause):
        setattr(nominal, name, value)
    np.testing.assert_array_equal(nominal.fold([2, 4]), [1, 2])


def test_a_background_without_a_number_as_its_uncertainty_is_refused():
    with pytest.raises(InputError, match="uncertainty"):
        Problem(np.eye(1), [0, 1], background=gpunfold.Background([1], uncertainty=None))
