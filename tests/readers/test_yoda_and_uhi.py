import gzip
import json
import zipfile
from pathlib import Path

import h5py
import hist
import numpy as np
import pytest
import uhi.io
import uhi.io.hdf5
import uhi.io.json
import uhi.io.uproot
import uhi.io.zip
import uproot
from reading import as_data, histogram_in, matrix_in

import gpunfold
from gpunfold import InputError
from gpunfold.config.sections.outputs import Publish
from gpunfold.presentation.exports.yoda import write_yoda
from gpunfold.presentation.naming import Naming

pytestmark = pytest.mark.usefixtures("here")
EDGES = "Edges(A1): [0.0e+00, 1.0e+00, 3.0e+00]\n"
# Each has the bins [0, 1) and [1, 3), the values 9 and 4, and the errors 2 and 1.
OBJECTS = {
    "HISTO1D": "Title=a\nTotal Total 20 9 0 0 9\nUnderflow Underflow 2 2 0 0 2\n"
    "Overflow Overflow 5 2 0 0 2\n0 1 9 4 0 0 3\n1 3 4 1 0 0 2",
    "HISTO1D_V2": "Title: a\n---\n# ID ID\nTotal\tTotal\t20 9 0 0 9\n"
    "Underflow\tUnderflow\t2 2 0 0 2\nOverflow\tOverflow\t5 2 0 0 2\n0 1 9 4 0 0 3\n1 3 4 1 0 0 2",
    "HISTO1D_V3": f"---\n{EDGES}2 2 0 0 2\n9 4 0 0 3\n4 1 0 0 2\n5 2 0 0 2",
    "SCATTER2D_V2": "Title: {0: {}}\n---\n0.3333333 0.3333333 0.6666666 9 1 3\n2 1 1 4 1 1",
    "ESTIMATE1D_V3": f'---\n{EDGES}ErrorLabels: ["stats", "a, b"]\nnan --- --- --- ---\n'
    "9 -1.2 1.2 1.6 -1.6\n4 -1 1 --- ---\n-nan --- --- --- ---",
}


def block(kind, body, path="/A/x"):
    return f"BEGIN YODA_{kind} {path}\n{body}\nEND YODA_{kind}\n\n"


@pytest.mark.parametrize("name", ["a.yoda", "a.yoda.gz"])
@pytest.mark.parametrize("kind", OBJECTS)
def test_yoda_of_every_age(kind, name):
    text = block("COUNTER_V2", "---\n1 1 1", "/_EVTCOUNT")
    text += "".join(block(kind, OBJECTS[kind], path) for path in ("/RAW/A/x", "/A/x", "/A/x[up]"))
    Path(name).write_bytes(gzip.compress(text.encode()) if "gz" in name else text.encode())
    for wanted in (None, "/A/x", "A/x[up]"):
        notes = []
        found = histogram_in(name, wanted, notes)
        assert found.bins.edges[0] == pytest.approx([0, 1, 3])
        assert found.in_range().values.tolist() == [9, 4]
        assert found.in_range().variances == pytest.approx([4, 1])
        assert found.values.sum() == (20 if "HISTO" in kind else 13)
        assert any("density" in note.text for note in notes) == ("HISTO" not in kind)
    assert as_data({"source": name, "density": True}, [0, 1, 3]).data == pytest.approx([9, 8])
    with pytest.raises(InputError, match="It is a COUNTER"):
        histogram_in(name, "/_EVTCOUNT")


def test_the_two_versions_of_yoda_order_their_cells_differently():
    matrix = np.arange(1.0, 7).reshape(2, 3)
    old = [f"{i} {i + 1} {j} {j + 1} {matrix[i, j]} 1 0 0 0 0 0 1" for i, j in np.ndindex(2, 3)]
    new = [f"{value} 1 0 0 0 0 0 1" for value in np.pad(matrix, 1).T.ravel()]
    Path("a.yoda").write_text(
        block("HISTO2D_V2", "\n".join(["---", "Total Total 21 6 0 0 0 0 0 6", *old]), "/old")
        + block(
            "HISTO2D_V3",
            "\n".join(["---", "Edges(A1): [0, 1, 2]", "Edges(A2): [0, 1, 2, 3]", *new]),
            "/new",
        )
    )
    for name in ("/old", "/new"):
        assert matrix_in("a.yoda", name).in_range().values.tolist() == matrix.tolist()


def test_a_discrete_yoda_axis_starts_with_the_other_values():
    body = "---\nEdges(A1): [1, 2]\n7 7 0 0 7\n9 9 0 0 9\n4 4 0 0 4"
    Path("a.yoda").write_text(block("BINNEDHISTO<I>_V3", body))
    assert as_data("a.yoda", [0.5, 1.5, 2.5]).data.tolist() == [9, 4]


def test_a_cut_off_yoda_file_is_refused():
    Path("a.yoda").write_text(block("HISTO1D_V2", OBJECTS["HISTO1D_V2"])[:-36])
    with pytest.raises(InputError, match="Is the file complete"):
        histogram_in("a.yoda")


def test_written_yoda_has_every_slice_with_all_its_errors():
    sources = {'lumi "2018"': gpunfold.Systematic(normalisation=0.1)}
    problem = gpunfold.Problem(
        np.eye(5), [[0, 1, 3], [[0, 1, 2, 4], [0, 2, 4]]], systematics=sources
    )
    result = gpunfold.unfold(problem, [10, 20, 30, 40, 50], method=gpunfold.MaximumLikelihood())
    write_yoda(Path("a.yoda"), result, Naming.of(Publish(name="N\nEND YODA_"), 2))
    found = [histogram_in("a.yoda", f"/REF/GPUNFOLD/d0{number}-x01-y01") for number in (1, 2)]
    assert np.concatenate([own.values for own in found]) == pytest.approx(result.values)
    assert np.concatenate([own.variances for own in found]) == pytest.approx(result.errors**2)
    assert found[1].bins.edges[0].tolist() == [0, 2, 4]
    own = histogram_in("a.yoda", "/REF/GPUNFOLD/d02-x01-y01", errors='lumi "2018"')
    assert own.variances == pytest.approx([16, 25])
    assert "total" not in Path("a.yoda").read_text(), "other readers add up all labels"


def sample():
    rng = np.random.default_rng(0)
    axes = (
        hist.axis.StrCategory(["nominal", "up"], name="systematic"),
        hist.axis.Regular(3, 0, 3, name="gen", underflow=False),
        hist.axis.Variable([0, 1, 2, 2.5, 3], name="det"),
    )
    events = rng.choice(["nominal", "up"], 300), *rng.uniform(-0.5, 3.5, (2, 300))
    return hist.Hist(*axes, storage=hist.storage.Weight()).fill(*events, weight=rng.random(300))


def serialised(form, stored):
    name = f"h.{form}"
    if form == "json":
        Path(name).write_text(json.dumps({"dir/h": stored}, default=uhi.io.json.default))
    elif form == "zip":
        with zipfile.ZipFile(name, "w") as file:
            uhi.io.zip.write(file, "dir/h", stored)
    elif form == "h5":
        with h5py.File(name, "w") as file:
            uhi.io.hdf5.write(file.create_group("dir/h"), stored)
    else:
        with uproot.recreate(name) as file:
            uhi.io.uproot.write(file, "dir/h", stored)
    return name


@pytest.mark.skipif(not hasattr(hist.Hist, "_to_uhi_"), reason="this hist cannot write them")
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("form", ["json", "zip", "h5", "root"])
def test_uhi_files_give_what_hist_holds(form, sparse):
    whole = sample()
    stored = whole._to_uhi_()
    name = serialised(form, uhi.io.to_sparse(stored) if sparse else stored)
    expected = whole[{"systematic": "up"}].project("det", "gen")
    found = matrix_in(name, "dir/h", "gen", select={"systematic": "up"})
    assert found.values == pytest.approx(expected.values(flow=True))
    assert found.variances == pytest.approx(expected.variances(flow=True))
    assert found.columns.outside.tolist() == [False, False, False, True]
    universe = matrix_in(name, "dir/h", "x", index=1, index_axis="first")
    assert universe.values == pytest.approx(found.values)
    with pytest.raises(InputError, match=r"'systematic'.*nominal, up.*`select`"):
        histogram_in(name, "dir/h", axes="det")
    with pytest.raises(InputError, match="There is no"):
        histogram_in(name, "h")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"uhi_schema": 2}, "schema 2"),
        ({"storage": {"type": "mean"}}, "profile"),
        ({"storage": {"type": "double", "values": [1, 2]}}, "shape"),
        ({"axes": [{"type": "regular"}]}, "does not follow"),
    ],
)
def test_what_is_no_uhi_histogram_is_refused(change, words):
    axis = {"type": "variable", "edges": [0, 1, 2], "underflow": False, "overflow": True}
    stored = {"uhi_schema": 1, "axes": [axis], "storage": {"type": "int", "values": [1, 2, 3]}}
    Path("h.json").write_text(json.dumps(stored))
    assert histogram_in("h.json").in_range().values.tolist() == [1, 2]
    Path("h.json").write_text(json.dumps(stored | change))
    with pytest.raises(InputError, match=words):
        histogram_in("h.json")
