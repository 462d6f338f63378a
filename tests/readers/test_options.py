"""What a config can say about its files, and that nothing given or stored is dropped in silence."""

import json
from pathlib import Path

import hist
import numpy as np
import pandas as pd
import pytest
from problems import DATA, histogram
from reading import as_data, histogram_in, matrix_in, noted
from running import measure, unfolded, write_config, write_matrix, write_root, write_table

from gpunfold import InputError
from gpunfold.cli.main import main
from gpunfold.config.varying import varied_inputs

pytestmark = pytest.mark.usefixtures("here")
SMEARING = np.array([[0.8, 0.1, 0], [0.2, 0.8, 0.2], [0, 0.1, 0.8]])
EDGES = [0, 1, 2, 3]
BINNING = {"truth": {"edges": EDGES}}
TRUTH = np.array([2000.0, 2000, 1000])


def write(name, text):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize(
    ("source", "option"),
    [
        ("in.root:h", {"delimiter": ","}),
        ("in.root:h", {"errors": "stat"}),
        ("in.root:h", {"fastest_axis": "first"}),
        ("a.npy", {"column": 0}),
        ("a.npy", {"encoding": "cp1251"}),
        ("a.npy", {"ignore_edges": True}),
        ("a.csv", {"axes": ["pt"]}),
        ("a.csv:value", {"column": "low"}),
    ],
)
def test_an_option_without_effect_is_refused(source, option):
    write_root("in.root", h=histogram(np.array([9.0, 4, 1]), EDGES))
    np.save("a.npy", [9, 4, 1])
    write_table("a.csv", [9, 4, 1])
    with pytest.raises(InputError, match=f"{next(iter(option))} cannot apply"):
        as_data({"source": source, **option}, EDGES)
    if "column" not in option:
        assert as_data({"source": source, **option, "strict": False}, EDGES).data[0] == 9


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("n,stat_err\n9,5\n4,5\n1,5", {"column": "n"}, "Ignored: stat_err"),
        ("value,error,syst\n9,3,5\n4,2,5\n1,1,5", {}, "Ignored: syst"),
        ("0 1 9\n1 2 4\n2 3 1", {"column": 2}, "columns 0 and 1) are not used"),
        ("bin_edge,value\n0,9\n1,4\n2,1", {}, "(bin_edge) are not used"),
    ],
)
def test_unused_errors_and_edges_warn(text, options, words):
    experiment = as_data({"source": write("a.csv", text), **options}, EDGES)
    assert experiment.data.tolist() == [9, 4, 1]
    assert noted(experiment, words)


def test_edges_under_other_names_are_checked():
    write("a.csv", "pt_min,pt_max,value\n0,1,9\n1,2,4\n2,3,1")
    assert as_data("a.csv", EDGES).measurement.notes == ()
    with pytest.raises(InputError, match=r"data \(a\.csv\).*do not cover"):
        as_data("a.csv", [0, 1, 2, 4])


@pytest.mark.parametrize("mark", "!%#")
def test_comments_of_other_programs(mark):
    Path("a.m").write_bytes(
        f"{mark}KIND=Matrix\0 {'x' * 20}\n1 2\n3 4 ! last\n{mark}END=\n".encode()
    )
    assert matrix_in("a.m", truth_axis="columns").values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("header", "row", "truth_axis"),
    [
        ("gen_lo,gen_hi,det_lo,det_hi,n", "{j},{J},{i},{I},{v}", "gen"),
        ("low_0,high_0,low_1,high_1,value,error", "{i},{I},{j},{J},{v},0.5", "y"),
        ("truth,reco,value", "{J},{I},{v}", "x"),
        ("", "{i} {j} {v}", "y"),
    ],
)
def test_a_matrix_with_a_row_for_each_filled_cell(header, row, truth_axis):
    cells = np.argwhere(SMEARING)[::-1]
    rows = [row.format(i=i, I=i + 1, j=j, J=j + 1, v=SMEARING[i, j]) for i, j in cells]
    write("a.csv", "\n".join([header, *rows]))
    assert matrix_in("a.csv", truth_axis=truth_axis).values.tolist() == SMEARING.tolist()


@pytest.mark.parametrize("header", ["", "a,b,c\n"])
def test_a_square_of_bare_numbers_is_no_list_of_cells(header):
    with pytest.raises(InputError, match="rows or columns"):
        matrix_in(write("a.csv", f"{header}1,2,3\n4,5,6\n7,8,9"), truth_axis="x")


def test_a_bare_matrix_that_is_finer_than_the_data_states_its_edges():
    fine = np.repeat(SMEARING, 2, axis=0) * np.tile([[0.25], [0.75]], (3, 1)) * 1000
    inputs = {
        "data": write_table("data.csv", SMEARING @ TRUTH),
        "migration": write_matrix("m.csv", fine, reco_edges={"bins": 6, "range": [0, 3]}),
        "mc_truth": {"source": write("t.txt", "400 600 1000 1000"), "edges": [0, 0.5, 1, 2, 3]},
    }
    result = unfolded(inputs, binning=BINNING | {"reco": {"edges": EDGES}})
    assert result.values == pytest.approx(TRUTH)


@pytest.mark.parametrize("kind", ["response", "migration", "with_truth"])
@pytest.mark.parametrize(
    ("table", "efficiency"),
    [("0.5 0.25 0.2", [0.5, 0.25, 0.2]), ("low,high,value\n0,2,0.5\n2,3,0.2", [0.5, 0.5, 0.2])],
)
def test_an_efficiency_multiplies_the_response(kind, table, efficiency):
    key, factor = ("response", 1) if kind == "response" else ("migration", 1000)
    inputs = {
        "data": write_table("data.csv", SMEARING @ (TRUTH * efficiency)),
        key: write_matrix("m.csv", factor * SMEARING),
        "efficiency": write("e.txt", table),
    }
    if kind == "with_truth":
        inputs["mc_truth"] = write_table("t.csv", [2000] * 3)
    result = unfolded(inputs, binning=BINNING)
    assert result.values == pytest.approx(TRUTH * (1 + (kind == "with_truth")))
    assert not any("no simulated truth" in warning for warning in result.warnings)


def test_an_efficiency_weights_merged_bins_and_keeps_the_share_of_fakes():
    generated, efficiency = np.array([3000.0, 1000, 1000]), np.array([0.5, 0.25, 0.2])
    matched = SMEARING * generated
    inputs = {
        "data": write_table("data.csv", 1.1 * (matched * efficiency).sum(axis=1)),
        "migration": write_matrix("m.csv", matched),
        "mc_truth": write_table("t.csv", generated),
        "mc_reco": write_table("r.csv", 1.1 * matched.sum(axis=1)),
        "efficiency": write_table("e.csv", efficiency, errors=0.04 * efficiency),
    }
    result = unfolded(inputs, binning={"truth": {"edges": [0, 2, 3]}})
    assert result.values == pytest.approx([4000, 1000], rel=1e-5)
    assert any("up to 4.0% of it, are not propagated" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("50 25 20", "scale: 0.01"),
        ("low,high,value\n0,1.5,0.5\n1.5,3,0.2", r"holds all of the truth bin \[1, 2\)"),
        ("low,high,value\n0,2,0.5", r"holds all of the truth bin \[2, 3\)"),
    ],
)
def test_an_efficiency_that_does_not_fit_is_blamed(table, words):
    inputs = {"data": write_table("d.csv", TRUTH), "response": write_matrix("m.csv", SMEARING)}
    with pytest.raises(InputError, match=rf"^efficiency \(e\.txt\).*{words}"):
        measure(inputs | {"efficiency": write("e.txt", table)}, binning=BINNING)


def test_a_tefficiency_serves_as_the_efficiency():
    inputs = {
        "data": write_table("data.csv", [42, 70, 117], edges=[0, 1, 3, 6]),
        "response": write_matrix("m.csv", np.eye(3)),
        "efficiency": f"{DATA / 'containers.root'}:efficiency",
    }
    result = unfolded(inputs, binning={"truth": {"edges": [0, 1, 3, 6]}})
    assert result.values == pytest.approx([53, 95, 162])


@pytest.mark.parametrize("area", [8.0, 1e9, 1e-6])
@pytest.mark.parametrize("method", ["maximum_likelihood", "log_gp"])
def test_a_response_with_units_only_rescales_the_result(area, method):
    def fitted(factor, **options):
        inputs = {
            "data": write_table("data.csv", SMEARING @ TRUTH),
            "response": write_matrix("m.csv", factor * SMEARING, **options),
            "mc_truth": write_table("t.csv", TRUTH / factor),
        }
        return unfolded(inputs, method)

    plain, result = fitted(1), fitted(area, units="cm²")
    assert result.values * area == pytest.approx(plain.values, rel=1e-5)
    assert result.errors * area == pytest.approx(plain.errors, rel=1e-3)
    assert result.warnings == plain.warnings
    if area > 1:
        with pytest.raises(InputError, match="`units`"):
            fitted(area)


def titled(x, y):
    axes = (hist.axis.Variable(EDGES, label=label) for label in (x, y))
    return hist.Hist(*axes, data=1000 * SMEARING)


@pytest.mark.parametrize(("truth_axis", "warns"), [("x", True), ("y", False), ("true pT", False)])
def test_axis_titles_are_shown_and_warn_if_they_contradict(truth_axis, warns, capsys):
    write_root("in.root", m=titled("reco pT", "true pT"))
    migration = {"source": "in.root:m", "truth_axis": truth_axis}
    write_config(a={"inputs": {"data": write_table("data.csv", TRUTH), "migration": migration}})
    assert main(["check", "config.yaml"]) == 0
    output = capsys.readouterr().out
    assert f"truth is '{'reco' if warns else 'true'} pT'" in output
    assert ("transposed" in output) == warns


def test_a_migration_whose_variances_are_all_zero_holds_counts():
    def errors(variances):
        write_root("in.root", m=histogram(1000 * SMEARING, EDGES, EDGES, variances=variances))
        migration = {"source": "in.root:m", "truth_axis": "y"}
        return unfolded({"data": write_table("data.csv", TRUTH), "migration": migration}).errors

    assert errors(0 * SMEARING) == pytest.approx(errors(1000 * SMEARING))


def test_an_infinite_edge_makes_a_flow_bin():
    stored = hist.Hist(hist.axis.Variable([0, 1, 2, np.inf])).fill([0.5, 1.5, 1.5, 7, np.inf])
    write_root("in.root", h=stored)
    found = histogram_in("in.root", "h")
    assert found.values.tolist() == [0, 1, 2, 2]
    assert found.bins.outside.tolist() == [True, False, False, True]


def test_a_refusal_names_the_file_at_fault():
    inputs = {
        "data": write("data.csv", "low,high,value\n0,2,4400\n1.5,3,2600"),
        "mc_truth": write_table("t.csv", [7000, 5000]),
        "response": write_matrix("m.csv", SMEARING[:2, :2]),
    }
    with pytest.raises(InputError, match=r"^data \(data\.csv\): .*overlaps"):
        measure(inputs)
    write_root("in.root", c=histogram(np.ones((3, 2)), EDGES, EDGES[:3]))
    with pytest.raises(InputError, match=r"in\.root:c.*shape \(3, 2\)"):
        measure(inputs | {"data": "t.csv", "data_covariance": "in.root:c"})


def test_numbers_of_axes_are_always_the_files():
    path = DATA / "containers.root"
    by_name = matrix_in(path, "sparse_wide", "reco", axes=["reco", "centrality"])
    assert (
        matrix_in(path, "sparse_wide", "1", axes=[1, 2]).values.tolist() == by_name.values.tolist()
    )


def test_a_variation_keeps_the_rest_of_the_selection():
    nominal = {"data": {"source": "h.json", "select": {"syst": "nominal", "cent": [0, 50]}}}
    varied = varied_inputs(nominal, {"data": {"select": {"syst": "up"}}})
    assert varied["data"]["select"] == {"syst": "up", "cent": [0, 50]}


def test_histograms_follow_the_order_of_the_matrixs_named_axes():
    def write_json(name, names, values):
        axis = {"type": "variable", "edges": [0, 1, 2], "underflow": False, "overflow": False}
        axes = [axis | {"metadata": {"name": own}} for own in names]
        storage = {"type": "double", "values": np.reshape(values, [2] * len(names)).tolist()}
        return write(name, json.dumps({"uhi_schema": 1, "axes": axes, "storage": storage}))

    response = {"source": write_json("r.json", "abAB", np.eye(4)), "truth_axis": ["A", "B"]}
    inputs = {"response": response, "data": write_json("d.json", "ba", [1, 3, 2, 4])}
    assert measure(inputs).data.tolist() == [1, 2, 3, 4]


def test_an_efficiency_with_a_simulated_reco_on_wider_bins():
    fine = np.repeat(500 * SMEARING, 2, axis=0)
    inputs = {
        "data": write_table("data.csv", 1.1 * SMEARING @ TRUTH / 2),
        "migration": write_matrix("m.csv", fine, reco_edges={"bins": 6, "range": [0, 3]}),
        "mc_truth": write_table("t.csv", [1000] * 3),
        "mc_reco": write_table("r.csv", 1100 * SMEARING.sum(axis=1)),
        "efficiency": write("e.txt", "0.5 0.5 0.5"),
    }
    result = unfolded(inputs, binning=BINNING | {"reco": {"edges": EDGES}})
    assert result.values.sum() == pytest.approx(TRUTH.sum())


def test_matrices_as_pandas_writes_them():
    wide = pd.DataFrame(SMEARING, [0.5, 1.5, 2.5], [0.5, 1.5, 2.5])
    wide.to_csv("wide.csv")
    wide.rename_axis(index="reco", columns="truth").stack().rename("n").reset_index().to_csv(
        "long.csv"
    )
    assert matrix_in("wide.csv", truth_axis="columns").values.tolist() == SMEARING.tolist()
    assert matrix_in("long.csv", truth_axis="truth").values.tolist() == SMEARING.tolist()
