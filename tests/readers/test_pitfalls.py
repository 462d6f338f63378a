"""Inputs on which unfolding tools go wrong. Matrices have reco in rows."""

import numpy as np
import pytest
from problems import DATA, histogram
from running import measure, unfolded, write_config, write_matrix, write_root, write_table

from gpunfold import InputError
from gpunfold.cli.main import main

pytestmark = pytest.mark.usefixtures("here")
BY_ROOT = DATA / "written_by_root.root"
EDGES = [0, 1, 2]
MIGRATION = np.array([[300, 100], [50, 200]])


def inputs(data=(400, 250), migration=MIGRATION, truth=(500, 400), **others):
    return {
        "data": data if isinstance(data, str | dict) else write_table("data.csv", data),
        "migration": write_matrix("migration.csv", migration),
        "mc_truth": write_table("truth.csv", truth),
        **others,
    }


def root_inputs(**objects):
    write_root("in.root", **objects)
    sources = {key: f"in.root:{key}" for key in objects}
    return sources | {"migration": {"source": "in.root:migration", "truth_axis": "y"}}


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def test_column_sums_are_efficiencies_and_never_renormalised():
    response = write_matrix("response.csv", [[0.3, 0.1], [0.1, 0.3]])
    result = unfolded(
        {"data": write_table("data.csv", [70, 50]), "response": response},
        binning={"truth": {"edges": EDGES}},
    )
    assert result.values == pytest.approx([200, 100])


def test_a_migration_scaled_to_one_warns_of_a_normalisation_mismatch():
    given = inputs(
        migration=MIGRATION / MIGRATION.sum(),
        truth=[500, 500],
        mc_reco=write_table("reco.csv", [480, 470]),
    )
    result = unfolded(given)
    assert warned(result, "would be fakes")
    assert warned(result, "normalisation mismatch")


def test_an_undeclared_density_is_refused_and_a_declared_one_is_read():
    write_table("density.csv", [500 / 50, 400 / 100], edges=[0, 50, 150])
    given = inputs() | {"mc_truth": "density.csv"}
    with pytest.raises(InputError, match=r"density\.csv.*bin widths"):
        measure(given)
    result = unfolded(given | {"mc_truth": {"source": "density.csv", "density": True}})
    assert result.values == pytest.approx([500, 400])


def test_efficiencies_a_little_above_one_only_warn():
    assert warned(unfolded(inputs(truth=[350 / 1.02, 400])), "Efficiencies exceed 1, up to 1.02")


@pytest.mark.parametrize("witness", ["mc_truth", "mc_reco", "shape"])
def test_a_wrong_truth_axis_is_recognised(witness):
    if witness == "shape":
        given = inputs(data=[1, 2, 3], migration=[[5, 1], [2, 2], [1, 6]])
    elif witness == "mc_truth":
        given = inputs(truth=[360, 310])
    else:
        given = inputs(truth=[5000, 4000], mc_reco=write_table("reco.csv", [400, 250]))
    measure(given)
    given["migration"]["truth_axis"] = "rows"
    with pytest.raises(InputError, match="looks transposed"):
        measure(given)


@pytest.mark.parametrize("with_truth", [False, True])
def test_unreconstructed_events_in_the_reco_underflow_are_misses_once(with_truth):
    cells = np.zeros((4, 4))
    cells[1:3, 1:3], cells[0, 1:3] = MIGRATION, [150, 100]
    truth = {"mc_truth": histogram([500, 400], EDGES)} if with_truth else {}
    given = root_inputs(
        data=histogram([400, 250], EDGES),
        migration=histogram(cells, EDGES, EDGES, flow=True),
        **truth,
    )
    assert unfolded(given).values == pytest.approx([500, 400])


@pytest.mark.parametrize("method", ["maximum_likelihood", "iterative", "log_gp"])
@pytest.mark.parametrize("flow", ["fit", "fakes"])
def test_feed_in_from_the_truth_overflow_is_accounted_for(method, flow):
    cells = np.zeros((4, 4))
    cells[1:3, 1:] = [[30, 5, 0], [10, 20, 8]]
    given = root_inputs(
        data=histogram([350, 380], EDGES),
        migration=histogram(cells, EDGES, EDGES, flow=True),
        mc_truth=histogram([0, 50, 30, 20], EDGES, flow=True),
    )
    result = unfolded(given, method, flow={"truth": flow})
    assert result.values == pytest.approx([500, 300], rel=0.01)
    assert warned(result, "feed in") == (flow == "fit")


@pytest.mark.parametrize(("fakes", "size"), [("scaled", 3), ("fixed", 1)])
def test_fakes_never_enter_the_smoothness_prior(fakes, size):
    truth, migration = np.array([1000, 100, 10]), np.diag([800, 80, 8])
    reco = migration.sum(axis=1) + np.array([100, 150, 250])
    given = inputs(
        size * reco,
        migration,
        truth,
        mc_reco=write_table("reco.csv", reco),
        fakes=fakes,
        mc_statistics=False,
    )
    assert measure(given).measurement.reference.tolist() == truth.tolist()
    assert unfolded(given, "log_gp").values == pytest.approx(size * truth, rel=1e-3)


def test_one_event_of_weight_100_has_an_error_of_100():
    given = root_inputs(
        data=histogram([100], [0, 1]),
        migration=histogram([[100]], [0, 1], [0, 1], variances=[[100**2]]),
        mc_truth=histogram([1e6], [0, 1], variances=[1e6 + 100**2]),
    )
    result = unfolded(given)
    assert result.uncertainties["mc_statistics"] / result.values == pytest.approx(1, rel=1e-3)


def test_the_efficiencys_error_is_binomial():
    result = unfolded(inputs([99], [[99]], [100]))
    assert 0.99 * result.uncertainties["mc_statistics"] / result.values == pytest.approx(
        np.sqrt(0.99 * 0.01 / 100)
    )


@pytest.mark.parametrize("method", ["maximum_likelihood", "log_gp"])
def test_negative_migration_cells_are_accepted_with_a_note(method):
    result = unfolded(inputs([298, 250], [[300, -2], [50, 200]]), method)
    assert result.values == pytest.approx([500, 400], rel=1e-3)
    assert warned(result, "negative")


def test_subtracted_data_with_errors_get_the_gaussian_likelihood():
    given = inputs(
        write_table("subtracted.csv", [90, -2], [12, 6]), np.diag([250, 200]), mc_statistics=False
    )
    result = unfolded(given)
    assert (*result.values, *result.errors) == pytest.approx([180, -4, 24, 12])
    assert (unfolded(given, "log_gp").values > 0).all()


def test_small_weighted_data_keep_their_stored_errors():
    data = write_table("weighted.csv", [0.015, 0.005], [1e-4, 2e-4])
    assert unfolded(inputs(data, np.diag([250, 200]), mc_statistics=False)).errors == pytest.approx(
        [2e-4, 4e-4]
    )


def test_non_integer_data_without_errors_name_the_assumption():
    assert warned(unfolded(inputs([400.5, 250.2])), "assumed to be Poisson")


def test_an_empty_bin_of_weighted_data_is_no_exact_zero():
    result = unfolded(
        inputs(
            write_table("weighted.csv", [50, 0], [5, 0]), np.diag([500, 400]), mc_statistics=False
        )
    )
    assert result.errors == pytest.approx([5, 0.5])
    assert warned(result, "weight of one")


@pytest.mark.parametrize("truth_axis", ["x", "y"])
def test_variances_stay_with_their_cells(truth_axis):
    values, variances = np.array([[10, 20, 30], [40, 50, 60.0]]), np.array([[1, 2, 3], [4, 5, 6.0]])
    stored = histogram(values, EDGES, [0, 1, 2, 3], variances=variances)
    given = root_inputs(
        data=histogram([5, 6], EDGES),
        migration=stored if truth_axis == "y" else stored.T,
        mc_truth=histogram([100] * 3, [0, 1, 2, 3]),
    )
    given["migration"]["truth_axis"] = truth_axis
    np.testing.assert_allclose(
        measure(given).measurement.lead_channel.response.noise.matched * 100**2, variances
    )


@pytest.mark.parametrize("kind", ["TH2D", "TMatrixD", "TMatrixDSym", "TMatrixF"])
def test_a_covariance_gives_the_same_in_any_root_class(kind):
    given = inputs([1, 2, 3], np.eye(3), [2] * 3, data_covariance=f"{BY_ROOT}:{kind}")
    assert measure(given).observation.covariance.tolist() == [
        [4, 1, 0.5],
        [1, 9, -2],
        [0.5, -2, 16],
    ]


@pytest.mark.parametrize(
    ("name", "kind"),
    [("TMatrixDSparse", "TMatrixTSparse"), ("labelled", "two axes"), ("profile", "TProfile")],
)
def test_a_covariance_of_another_class_is_refused_by_name(name, kind):
    with pytest.raises(InputError, match=kind):
        measure(inputs(data_covariance=f"{BY_ROOT}:{name}"))


def test_bin_labels_and_vector_branches_as_root_writes_them():
    assert measure(inputs(f"{BY_ROOT}:labelled")).observation.covariance.tolist() == [9, 16]
    events = {"source": f"{BY_ROOT}:vectors", "reco": "r", "passed_reco": "found", "weight": "w"}
    assert measure(inputs(events), binning={"reco": {"edges": EDGES}}).data.tolist() == [2, 4]


def test_an_asymmetric_covariance_is_refused_unless_a_triangle_is_chosen():
    write_matrix("covariance.csv", [[4, 2], [1, 4]])
    with pytest.raises(InputError, match=r"\[0, 1\] is 2 but \[1, 0\] is 1.*triangle"):
        measure(inputs(data_covariance="covariance.csv"))
    for triangle, cell in (("upper", 2), ("lower", 1)):
        found = measure(inputs(data_covariance={"source": "covariance.csv", "triangle": triangle}))
        assert found.observation.covariance.tolist() == [[4, cell], [cell, 4]]


def test_a_singular_covariance_is_refused():
    write_matrix("covariance.csv", [[1, -1], [-1, 1]])
    with pytest.raises(InputError, match="singular"):
        measure(inputs(data_covariance="covariance.csv"))


def test_errors_that_disagree_with_the_covariance_warn():
    write_matrix("covariance.csv", np.eye(2))
    given = inputs(
        write_table("errors.csv", [400, 250], [40, 40]), data_covariance="covariance.csv"
    )
    assert warned(unfolded(given), "disagree")


@pytest.mark.parametrize("method", ["maximum_likelihood", "log_gp", "linear_gp", "iterative"])
def test_bins_that_are_empty_at_a_kinematic_edge_are_flagged_and_kept(method):
    result = unfolded(inputs([400, 250, 0], np.pad(MIGRATION, (0, 1)), [500, 400, 0]), method)
    assert result.values == pytest.approx([500, 400, 0], rel=0.1)
    assert result.unmeasured.tolist() == [False, False, True]
    assert warned(result, "Empty truth bins")
    assert warned(result, "Empty reco bins")


@pytest.mark.parametrize(("content", "cause"), [(0, "zero in every bin"), (np.nan, "NaN")])
def test_empty_and_nan_histograms_are_refused_by_file_and_object(content, cause):
    given = root_inputs(
        data=histogram([content] * 2, EDGES),
        migration=histogram(np.full((2, 2), content), EDGES, EDGES),
    )
    with pytest.raises(InputError, match=rf"in\.root:data.*{cause}"):
        measure(given)


def test_a_variation_of_mc_reco_alone_warns_that_it_turns_into_fakes(capsys):
    systematics = {"s": {"up": {"mc_reco": write_table("up.csv", [420, 260])}}}
    write_config(
        a={
            "inputs": inputs(mc_reco=write_table("reco.csv", [400, 250])),
            "systematics": systematics,
        }
    )
    assert main(["check", "config.yaml"]) == 0
    assert "turns into fakes" in capsys.readouterr().out
