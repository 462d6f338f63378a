"""`defaults`, `channels`, `each` and `derived`: what they mean, and what is refused."""

from pathlib import Path

import numpy as np
import pytest
from problems import histogram
from running import write_matrix, write_root, write_table

from gpunfold import InputError
from gpunfold.cli.main import main
from gpunfold.config.load import load_config
from gpunfold.config.sharing import with_defaults
from gpunfold.reading.analysis import reader_of_variations

pytestmark = pytest.mark.usefixtures("files")
INPUTS = (
    'inputs: {data: data.csv, response: {source: "in.root:nominal", truth_axis: y, scale: 0.5}}'
)


@pytest.fixture
def files(here):
    edges = [0, 1, 2]
    cells = {
        name: histogram(size * np.eye(2), edges, edges, variances=0)
        for name, size in (("nominal", 1), ("jes_1_up", 1.1), ("jes_eta_up", 1.2))
    }
    write_root("in.root", **cells)
    write_table("data.csv", [100, 50])
    write_table("fine.csv", [60, 40, 30, 20], edges=np.linspace(0, 2, 5))
    write_matrix("covariance.csv", np.arange(1.0, 5) * np.eye(4) + 1)


def loaded(text):
    Path("config.yaml").write_text(text, encoding="utf-8")
    return load_config(Path("config.yaml"))


def reading_of(study):
    analysis = study.analysis
    return reader_of_variations(analysis.setup, [], analysis.binning, analysis.flow)


def test_a_family_that_changes_only_the_object_keeps_the_file_and_its_options():
    study = loaded(f"""analyses:
      a:
        {INPUTS}
        systematics:
          jes:
            each: [1, eta]
            up: {{response: {{object: "jes_{{each}}_up"}}}}
    """).studies["a"]
    assert study.analysis.groups == {"jes_1": "jes", "jes_eta": "jes"}
    varied = reading_of(study).side(("jes_eta", "up"), study.variations["jes_eta", "up"], False)
    np.testing.assert_allclose(varied.measurement.response_matrix, 0.6 * np.eye(2))
    assert varied.remarks == ()


def test_defaults_merge_under_each_analysis():
    studies = loaded(f"""
    defaults:
      {INPUTS}
      Method: {{name: linear_gp, kernel: matern52}}
      binning: {{truth: {{bins: 2, range: [0, 2]}}}}
      systematics: {{lumi: {{normalisation: 0.02}}, Lumi: {{normalisation: 0.03}}}}
    analyses:
      a:
      b:
        method: {{mean: reference}}
        systematics: {{lumi: null}}
        inputs: {{data: {{scale: 2}}}}
      c:
        method: iterative
        binning: {{truth: {{edges: [0, 2]}}}}
        inputs: {{response: {{object: jes_1_up}}}}
    """).studies
    a, b, c = (study.analysis for study in studies.values())
    assert (list(a.systematics), list(b.systematics)) == (["lumi", "Lumi"], ["Lumi"])
    assert b.method == {"name": "linear_gp", "kernel": "matern52", "mean": "reference"}
    assert (b.inputs.data.source, b.inputs.data.scale) == (["data.csv"], 2)
    assert c.method == {"name": "iterative"}
    assert (c.binning.truth[0].edges, c.inputs.response.object) == ([0, 2], "jes_1_up")


CHANNELS = """analyses:
  a:
    channels:
      s: {data: data.csv, response: {source: "in.root:nominal", truth_axis: y}}
      c: {data: fine.csv, backgrounds: {top: {source: data.csv, uncertainty: free}}}
"""


@pytest.mark.parametrize(
    ("options", "rows", "block"),
    [("}", [0, 1, 2, 3], [0, 1, 2, 3]), (", block: [1, 3]}, channels: c", [2, 3], [1, 2])],
)
def test_a_covariance_lies_on_its_channels(options, rows, block):
    study = loaded(
        f"{CHANNELS}    systematics: {{s: {{covariance: {{source: covariance.csv{options}}}}}"
    ).studies["a"]
    reading = reading_of(study)
    (modes,) = reading.ensemble("s", study.sources["s"], []).modes.backgrounds.values()
    expected = np.zeros((4, 4))
    expected[np.ix_(rows, rows)] = np.loadtxt("covariance.csv", delimiter=",")[np.ix_(block, block)]
    np.testing.assert_allclose(modes.T @ modes, expected, atol=1e-9)
    np.testing.assert_allclose(reading.experiment.data, [100, 50, 100, 50])


def systematic(text, start=f"analyses:\n  a:\n    {INPUTS}\n"):
    return f"{start}    systematics:\n      s: {text}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (systematic("{each: 3, up: {data: data.csv}}"), r"a range, as in \{range: 100\}"),
        (systematic("{each: [1], up: {data: data.csv}}"), "Nothing uses it"),
        (systematic("{each: [1, 1], up: {data: 'd{each}.csv'}}"), "appears twice"),
        (systematic("{each: [a], up: {data: 'd{each:02d}.csv'}}"), "needs whole numbers"),
        (
            systematic("{each: [7], universe: {data: 'd{each}.csv'}}"),
            r"universe.data.source: There is no file d7.csv",
        ),
        (systematic("{universe: {data: data.csv}}"), "Say which there are"),
        (systematic("{normalisation: 0.1, centre: mean}"), "does not apply to normalisation"),
        (systematic("{normalisation: [0.1, -0.2]}"), r"write \{up: 0.2, down: -0.1\}"),
        (systematic("{normalisation: 0.1, applies_to: top}"), "'top' is unknown"),
        (systematic("{up: {channels: {ee: {data: data.csv}}}}"), "not channels"),
        (systematic("{up: {channels: {z: {data: data.csv}}}}", CHANNELS), "no such channel"),
        (systematic("{up: {backgrounds: {w: data.csv}}}", CHANNELS), "No channel has a background"),
        (CHANNELS.replace("free", "floating"), "such as 0.1, or free"),
        (
            CHANNELS.replace("c: {data", "c: {mc_truth: data.csv, data"),
            "A control region has no signal",
        ),
        (CHANNELS + "derived: {r: {ratio: [a, b]}}", "There is no 'b'"),
        (CHANNELS + "derived: {r: {sum: [a, q]}, q: {sum: [a, r]}}", "depends on itself"),
        (CHANNELS + "derived: {A: {sum: [a, a]}}", "already has this name"),
        (CHANNELS + "derived: {p: {projection: a}}", "go together"),
        (CHANNELS + "defaults:\n  validation: {toy: 5}", r"line 7, analyses.a.validation.toy"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        loaded(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CHANNELS + "derived: {p: {projection: a, axis: 1}}", "axis cannot be 1"),
        (
            CHANNELS.replace("s: {", "s: {backgrounds: {top: data.csv}, ", 1),
            "free in c, but not in s",
        ),
        (systematic("{normalisation: 0.1, channels: c}", CHANNELS), "nothing that it applies to"),
        (
            systematic("{each: [0], universe: {data: {index: '{each}'}}}"),
            "index needs a NumPy array",
        ),
        (
            f"analyses:\n  a:\n    {INPUTS[:-1]}, backgrounds: "
            "{w: {source: data.csv, uncertainty: free}}}",
            "free normalisation of 'w'",
        ),
    ],
)
def test_check_finds_what_only_the_files_show(text, message, capsys):
    loaded(text)
    assert main(["check", "config.yaml"]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("own", ["h.root:b", {"source": "h.root:b"}, {"object": "b"}])
def test_a_source_keeps_its_own_object_and_the_defaults_options(own):
    default = {"source": "h.root", "object": "d", "uncertainty": 0.2}
    config = {
        "defaults": {"inputs": {"backgrounds": {"top": default}}},
        "analyses": {"a": {"inputs": {"backgrounds": {"top": own}}}},
    }
    merged = with_defaults(config)["analyses"]["a"]["inputs"]["backgrounds"]["top"]
    assert merged["uncertainty"] == 0.2
    assert merged.get("object", merged["source"][-1]) == "b"
