"""HEPData's tables: the data files of a submission, and the site's CSV and JSON."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from reading import as_data, histogram_in, matrix_in, noted
from running import measure, write_matrix, write_table

from gpunfold import InputError
from gpunfold.formats.files.yaml_text import dump_yaml

pytestmark = pytest.mark.usefixtures("here")
BINS = [{"low": low, "high": low + 10} for low in (0, 10, 20)]
EDGES = [0, 10, 20, 30]


def write(axes, *variables, name="t.yaml"):
    """Bare cells are values. A variable is its cells, or a mapping with more."""

    def cells(entries):
        return [own if isinstance(own, dict) else {"value": own} for own in entries]

    def dependent(own):
        own = own if isinstance(own, dict) else {"values": own}
        return {"header": {"name": "N"}} | own | {"values": cells(own["values"])}

    document = {
        "independent_variables": [
            {"header": {"name": key}, "values": cells(own)} for key, own in axes.items()
        ],
        "dependent_variables": [dependent(own) for own in variables],
    }
    Path(name).write_text((json.dumps if "json" in name else dump_yaml)(document))
    return name


def write_cells(matrix, bins, seed=0, kept=lambda i, j: True):
    cells = [cell for cell in np.ndindex(matrix.shape) if kept(*cell)]
    cells = [cells[k] for k in np.random.default_rng(seed).permutation(len(cells))]
    axes = {"reco": [bins[i] for i, _ in cells], "truth": [bins[j] for _, j in cells]}
    return write(axes, [float(matrix[cell]) for cell in cells])


@pytest.mark.parametrize("name", ["t.yaml", "t.json"])
@pytest.mark.parametrize("second", [[1, 2], ["1 jet", "2 jet"], [1.2, 2.4]])
def test_rows_are_placed_by_their_bins_in_any_order(name, second):
    rows = list(zip(itertools.product(BINS, second), [6, 5, 4, 3, 2, 1], strict=True))
    for seed in range(4):
        own = [rows[k] for k in np.random.default_rng(seed).permutation(6)]
        axes = {"pt": [bins[0] for bins, _ in own], "n": [bins[1] for bins, _ in own]}
        write(axes, [value for _, value in own], name=name)
        assert as_data(name, EDGES, [0.5, 1.5, 2.5]).data.tolist() == [6, 5, 4, 3, 2, 1]
    with pytest.raises(InputError, match=r"t\.\w+.*bin at 10 to 20 would have to be"):
        as_data(name, [0, 10, 25, 30], [0.5, 1.5, 2.5])


def test_bin_centres_must_lie_in_their_bins():
    write({"pt": [25, 5, 15]}, [1, 9, 4])
    assert as_data("t.yaml", EDGES).data.tolist() == [9, 4, 1]
    with pytest.raises(InputError, match="bin at 5 would have to be"):
        as_data("t.yaml", [0, 1, 2, 3])
    assert as_data({"source": "t.yaml", "ignore_edges": True}, [0, 1, 2, 3]).data[0] == 9


def test_a_bins_number_beside_its_edges_is_no_axis_and_an_open_bin_is_flow():
    write({"bin": [1, 2, 3, 4], "pt": [*BINS, "> 30"]}, [9, 4, 1, 7])
    assert histogram_in("t.yaml").bins.outside.tolist() == [False, False, False, True]
    assert as_data("t.yaml", EDGES).data.tolist() == [9, 4, 1]


def test_omitted_and_blank_bins_are_empty_and_say_so():
    for axis, values in ((BINS, [9, "-", 1]), (BINS[::2], [9, 1])):
        experiment = as_data(write({"pt": axis}, values), EDGES)
        assert experiment.data.tolist() == [9, 0, 1]
        assert noted(experiment, "as empty")
    with pytest.raises(InputError, match="do not cover"):
        as_data(write({"pt": BINS[:2]}, [9, 4]), EDGES)
    write({"pt": [*BINS, {"low": 0, "high": 30}]}, [9, 4, 1, "-"], ["-", "-", "-", 14])
    assert histogram_in("t.yaml", "0").values.tolist() == [9, 4, 1]
    assert histogram_in("t.yaml", "1").values.tolist() == [14]


@pytest.mark.parametrize(
    "bins",
    [
        [{"low": k, "high": k + 1} for k in range(12)],
        list(range(1, 13)),
        [f"Bin {k}" for k in range(1, 13)],
    ],
)
def test_a_matrix_may_omit_cells_and_whole_rows(bins):
    matrix = np.triu(np.tril(np.arange(1.0, 145).reshape(12, 12), 1), -1)
    matrix[4] = 0
    write_cells(matrix, bins, kept=lambda i, j: matrix[i, j] != 0)
    assert matrix_in("t.yaml").values.tolist() == matrix.tolist()
    assert matrix_in("t.yaml", truth_axis="reco").values.tolist() == matrix.T.tolist()


@pytest.mark.parametrize("kept", [lambda i, j: i <= j, lambda i, j: i >= j])
@pytest.mark.parametrize("bins", [BINS, [1, 2, 3]])
def test_a_triangle_is_a_whole_covariance(kept, bins):
    covariance = np.array([[9.0, 2, -1], [2, 4, 1], [-1, 1, 3]])
    inputs = {
        "data": write_table("data.csv", [9, 4, 3], edges=EDGES),
        "data_covariance": write_cells(covariance, bins, kept=kept),
        "response": write_matrix("unit.csv", np.eye(3)),
    }
    experiment = measure(inputs, binning={"truth": {"edges": EDGES}})
    assert experiment.observation.covariance.tolist() == covariance.tolist()


def test_variables_of_one_name_are_chosen_by_qualifier_or_number():
    variables = [
        {"qualifiers": [{"name": "sample", "value": name}], "values": values}
        for name, values in (("MC", [1, 2, 3]), ("data", [9, 4, 1]))
    ]
    write({"pt": BINS}, *variables)
    for options in ({"select": {"sample": "data"}}, {"name": "1"}, {"column": 1}):
        assert histogram_in("t.yaml", **options).values.tolist() == [9, 4, 1]
    with pytest.raises(InputError, match=r"`select`.* 1, N \(sample: data\)"):
        histogram_in("t.yaml", "N")
    with pytest.raises(InputError, match="No variable has the qualifier"):
        histogram_in("t.yaml", select={"sample": "toys"})


STAT, SYS = {"label": "stat", "symerror": 3}, {"label": "sys", "symerror": "4%"}


@pytest.mark.parametrize(
    ("errors", "chosen", "variance", "note"),
    [
        ([STAT, SYS], None, 25, "in quadrature"),
        ([STAT, SYS], "stat", 9, None),
        ([STAT, SYS, {"label": "lumi", "symerror": 1}], ["sys", "lumi"], 17, None),
        ([STAT, {"label": "Total", "symerror": 5}], None, 25, "only Total"),
        ([{"symerror": 3}, {"symerror": 4}], None, 25, None),
        ([STAT, SYS, SYS], ["stat", "sys"], 41, None),
        ([{"asymerror": {"plus": "", "minus": -30}}], None, 900, "one-sided"),
        ([{"asymerror": {"plus": 4, "minus": -2}}], None, 9, None),
    ],
)
def test_errors_are_chosen_by_label(errors, chosen, variance, note):
    write({"pt": BINS[:1]}, [{"value": 100, "errors": errors}])
    notes = []
    assert histogram_in("t.yaml", notes=notes, errors=chosen).variances == pytest.approx(variance)
    assert [note in found.text for found in notes] == [True] * bool(note)
    with pytest.raises(InputError, match="no error 'stats and more'"):
        histogram_in("t.yaml", errors="stats and more")


CSV = """\
#: table_doi: 10.0/example
#: name: Table 1
#: description: Events, by sample
of the selection, in 2 lines
#: keyword reactions: P P --> X

#: SQRT(S) [GeV],,,13000
#: sample,,,MC
PT [GeV],PT [GeV] LOW,PT [GeV] HIGH,Events
5,0,10,1
15,10,20,2
25,20,30,-

#: SQRT(S) [GeV],,,13000
#: sample,,,data
PT [GeV],PT [GeV] LOW,PT [GeV] HIGH,Events,stat +,stat -,"sys,lumi +","sys,lumi -"
5,0,10,100,4,-2,4%,-4%
15,10,20,50,2,-2,,
25,20,30,10,1,-1,1,-1
"""


def test_the_csv_download():
    Path("t.csv").write_text(CSV)
    found = histogram_in("t.csv", select={"sample": "data"})
    assert (found.values.tolist(), found.variances.tolist()) == ([100, 50, 10], [25, 4, 2])
    assert found.bins.edges[0].tolist() == EDGES
    assert histogram_in("t.csv", "1", errors="stat +").variances.tolist() == [16, 4, 1]
    assert histogram_in("t.csv", "0").values.tolist() == [1, 2, 0]
    with pytest.raises(InputError, match=r"t\.csv.*do not cover"):
        as_data("t.csv:1", [0, 10, 20, 300])


@pytest.mark.parametrize(
    ("header", "row"),
    [("X,X LOW,X HIGH,X,X LOW,X HIGH,C", "0,{i},{I},0,{j},{J},{v}"), ("Bin,Bin,C", "{I},{J},{v}")],
)
def test_a_matrix_in_the_csv_download_may_have_one_name_for_both_axes(header, row):
    rows = [row.format(i=i, I=i + 1, j=j, J=j + 1, v=2 * i + j + 1) for j, i in np.ndindex(2, 2)]
    Path("t.csv").write_text("\n".join(["#: name: Table 2", header, *rows]))
    assert matrix_in("t.csv").values.tolist() == [[1, 2], [3, 4]]


def test_the_json_download():
    table = {
        "headers": [{"name": "PT [GeV]", "colspan": 1}, {"name": "Events", "colspan": 2}],
        "qualifiers": {
            "sample": [
                {"type": "sample", "value": name, "colspan": 1, "group": group}
                for group, name in enumerate(["MC", "data"])
            ]
        },
        "values": [
            {
                "x": [{"low": str(own["low"]), "high": str(own["high"])}],
                "y": [
                    {"value": "1", "group": 0, "errors": [{"symerror": 0, "hide": True}]},
                    {"value": str(value), "group": 1, "errors": [STAT]},
                ],
            }
            for own, value in zip(BINS, [9, 4, 1], strict=True)
        ],
    }
    Path("t.json").write_text(json.dumps(table))
    found = histogram_in("t.json", "Events", select={"sample": "data"})
    assert (found.values.tolist(), found.variances.tolist()) == ([9, 4, 1], [9, 9, 9])
    assert histogram_in("t.json", "0").variances is None


@pytest.mark.parametrize(
    "header",
    ["X,X LOW,X HIGH,N,stat +", "X,X LOW,X HIGH,N,stat_+,stat_-", "stat -,stat +,N,X HIGH,X LOW,X"],
)
def test_an_edited_download_is_refused_rather_than_misread(header):
    row = ",".join(map(str, range(1, header.count(",") + 2)))
    Path("t.csv").write_text(f"#: name: Table 1\n{header}\n{row}\n")
    with pytest.raises(InputError, match="not where HEPData has it"):
        histogram_in("t.csv")
