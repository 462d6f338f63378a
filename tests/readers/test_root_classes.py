"""Classes that only ROOT, RooUnfold and TUnfold write."""

from pathlib import Path

import numpy as np
import pytest
import uproot
from problems import DATA
from reading import histogram_in, matrix_in
from running import unfolded

from gpunfold import InputError

pytestmark = pytest.mark.usefixtures("here")
FILE = DATA / "containers.root"


@pytest.mark.parametrize("kind", ["TList", "THashList", "TObjArray", "TFolder", "THStack"])
def test_histograms_are_found_in_lists(kind):
    assert histogram_in(FILE, f"{kind}/a").in_range().values.tolist() == [9, 4, 1]
    if "List" in kind:
        assert histogram_in(FILE, f"{kind}/inner/b").in_range().values.tolist() == [8, 5, 2]
    for name, words in ((kind, "Name an object in it.*a"), (f"{kind}/c", "no object 'c'")):
        with pytest.raises(InputError, match=words):
            histogram_in(FILE, name)


@pytest.mark.parametrize("name", ["sparse", "sparse_wide", "dense", "dense_counts"])
def test_a_thn_gives_roots_own_projection(name):
    with uproot.open(FILE) as file:
        values, variances = (f(file[f"{name}_projected"]) for f in (_values, _variances))
    found = matrix_in(FILE, name, "truth", axes=["reco title", "truth"])
    assert found.values == pytest.approx(values.T)
    assert (found.values if found.variances is None else found.variances) == pytest.approx(
        variances.T
    )
    assert found.columns.edges[0].tolist() == [0, 1, 3, 6]
    assert histogram_in(FILE, name, axes=0).values == pytest.approx(values.sum(axis=1))


def _values(stored):
    return stored.values(flow=True)


def _variances(stored):
    return stored.variances(flow=True)


@pytest.mark.parametrize("name", ["sparse_wide", "dense_counts"])
def test_the_ranges_of_a_further_axis_add_up(name):
    parts = [matrix_in(FILE, name, "x", select={"centrality": own}).values for own in ([0, 1], 1.5)]
    assert parts[0].sum() > 100 < parts[1].sum()
    assert sum(parts) == pytest.approx(matrix_in(FILE, name, "x", axes=[0, 1]).values)
    for options, words in (({}, "3 axes"), ({"select": {"centrality": [0, 1.5]}}, "no edge")):
        with pytest.raises(InputError, match=words):
            matrix_in(FILE, name, "x", **options)


def test_a_tefficiency_is_its_ratio_with_binomial_errors():
    found, total = histogram_in(FILE, "efficiency").in_range(), np.array([53, 95, 162])
    assert found.values == pytest.approx([42, 70, 117] / total)
    assert found.variances == pytest.approx(found.values * (1 - found.values) / total)


@pytest.mark.parametrize("name", ["graph", "symmetric_graph"])
def test_a_graphs_error_bars_are_its_bins(name):
    found = histogram_in(FILE, name)
    assert found.bins.edges[0] == pytest.approx([0, 1, 3, 6])
    assert np.sqrt(found.variances) == pytest.approx([2, 0.5, 0.2])
    assert histogram_in(FILE, "points").points.low.ravel().tolist() == [0.5, 2, 4.5]


@pytest.mark.parametrize("name", ["full", "null", "empty"])
def test_a_roounfold_response_without_a_measured_histogram_has_no_fakes(name):
    path = DATA / "roounfold_without_measured.root"
    result = unfolded({"data": f"{path}:data", "roounfold": f"{path}:{name}"})
    assert result.values == pytest.approx([100_000, 30_000, 8000, 3000])
    assert result.warnings == ()


def test_roounfolds_overflow_flag_is_pointed_out():
    path = DATA / "roounfold_overflow.root"
    inputs = {"data": f"{path}:data", "roounfold": f"{path}:r"}
    assert any("reco: both" in warning for warning in unfolded(inputs).warnings)
    result = unfolded(inputs, "log_gp", flow={"reco": "both"})
    assert abs(result.values[-1] - 1000) < result.errors[-1]
    assert not any("UseOverflow" in warning for warning in result.warnings)


def global_bins(suffix, edges, **data):
    path, axes = DATA / "tunfold_global_bins.root", [{"edges": edges}, {"edges": [0, 1, 2]}]
    migration = {"source": f"{path}:mig{suffix}", "truth_axis": "x", "fastest_axis": "first"}
    inputs = {"data": {"source": f"{path}:data{suffix}", **data}, "migration": migration}
    return unfolded(inputs, binning={"truth": axes, "reco": axes})


@pytest.mark.parametrize(("suffix", "flow"), [("", []), ("_over", [np.inf])])
def test_tunfolds_global_bins_with_and_without_flow(suffix, flow):
    edges = [0, 10, 20, 30, *flow]
    result = global_bins(suffix, edges, fastest_axis="first")
    assert result.values == pytest.approx([2000, 1800, 800, 600, 200, 100])
    for data, warns in (({}, True), ({"fastest_axis": "last"}, False)):
        warnings = global_bins(suffix, edges, **data).warnings
        assert any("mixed up" in warning for warning in warnings) == warns


def test_only_a_damaged_file_is_called_incomplete():
    whole = FILE.read_bytes()
    for content, incomplete in ((whole[:9000], True), (b"", True), (b"low,high,value\n", False)):
        Path("in.root").write_bytes(content)
        with pytest.raises(InputError) as refusal:
            histogram_in("in.root", "dense")
        assert ("Is the file complete?" in str(refusal.value)) == incomplete
    with pytest.raises(InputError, match="holds no 'x'"):
        histogram_in(FILE, "graph/x")
