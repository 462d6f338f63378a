"""Cuts, arithmetic, fields and names in event lists."""

from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import DATA
from running import measure, write_matrix
from test_events import BINNING, COLUMNS, EDGES, events, store

from gpunfold import InputError
from gpunfold.basics.lookup_names import matching
from gpunfold.formats.events.expressions.parsing import parse

pytestmark = pytest.mark.usefixtures("here")
X, Y = np.array([-2.5, -1, 0.5, 1, 3]), np.array([2.0, 4, 0.25, 1, 9])
N, FLAG = np.array([0, 3, 4, 7, 200], np.uint8), np.array([True, False, True, True, False])
ARRAYS = {"x": X, "y": Y, "n": N, "flag": FLAG, "p T": Y, "run": np.arange(5) + 2**60}


def value_of(text):
    return parse(text, ARRAYS.__contains__).evaluate(ARRAYS)


@pytest.mark.parametrize(
    ("spellings", "expected"),
    [
        (["-x**2", "-x^2", "-pow(x, 2)", "-TMath::Power(x,2)"], -(X**2)),
        (["2**-y", "2^-y"], 2**-Y),
        (["2**y**0.5"], 2 ** np.sqrt(Y)),
        (["x - y - 1", "x-(y+1.f)"], X - Y - 1),
        (["x / y * 1e3", "x/`p T`*1000"], X / Y * 1000),
        (["n / 2"], [0, 1.5, 2, 3.5, 100]),
        (["n + n - 1"], [-1, 5, 7, 13, 399]),
        (["flag + flag"], 2 * FLAG),
        (["abs(x) < 2 and flag", "fabs(x)<2&&flag", "(np.abs(x) < 2) & flag"], [0, 0, 1, 1, 0]),
        (["0 < x <= 1", "x > 0 & x <= 1", "!(x <= 0 || x > 1)"], [0, 0, 1, 1, 0]),
        (["not x > 0 or flag and y > 1", "~(x > 0) | (flag & (y > 1))"], [1, 1, 0, 0, 0]),
        (["x if flag else y", "flag ? x : y", "where(flag, x, y)"], np.where(FLAG, X, Y)),
        (["(n & 4) != 0", "(n >> 2) % 2", "(n & 0x4) == 4"], [0, 0, 1, 1, 0]),
        (["run % 2 == 1"], [0, 1, 0, 1, 0]),
        ([f"run == {2**60 + 1}"], [0, 1, 0, 0, 0]),
        (["atan2(y, x) / pi", "TMath::ATan2(y,x)/TMath::Pi()"], np.arctan2(Y, X) / np.pi),
        (["max(x, y)", "std::max(x, y)"], np.maximum(X, Y)),
    ],
)
def test_both_spellings_mean_what_they_say(spellings, expected):
    for text in spellings:
        assert np.asarray(value_of(text), float) == pytest.approx(np.asarray(expected, float)), text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').system('touch gone')", "not understood"),
        ("open(x)", "no function 'open'"),
        ("x.sum()", "no function"),
        ("[x for x in y]", "not understood"),
        ("lambda: x", "nothing more"),
        ("x = 1", "Compare with =="),
        ("n & 4 == 4", "brackets"),
        ("x & y", "whole numbers"),
        ("~n", "flags"),
        ("x +", "It ends"),
        ("(x", r"'\)' is expected"),
        ("sqrt(x, y)", "takes 1"),
        ("(" * 200 + "x" + ")" * 200, "nested"),
        ("x+" * 2000 + "x", "parts"),
    ],
)
def test_anything_else_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        value_of(text)


@settings(derandomize=True, max_examples=400, database=None)
@given(st.lists(st.sampled_from([*"xn(),-*^<&|!?:9 ", "flag", " if ", " else ", "not ", "max"])))
def test_any_text_gives_a_value_or_a_clear_error(parts):
    try:
        node = parse("".join(parts), ARRAYS.__contains__)
        value = node.evaluate(dict.fromkeys(node.columns(), N))
    except InputError as error:
        assert str(error).endswith(".")
    else:
        assert np.shape(value) in ((), (5,))


def data_of(source, edges=EDGES, **options):
    response = write_matrix("response.csv", np.eye(len(edges) - 1))
    binning = {"truth": {"edges": edges}, "reco": {"edges": edges}}
    inputs = {"data": {"source": source, **options}, "response": response}
    return measure(inputs, binning=binning).data


@pytest.mark.parametrize("form", ["ttree", "rntuple", "vectors", "parquet", "csv", "german"])
def test_cuts_and_arithmetic_in_every_format(form):
    frame = events()
    source = f"e.{store(frame, form, 'e')}"
    kept = frame[frame.found & (abs(frame.t - 0.5) < 0.4)]
    expected = np.histogram(kept.r / 2, EDGES, weights=kept.sf * kept.w**2)[0]
    options = {"reco": "r / 2", "weight": ["sf", "w^2"], "where": "found and abs(t - 0.5) < 0.4"}
    assert data_of(source, **options) == pytest.approx(expected)


def test_a_simulations_cut_removes_events_and_its_flags_lose_them():
    frame = events()
    frame.to_parquet("all.parquet")
    frame.assign(found=frame.r > 0.1)[frame.sf > 1].to_parquet("cut.parquet")
    data = {"source": "all.parquet", "reco": "r"}
    cut = {"source": "all.parquet", "where": "sf > 1", "passed_reco": "r > 0.1"}
    first, second = (
        measure({"data": data, "mc_events": COLUMNS | own}, binning=BINNING).measurement
        for own in (cut, {"source": "cut.parquet"})
    )
    assert first.folding == pytest.approx(second.folding)
    assert first.reference == pytest.approx(second.reference)
    same = {"data": data | {"where": "sf > 1"}, "mc_events": COLUMNS | cut}
    assert any(n.code == "misplaced_cut" for n in measure(same, binning=BINNING).measurement.notes)


def test_a_real_column_wins_over_an_expression_and_that_over_a_similar_name():
    columns = {"a": [0.9], "b": [0.8], "a-b": [0.3], "a_b": [0.7], "pi": [0.1], "w[0]": [2.0]}
    pd.DataFrame(columns).to_csv("e.csv", index=False)
    assert data_of("e.csv", reco="a-b").tolist() == [0, 1, 0]
    assert data_of("e.csv", reco="a - b").tolist() == [1, 0, 0]
    assert data_of("e.csv", reco="3 * pi", weight="2 * w[0]").tolist() == [0, 4, 0]


@pytest.mark.parametrize(
    ("stored", "wanted"),
    [
        ("pt (gen)", "pt (reco)"),
        ("pt (gen)", "pt"),
        ("weight[1]", "weight[0]"),
        ("weight[1]", "weight"),
        ("pt [MeV]", "pt [GeV]"),
        ("jet_1_2", "jet_12"),
        ("shift_-1", "shift_1"),
    ],
)
def test_a_name_that_does_not_exist_matches_no_other(stored, wanted):
    assert matching([stored], wanted) == []
    pd.DataFrame({stored: [0.1]}).to_parquet("e.parquet")
    with pytest.raises(InputError, match="There is no column"):
        data_of("e.parquet", reco=wanted)


@pytest.mark.parametrize("stored", ["Jet PT", "jet-pt", "jet_pt [GeV/c]", "jetPt (fb^-1)"])
def test_case_spacing_and_a_unit_may_differ(stored):
    assert matching(["x", stored], "jet_pt") == [1]


@pytest.mark.parametrize("form", ["parquet", "rntuple", "ttree"])
def test_a_record_is_refused_and_its_fields_are_read(form):
    jets = ak.zip({"pt": [[0.1, 0.3], [], [0.7]], "eta": [[0.9, 0.1], [], [0.1]]})
    source = "e.parquet" if form == "parquet" else "e.root"
    if form == "parquet":
        ak.to_parquet(ak.Array({"jet": jets}), source, extensionarray=False)
    else:
        with uproot.recreate(source) as file:
            if form == "rntuple":
                file.mkrntuple("t", {"jet": jets})
            else:
                file.mktree("t", {"jet": jets}, field_name=lambda outer, inner: f"{outer}.{inner}")
    assert data_of(source, reco="jet.pt").tolist() == [1, 1, 1]
    assert data_of(source, reco="jet.pt", where="jet.eta < 0.5").tolist() == [0, 1, 1]
    assert data_of(source, reco="jet[0].pt").tolist() == [1, 0, 1]
    with pytest.raises(InputError, match=r"jet\.pt"):
        data_of(source, reco="jet")
    with pytest.raises(InputError, match=r"no column 'jet\.phi'"):
        data_of(source, reco="jet.phi")


def test_split_objects_and_lorentz_vectors_of_a_ttree():
    source, edges = str(DATA / "object_branches.root"), [0, 10, 20, 30]
    for name in ("jet.pt", "jet/pt", "pt", "hypot(lv.fP.fX, lv.fP.fY)"):
        assert data_of(source, edges, reco=name).tolist() == [900, 400, 100]
    for name in ("jet", "lv"):
        with pytest.raises(InputError, match="is a record"):
            data_of(source, edges, reco=name)


def test_without_events_in_range_the_columns_range_is_given():
    Path("e.csv").write_text("pt,w\n2500,0.5\n90000,1\n")
    with pytest.raises(InputError, match=r"e\.csv.*'pt' runs from 2500 to 90000.* from 0 to 1"):
        data_of("e.csv", reco="pt")
    with pytest.raises(InputError, match="No event has 'pt' and passes 'w > 3'"):
        data_of("e.csv", reco="pt", where="w > 3")
    with pytest.raises(InputError, match="if it is a weight"):
        data_of("e.csv", reco="pt / 1e5", where="w * (pt > 0)")
    simulated = {"source": "e.csv", "truth": "pt", "reco": "pt / 1e5"}
    with pytest.raises(InputError, match=r"mc_events.*'pt' runs from 2500.*from 0 to 1\."):
        measure({"data": {"source": "e.csv", "reco": "w"}, "mc_events": simulated}, binning=BINNING)
