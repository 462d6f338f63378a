"""Files whose named axes come in another order give the same, wherever a config takes them."""

import json
from pathlib import Path

import numpy as np
import pytest
import uhi.io.json
from random_analyses import SHIFT, Analysis
from running import command, read_json, write_config

import gpunfold

pytestmark = pytest.mark.usefixtures("here")
BASE = Analysis.drawn(5).restated(fakes=False, background=False, method="iterative")
ORDERS = {"plain": BASE, "swapped": BASE.restated(swapped=True)}


def saved(name, histogram):
    Path(f"{name}.json").write_text(json.dumps(histogram, default=uhi.io.json.default))
    return f"{name}.json"


def simulation(order, channel, shift=0.0):
    histograms = ORDERS[order].histograms(channel, shift).items()
    files = {key: saved(f"{order}_{channel}_{key}_{shift}", each) for key, each in histograms}
    return files | {"migration": {"source": files["migration"], "truth_axis": "y"}}


def analysis(order, first="plain"):
    """All but the first channel's simulation has its axes in this `order`."""
    data = {c: saved(f"{order}_{c}", ORDERS[order].reco_of("data", c)) for c in ("e", "mu")}
    own = {c: simulation(order, c) for c in data}
    return {
        "channels": {
            "e": simulation(first, "e") | {"data": data["e"]},
            "mu": own["mu"] | {"data": data["mu"]},
        },
        "systematics": {"scale": {"up": {"channels": {"e": simulation(order, "e", SHIFT)}}}},
        "method": "iterative",
        "publish": {"theory": {"own": own["e"]["mc_truth"]}},
        "validation": {
            "toys": 0,
            "truths": {"own": own["e"]["mc_truth"]},
            "closure": {
                "truth": own["e"]["mc_truth"],
                "channels": {c: own[c]["mc_reco"] for c in data},
            },
        },
    }


def test_channels_variations_predictions_and_test_samples():
    write_config(**{order: analysis(order) for order in ORDERS})
    command(
        "run",
        "config.yaml",
        *(f"results/{o}/{f}.json" for o in ORDERS for f in ("summary", "validation")),
    )

    def figures(order):
        result, tests = (
            gpunfold.load(f"results/{order}"),
            read_json(f"results/{order}/validation.json"),
        )
        theory = read_json(f"results/{order}/summary.json")["theory"]["own"]
        return [
            result.values,
            result.shifts["scale"],
            theory["values"],
            tests["truths"]["own"],
            tests["closure"]["values"],
        ]

    np.testing.assert_allclose(figures("swapped"), figures("plain"), rtol=1e-4, atol=1e-3)


def test_a_ratio_of_results_whose_axes_differ_in_order_is_refused():
    joint = gpunfold.Joint({order: each.result() for order, each in ORDERS.items()})
    with pytest.raises(gpunfold.InputError, match="truth axes in one order"):
        joint.ratio("plain", "swapped")


def test_the_library_joins_channels_and_control_regions_in_any_order():
    def result(order):
        template = BASE.reco_of("background_mc", "e")
        region = gpunfold.control_region({"other": gpunfold.Background(template, uncertainty=0.1)})
        channels = {"e": BASE.channel("e"), "mu": ORDERS[order].channel("mu"), "control": region}
        data = {name: ORDERS[order].reco_of("data", name) for name in ("e", "mu")}
        data["control"] = ORDERS[order].reco_of("background", "e")
        problem = gpunfold.problem_from_channels(channels)
        return gpunfold.unfold(problem, data, method="maximum_likelihood")

    plain, swapped = map(result, ORDERS)
    np.testing.assert_allclose(swapped.values, plain.values, rtol=1e-4)
    assert swapped.goodness_of_fit.chi2 == pytest.approx(plain.goodness_of_fit.chi2, rel=1e-3)
