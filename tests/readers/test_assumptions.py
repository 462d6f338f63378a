"""Inputs that are easy to get wrong say what is assumed, or are refused."""

import numpy as np
import pytest
from problems import histogram
from running import measure, unfolded, write_config, write_matrix, write_root, write_table

from gpunfold import InputError
from gpunfold.cli.main import main

pytestmark = pytest.mark.usefixtures("here")
EDGES = [0, 1, 2]


def inputs(**others):
    return {
        "data": write_table("data.csv", [400, 100]),
        "migration": write_matrix("migration.csv", np.diag([400, 100])),
        "mc_truth": write_table("truth.csv", [800, 200]),
    } | others


def checked(capsys, status=0, **analysis):
    write_config(a={"inputs": inputs()} | analysis)
    assert main(["check", "config.yaml"]) == status
    return "".join(capsys.readouterr())


def test_scaled_counts_keep_the_errors_of_counts():
    plain = unfolded(inputs())
    scaled = unfolded(
        inputs(
            data={"source": "data.csv", "scale": 10},
            migration={"source": "migration.csv", "truth_axis": "rows", "scale": 0.013},
            mc_truth={"source": "truth.csv", "scale": 0.013},
            backgrounds={"b": {"source": write_table("b.csv", [4, 0]), "scale": 1e-6}},
        )
    )
    for source in ("data_statistics", "mc_statistics"):
        assert scaled.uncertainties[source] == pytest.approx(10 * plain.uncertainties[source])
    assert scaled.uncertainties["b"] == pytest.approx([4e-6, 0])


def test_a_forgotten_mc_truth_is_named_even_if_the_reco_flow_has_events():
    cells = np.diag([0, 400, 100, 0.0])
    cells[0, 1] = 20
    write_root("in.root", migration=histogram(cells, EDGES, EDGES, flow=True))
    given = inputs(migration={"source": "in.root:migration", "truth_axis": "y"}, mc_truth=None)
    assert "assumed to hold all lost events: 3.8%" in unfolded(given).warnings[0]


def test_truth_outside_the_range_without_feed_in_is_mentioned():
    write_root("in.root", truth=histogram([500, 800, 200, 0], EDGES, flow=True))
    assert "none feed in" in unfolded(inputs(mc_truth="in.root:truth")).warnings[0]


def test_probabilities_given_as_a_migration_are_questioned():
    given = inputs(
        migration=write_matrix("r.csv", np.eye(2) / 2), mc_truth=write_table("t.csv", [8e4, 2e4])
    )
    assert "give it as `response`" in unfolded(given).warnings[0]


def test_reco_flow_that_the_data_lack_is_refused():
    with pytest.raises(InputError, match=r"data\.csv.*no bin \[2, inf\)"):
        measure(inputs(), flow={"reco": "overflow"})


def test_fixed_fakes_need_a_simulation_of_the_datas_size():
    given = inputs(
        data=write_table("few.csv", [40, 10]),
        mc_reco=write_table("reco.csv", [410, 101]),
        fakes="fixed",
    )
    assert "10.2 times the data's events" in measure(given).measurement.notes[0].text


def test_an_npz_file_keeps_its_sum_of_squared_weights():
    np.savez("data.npz", values=[400, 100], sumw2=[9, 4])
    assert measure(inputs(data="data.npz")).observation.covariance.tolist() == [9, 4]


def test_a_variation_that_drops_an_option_warns(capsys):
    given = inputs(mc_truth={"source": "truth.csv", "scale": 2})
    printed = checked(capsys, inputs=given, systematics={"s": {"up": {"mc_truth": "truth.csv"}}})
    assert "mc_truth lacks the nominal scale" in printed


def test_check_foresees_what_the_run_would_stumble_on(capsys):
    sweep = {"inputs.data": ["data.csv", "migration.csv"], "method.kernel": "matern32"}
    printed = checked(capsys, compare=[{"name": "svd", "k": 50}], sweep=sweep)
    assert printed.count("will fail") == 2
    assert "within [0, 2]" in checked(capsys, 1, method="linear_gp", predict={"edges": [0, 3]})
    assert "cannot be typeset" in checked(capsys, 1, plot={"title": r"$\nonsense$", "math": True})
