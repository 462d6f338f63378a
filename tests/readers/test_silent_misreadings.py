"""Files and cuts that could be read in a wrong way without any error."""

import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from running import measure, unfolded, write_config, write_matrix, write_table

from gpunfold import InputError
from gpunfold.basics import limits
from gpunfold.cli.main import main
from gpunfold.formats.events.expressions.parsing import parse
from gpunfold.histograms.listings import ListedAxis

pytestmark = pytest.mark.usefixtures("here")
BINNING = {"truth": {"edges": [0, 1, 2]}, "reco": {"edges": [0, 1, 2]}}
TRUE = np.repeat([0.5, 1.5], [400, 200])
FOUND = np.arange(600) % 2 == 0


def with_data(source):
    return measure({"data": source, "response": write_matrix("r.csv", np.eye(2))}, binning=BINNING)


@pytest.mark.parametrize("flag", [{}, {"passed_reco": "found"}])
@pytest.mark.parametrize("truth", ["number", "vector"])
@pytest.mark.parametrize("reco", ["null_record.pt", "null_element", "null_vector"])
def test_a_null_makes_only_its_own_column_missing(reco, truth, flag):
    def column(present, absent):
        return [present(t) if found else absent for t, found in zip(TRUE, FOUND, strict=True)]

    table = {
        "number": TRUE,
        "vector": [[t] for t in TRUE],
        "found": FOUND,
        "null_record": column(lambda t: {"pt": t}, None),
        "null_element": column(lambda t: [t], [None]),
        "null_vector": column(lambda t: [t], None),
    }
    pq.write_table(pa.table(table), "mc.parquet")
    events = {"source": "mc.parquet", "truth": truth, "reco": reco, **flag}
    inputs = {"data": write_table("data.csv", [200, 100]), "mc_events": events}
    np.testing.assert_allclose(unfolded(inputs, binning=BINNING).values, [400, 200])


@pytest.mark.parametrize(
    "cut", ["a > 0 != b > 0", "a == b < 1", "a == b == 1", "(a > 0) ^ (b > 0)"]
)
def test_a_cut_that_cpp_and_python_read_differently_is_refused(cut):
    with pytest.raises(InputError, match="!="):
        parse(cut, lambda name: False)


def test_a_single_precision_literal_equals_such_a_column():
    passes = parse("wp >= 0.7f", lambda name: False).evaluate({"wp": np.float32([0.69, 0.7])})
    assert passes.tolist() == [False, True]


@pytest.mark.parametrize(
    "labels",
    [
        [r"$2.5\times10^{-4}$", r"$5\times10^{-4}$", r"$1\times10^{-3}$"],
        ["1e-5 to 1e-4", "1e-4 to 1e-3", "1e-3 to 1e-2"],
        ["1/8", "1/4", "1/2"],
    ],
)
def test_labels_with_powers_or_fractions_keep_their_order(labels):
    assert list(ListedAxis.of_labels("x", labels).labels) == labels


def test_hepdata_blocks_without_qualifiers_and_a_spreadsheets_error():
    header = "x,x LOW,x HIGH"
    text = (
        f"#: name: T\n{header},Data\n0.5,0,1,9\n1.5,1,2,4\n\n{header},Other\n0.5,0,1,2\n1.5,1,2,7\n"
    )
    Path("t.csv").write_text(text)
    assert with_data("t.csv:Data").data.tolist() == [9, 4]
    assert with_data("t.csv:Other").data.tolist() == [2, 7]
    Path("bad.csv").write_text(text.replace("1.5,1,2,4", "#N/A,1,2,4"))
    with pytest.raises(InputError, match="spreadsheet's error"):
        with_data("bad.csv:Data")


def test_a_pickle_is_refused_with_advice():
    Path("out.coffea").write_bytes(b"\x80\x04")
    with pytest.raises(InputError, match="save each histogram as UHI"):
        with_data("out.coffea:pt")


@pytest.mark.parametrize("name", ["big.npz", "big.zip"])
def test_a_member_that_unpacks_to_too_much_is_refused_unread(name, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MEMBER_BYTES", 1000)
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("values.npy", bytes(2000))
    with pytest.raises(InputError, match="unpacked"):
        with_data(name)


def test_the_limit_on_reco_bins_is_for_all_channels(capsys):
    inputs = {"data": write_table("d.csv", [1, 2]), "response": write_matrix("r.csv", np.eye(2))}
    binning = BINNING | {"reco": {"bins": 8000, "range": [0, 2]}}
    write_config(a={"channels": dict.fromkeys("abc", inputs), "binning": binning})
    assert main(["check", "config.yaml"]) == 1
    assert "24000 reco bins exceed" in capsys.readouterr().err


@pytest.mark.parametrize(("given", "severities"), [(0.25, ["failure"]), (0.9, [])])
def test_an_efficiency_beside_the_simulations_own(given, severities):
    inputs = {
        "data": write_table("data.csv", [200, 100]),
        "migration": write_matrix("migration.csv", np.diag([500, 250])),
        "mc_truth": write_table("truth.csv", [2000, 1000]),
        "efficiency": write_table("efficiency.csv", [given] * 2),
    }
    findings = unfolded(inputs, binning=BINNING).findings
    assert [found.severity for found in findings if found.code == "efficiency_twice"] == severities


def test_a_list_of_selected_events_has_its_reference_divided_by_the_efficiency():
    pq.write_table(pa.table({"t": TRUE, "r": TRUE}), "mc.parquet")
    inputs = {
        "data": write_table("data.csv", [400, 200]),
        "mc_events": {"source": "mc.parquet", "truth": "t", "reco": "r"},
        "efficiency": write_table("efficiency.csv", [0.2, 0.8]),
    }
    np.testing.assert_allclose(measure(inputs, binning=BINNING).measurement.reference, [2000, 250])
    np.testing.assert_allclose(unfolded(inputs, "iterative", binning=BINNING).values, [2000, 250])
