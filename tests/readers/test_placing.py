"""Edges, merging, flow and bin order."""

import numpy as np
import pytest
import uproot
from problems import DATA, histogram
from running import measure, unfolded, write_config, write_matrix, write_root, write_table

from gpunfold import InputError
from gpunfold.config.load import load_config
from gpunfold.reading.analysis import read_variations

pytestmark = pytest.mark.usefixtures("here")
EDGES = np.array([0, 10, 20, 40, 80.0])
MIGRATION = np.array([[60, 10, 0, 0], [20, 50, 10, 0], [0, 15, 40, 5], [0, 0, 8, 30.0]])
TRUTH = np.array([100, 90, 70, 50.0])


def tables(**others):
    return {
        "data": write_table("data.csv", 2 * MIGRATION.sum(axis=1), edges=EDGES),
        "migration": write_matrix("migration.csv", MIGRATION),
        "mc_truth": write_table("truth.csv", TRUTH, edges=EDGES),
    } | others


@pytest.mark.parametrize("kind", ["migration", "response"])
def test_binning_merges_bins_and_turns_the_rest_into_flow(kind):
    given = tables()
    if kind == "response":
        del given["migration"]
        given["response"] = write_matrix("response.csv", MIGRATION / TRUTH)
    binning = {"truth": {"edges": [0, 20, 40]}, "reco": {"edges": [0, 20, 80]}}
    result = unfolded(given, binning=binning)
    assert result.values == pytest.approx([380, 140])


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        ([0, 15, 80], "straddles"),
        ([0, 20, 100], "do not cover"),
        ([0, 11, 22, 44, 88], "straddles"),
    ],
)
def test_edges_that_the_files_do_not_have_are_refused(edges, cause):
    with pytest.raises(InputError, match=cause):
        measure(tables(), binning={"truth": {"edges": edges}})


def test_a_covariance_is_merged_with_its_bins():
    covariance = np.diag([1, 2, 3, 4.0]) + 0.5
    write_matrix("covariance.csv", covariance)
    found = measure(
        tables(data_covariance="covariance.csv"), binning={"reco": {"edges": [0, 20, 80]}}
    )
    assert found.observation.covariance.tolist() == [[5, 2], [2, 9]]


@pytest.mark.parametrize("form", ["edges in files", "bare with option", "bare with infinite edge"])
def test_an_overflow_that_poses_as_a_bin(form):
    given, sections = tables(), {"flow": {"truth_includes": "overflow"}}
    if form != "edges in files":
        np.savetxt("truth.csv", TRUTH)
        sections["binning"] = {"truth": {"edges": [0, 10, 20, 40]}}
    if form == "bare with infinite edge":
        sections = {"binning": {"truth": {"edges": [0, 10, 20, 40, float("inf")]}}}
    result = unfolded(given, **sections)
    assert result.values == pytest.approx(2 * TRUTH[:3], rel=1e-4)
    assert result.high[-1] == 40


def test_the_reco_overflow_can_be_a_measured_bin():
    sections = {"binning": {"reco": {"edges": [0, 10, 20, 40]}}}
    assert len(measure(tables(), **sections).data) == 3
    assert unfolded(tables(), flow={"reco": "overflow"}, **sections).values == pytest.approx(
        2 * TRUTH
    )


def test_densities_in_data_and_backgrounds_with_several_backgrounds():
    data = (2 * MIGRATION.sum(axis=1) + 30) / np.diff(EDGES)
    given = tables(
        data={"source": write_table("density.csv", data, data / 10, EDGES), "density": True},
        backgrounds={
            "a": {
                "source": write_table("a.csv", 10 / np.diff(EDGES), edges=EDGES),
                "density": True,
            },
            "b": {"source": write_table("b.csv", [40] * 4, edges=EDGES), "scale": 0.5},
        },
    )
    assert unfolded(given).values == pytest.approx(2 * TRUTH)


def test_a_varied_migration_keeps_the_nominal_fakes():
    given = tables(
        mc_reco=write_table("reco.csv", MIGRATION.sum(axis=1) + 5, edges=EDGES), fakes="fixed"
    )
    systematics = {"s": {"up": {"migration": write_matrix("up.csv", 1.05 * MIGRATION)}}}
    study = load_config(write_config(a={"inputs": given, "systematics": systematics})).studies["a"]
    analysis = study.analysis
    varied = read_variations(analysis.setup, study.variations, analysis.binning, analysis.flow)[
        "s", "up"
    ]
    assert varied.measurement.background == pytest.approx([5] * 4)
    assert "nominal fakes are kept" in " ".join(map(str, varied.remarks))


@pytest.mark.parametrize("order", ["first", "last"])
@pytest.mark.parametrize("shape", [(2, 3), (2, 3, 2)])
def test_th2_and_th3_go_with_a_flattened_migration(order, shape):
    size, edges = np.prod(shape), [np.arange(n + 1) * 2.5 for n in shape]
    truth = (100.0 * 2 ** np.arange(size)).reshape(shape)
    flat, index = truth.ravel("F" if order == "first" else "C"), np.arange(size + 1)
    write_root(
        "in.root",
        data=histogram(truth, *edges),
        truth=histogram(truth, *edges),
        migration=histogram(np.diag(flat / 2), index, index),
    )
    migration = {"source": "in.root:migration", "truth_axis": "y", "fastest_axis": order}
    given = {"data": "in.root:data", "mc_truth": "in.root:truth", "migration": migration}
    np.testing.assert_allclose(unfolded(given).to_hist().values(), 2 * truth)
    migration["fastest_axis"] = "last" if order == "first" else "first"
    with pytest.raises(InputError, match="bin order"):
        measure(given)


def test_a_matrix_on_other_edges_is_refused_unless_they_are_declared_an_index():
    index = np.arange(5)
    write_root(
        "in.root",
        migration=histogram(MIGRATION, index, index),
        covariance=histogram(np.eye(4), index, index),
    )
    migration = {"source": "in.root:migration", "truth_axis": "y"}
    with pytest.raises(InputError, match="ignore_edges"):
        measure(tables(migration=migration))
    given = tables(
        migration=migration | {"ignore_edges": True}, data_covariance="in.root:covariance"
    )
    assert unfolded(given).values == pytest.approx(2 * TRUTH)


def test_negative_weights_in_a_sparse_bin_do_not_pass_for_a_density():
    edges = [0, 1, 2]
    write_root(
        "in.root",
        data=histogram([80, 2], edges),
        migration=histogram(np.diag([80, 2]), edges, edges),
        truth=histogram([100, 1], edges, variances=[100, 3]),
    )
    migration = {"source": "in.root:migration", "truth_axis": "y"}
    result = unfolded({"data": "in.root:data", "migration": migration, "mc_truth": "in.root:truth"})
    assert result.values == pytest.approx([100, 2])
    assert "An efficiency of 1 is assumed" in result.warnings[0]


@pytest.mark.parametrize("with_truth", [False, True])
def test_global_bin_numbers_keep_the_misses_and_fakes_in_their_underflows(with_truth):
    index, cells = np.arange(5) + 0.5, np.zeros((6, 6))
    cells[1:5, 1:5], cells[0, 1:5], cells[1:5, 0] = MIGRATION, TRUTH - MIGRATION.sum(axis=0), 20
    write_root(
        "in.root",
        migration=histogram(cells.T, index, index, flow=True),
        data=histogram(2 * cells[1:5].sum(axis=1), index),
        truth=histogram(TRUTH, index),
    )
    given = {
        "data": "in.root:data",
        "migration": {"source": "in.root:migration", "truth_axis": "x"},
    }
    given["mc_truth"] = "in.root:truth" if with_truth else None
    axes = [{"edges": [0, 1, 5]}, {"edges": [10, 20, 40]}]
    assert unfolded(given, binning={"truth": axes, "reco": axes}).values == pytest.approx(2 * TRUTH)


def test_the_order_of_a_tables_rows_does_not_permute_a_bare_matrix(here):
    given = tables()
    header, *rows = (here / "data.csv").read_text().splitlines()
    (here / "data.csv").write_text("\n".join([header, *rows[::-1]]))
    result = unfolded(given)
    assert result.values == pytest.approx(2 * TRUTH)
    assert "not in ascending order" in result.warnings[0]


def test_a_covariance_on_an_index_follows_the_data_even_where_its_edges_would_fit():
    edges, index = np.arange(1, 6), np.arange(5)
    write_root("in.root", covariance=histogram(np.diag([1, 2, 3, 4]), index, index))
    given = tables(data_covariance="in.root:covariance")
    write_table("data.csv", MIGRATION.sum(axis=1), edges=edges)
    found = measure(given, binning={"reco": {"edges": [1, 2, 3, 4]}})
    assert found.observation.covariance.tolist() == [1, 2, 3]


def test_a_missing_object_lists_the_nearest_names():
    write_root(
        "in.root", **{f"dir/h_{name}": histogram([1], [0, 1]) for name in ["data", *"abcdefghij"]}
    )
    with pytest.raises(InputError, match=r"no object 'dir/h_dta'. Nearest: dir/h_data"):
        measure(tables(data="in.root:dir/h_dta"))


def test_a_truncated_root_file_is_refused(here):
    write_root("in.root", data=histogram([1, 2, 3, 4], EDGES))
    (here / "in.root").write_bytes((here / "in.root").read_bytes()[:300])
    with pytest.raises(InputError, match=r"in\.root.*complete"):
        measure(tables(data="in.root:data"))


@pytest.mark.parametrize("suffix", ["", "_2d"])
def test_stored_roounfold_responses_recover_their_truth(suffix):
    path = DATA / "roounfold_response.root"
    result = unfolded(
        {"data": f"{path}:data{suffix}", "roounfold": f"{path}:response{suffix}"}, "log_gp"
    )
    with uproot.open(path) as file:
        truth = file[f"data_truth{suffix}"].values().ravel()
    # The stored truth is that of one sample, so it has Poisson noise of its own.
    pulls = (result.values - truth) / np.sqrt(result.errors**2 + truth)
    assert np.abs(pulls).max() < 3
    assert (pulls**2).mean() < 1.5


def test_mc_truth_overrides_a_stored_responses_own():
    path = DATA / "roounfold_response.root"
    given = {"data": f"{path}:data", "roounfold": f"{path}:response"}
    own = measure(given).measurement
    write_table("truth.csv", 2 * own.reference[:8], edges=own.truth.edges[0])
    np.testing.assert_allclose(
        measure(given | {"mc_truth": "truth.csv"}).measurement.response_matrix[:, :8],
        own.response_matrix[:, :8] / 2,
    )
