import contextlib
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpunfold import InputError
from gpunfold.config.sections.sources import CovarianceSource, HistogramSource, MatrixSource
from gpunfold.formats.binned import read_histogram, read_matrix

pytestmark = pytest.mark.usefixtures("here")
in_one_folder = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150
)
CLEAN = "low,high,value,error\n0,0.5,1200.5,35\n0.5,1,1e6,0.25\n"


def histogram_in(content, name="table.csv", **options):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_histogram(HistogramSource(source=name, **options), [])


def matrix_in(content, **options):
    Path("matrix.csv").write_text(content)
    return read_matrix(CovarianceSource(source="matrix.csv", **options), None, []).values.tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        f"Mesures de l'été, µb\n{CLEAN}".encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("\n", ",,\n,,,\n\n"),
        CLEAN.upper(),
        "sep=;\n" + CLEAN.replace(",", ";"),
        f"2018 data\n\n# a remark, with commas\n{CLEAN}# the end\n",
        f"# {CLEAN}",
        CLEAN.split("\n", 1)[1],
        'low,high,value,error\n"0","0,5","1.200,5","35"\n"0,5","1","1.000.000","0,25"\n',
        'low,high,value,error\n0,0.5,"1,200.5",35\n0.5,1,"1,000,000",0.25\n',
        "Value,Low [GeV],remark,High [GeV],Error\n1200.5,0,first one,0.5,35\n1D6,0.5,,1,.25\n",
        "low,0,0.5\nhigh,0.5,1\nvalue,1200.5,1e6\nerror,35,0.25\n",
        ",low,high,value,error\n0,0,0.5,1200.5,35\n1,0.5,1,1e6,0.25\n",
    ],
)
def test_tables_as_people_save_them_read_like_clean_ones(content):
    found = histogram_in(content)
    assert found.values.tolist() == [1200.5, 1e6]
    assert found.variances.tolist() == [35**2, 0.25**2]
    assert found.bins.edges[0].tolist() == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("low;high;value\n0;1;1.234\n1;2;2.500\n", "'1.234' on line 2 is ambiguous"),
        ("low\thigh\tvalue\n0\t1\t1,234\n", "ambiguous"),
        ("low;high;value\n0;1;1,5\n1;2;2.5\n", "'2.5' on line 3"),
        ("low,high,value\n0,1,1,234\n", "Line 2 has 4 cells"),
        ("low,high,value\n0,1,5\n1,2\n", "Line 3 has nothing"),
        ("low,high,value\n0,1,n/a\n1,2,5\n", "'n/a' on line 2"),
        ("low,high,value\n0,1,5\nTotal,,5\n", "Line 3"),
        ("low,high,value\n1,0,5\n", "high is not above low"),
        ("low,high,value,error\n0,1,5,-1\n", "negative"),
        ("low,high,value,value\n0,1,5,6\n", "Both"),
        ("low,value\n0,5\n", "both low and high"),
        ("low,high,number\n0,1,5\n", "named value"),
        ("value\n1,5\n2,5\n", "decimal"),
        ("1,5\n2,5\n", "decimal"),
        ("#VALUE!\n1\n2\n", "VALUE"),
        ("1O0\n200\n300\n", "1O0"),
        ("low,high,value\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04\0\0\0abc", "spreadsheet"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(content, cause):
    with pytest.raises(InputError, match=cause):
        histogram_in(content)


def test_the_decimal_option_settles_an_ambiguous_table():
    assert histogram_in("low;high;value\n0;1;1.234\n", decimal=",").values == 1234
    assert histogram_in("1,5\n2,5\n", decimal=",").values.tolist() == [1.5, 2.5]


def test_rows_and_columns_are_chosen_by_number_or_name():
    assert histogram_in("1 2 3\n4 5 6\n", row=1).values.tolist() == [4, 5, 6]
    found = histogram_in("1 2 3\n4 5 6\n", column=0, errors=2)
    assert (found.values.tolist(), found.variances.tolist()) == ([1, 4], [9, 36])
    assert histogram_in("data,1,2\nwjets,3,4\n", row="wjets").values.tolist() == [3, 4]
    assert histogram_in("low,high,value,error,wjets\n0,1,5,2,7\n", column="wjets").variances is None


def test_an_unrecognised_error_column_is_mentioned():
    Path("table.csv").write_text("low,high,value,stat\n0,1,5,2\n")
    notes = []
    read_histogram(HistogramSource(source="table.csv"), notes)
    assert "Ignored: stat" in notes[0].text


@pytest.mark.parametrize(
    "content",
    [
        "1,2.5\n3,4\n",
        "Covariance\n1;2,5\n3;4\n",
        "a b\n1 2.5\n3 4",
        ",0,1\n0,1,2.5\n1,3,4\n",
        "r,a,b\nx,1,2.5\ny,3,4\n",
    ],
)
def test_matrices_may_have_titles_and_labels(content):
    assert matrix_in(content) == [[1, 2.5], [3, 4]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [("1,2\n3\n", "Line 2 has 1 cells"), (",2,3\n4,5,6\n", "Line 1 has nothing")],
)
def test_a_matrix_with_a_gap_is_refused(content, cause):
    with pytest.raises(InputError, match=cause):
        matrix_in(content)


@in_one_folder
@given(
    st.integers(2, 4).flatmap(
        lambda width: st.lists(
            st.lists(st.floats(-1e15, 1e15).filter(bool), min_size=width, max_size=width),
            min_size=1,
            max_size=4,
        )
    ),
    st.sampled_from(
        [(",", "."), (";", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_matrix_is_read_exactly_or_called_ambiguous(rows, style, encoding):
    delimiter, decimal = style
    text = "\r\n".join(delimiter.join(repr(x).replace(".", decimal) for x in row) for row in rows)
    Path("matrix.csv").write_bytes(text.encode(encoding))
    try:
        assert (
            read_matrix(CovarianceSource(source="matrix.csv"), "columns", []).values.tolist()
            == rows
        )
    except InputError as error:
        assert "ambiguous" in str(error)


@in_one_folder
@given(
    st.one_of(
        st.binary(max_size=60),
        st.text('0123456789,;.\t\n -e"#', max_size=40).map(lambda t: f"low,high,value\n{t}"),
        st.text('0123,;.\t\n a"#|', max_size=30),
    ),
    st.sampled_from(["csv", "npz", "npy", "yaml", "root"]),
)
def test_no_content_crashes_a_reader(content, ending):
    with contextlib.suppress(InputError):
        assert np.isfinite(histogram_in(content, f"file.{ending}").values).all()
    with contextlib.suppress(InputError):
        assert read_matrix(CovarianceSource(source=f"file.{ending}"), None, []).values.ndim == 2


def test_numpy_files_are_read_and_pickles_are_not():
    np.save("bare.npy", [1, 2])
    np.savez("full.npz", values=[1, 2], errors=[3, 4], edges=[0, 5, 9], other=[7, 8])
    assert histogram_in(None, "bare.npy").values.tolist() == [1, 2]
    found = histogram_in(None, "full.npz")
    assert (found.variances.tolist(), found.bins.edges[0].tolist()) == ([9, 16], [0, 5, 9])
    assert histogram_in(None, "full.npz", object="other").values.tolist() == [7, 8]
    with pytest.raises(InputError, match="pickled"):
        histogram_in(pickle.dumps([1, 2]), "pickled.npy")


def test_a_data_frames_own_csv_is_read():
    pd.DataFrame(
        {"low_0": [0, 0], "high_0": [1, 1], "low_1": [0, 2], "high_1": [2, 3], "value": [5, 6]}
    ).to_csv("frame.csv")
    assert histogram_in(None, "frame.csv").bins.high.tolist() == [[1, 2], [1, 3]]


def test_hepdata_tables_give_edges_and_summed_errors():
    bins = [{"low": 0, "high": 1}, {"low": 1, "high": 3}]
    values = [
        {"value": 100, "errors": [{"symerror": 3}, {"symerror": "4%"}]},
        {"value": "2e2", "errors": [{"asymerror": {"plus": 3, "minus": -1}}]},
    ]
    table = {
        "independent_variables": [{"header": {"name": "x"}, "values": bins}],
        "dependent_variables": [{"header": {"name": "N"}, "values": values}],
    }
    found = histogram_in(yaml.safe_dump(table), "table.yaml")
    assert (found.values.tolist(), found.variances.tolist()) == ([100, 200], [25, 4])
    table["independent_variables"] = [
        {"values": bins * 2},
        {"values": [bins[0]] * 2 + [bins[1]] * 2},
    ]
    table["dependent_variables"][0]["values"] = [{"value": v} for v in (1, 2, 3, 4)]
    Path("matrix.yaml").write_text(yaml.safe_dump(table))
    assert read_matrix(
        MatrixSource(source="matrix.yaml", truth_axis="y"), "y", []
    ).values.tolist() == [
        [1, 3],
        [2, 4],
    ]
