"""Variations are read in batches, with each file opened once."""

import collections
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from problems import histogram
from running import measure, write_config, write_root, write_table

from gpunfold import InputError
from gpunfold.config.load import load_config
from gpunfold.formats.events import filling
from gpunfold.pipeline.planning.inputs import batches
from gpunfold.reading.analysis import read_variations

pytestmark = pytest.mark.usefixtures("here")
EDGES = [0, 1, 2]
BINNING = {"truth": {"edges": EDGES}, "reco": {"edges": EDGES}}


def variations_of(**analysis):
    study = load_config(write_config(a=analysis)).studies["a"]
    parsed = study.analysis
    return read_variations(parsed.setup, study.variations, parsed.binning, parsed.flow)


def test_one_more_systematic_disturbs_one_batch():
    names = [f"source {number}" for number in range(100)]
    for count in range(1, len(names)):
        before, after = batches(names[:count], None), batches(names[: count + 1], None)
        assert sum(after.get(label) != members for label, members in before.items()) <= 1
        assert max(map(len, after.values())) <= 16
    assert len(after) < 14
    assert max(map(len, batches(names, (4000, 8000)).values())) == 1


def test_a_batch_opens_each_file_once(monkeypatch):
    cells = {f"m{i}": histogram((400 + i) * np.eye(2), EDGES, EDGES) for i in range(6)}
    write_root("in.root", **cells, truth=histogram([900, 900], EDGES))
    sources = [{"migration": {"source": f"in.root:{name}", "truth_axis": "y"}} for name in cells]
    inputs = sources[0] | {"data": write_table("data.csv", [50, 60]), "mc_truth": "in.root:truth"}
    opens, real = collections.Counter(), Path.open
    monkeypatch.setattr(Path, "open", lambda p, *a, **k: opens.update([p.name]) or real(p, *a, **k))
    systematics = {f"s{i}": {"up": source} for i, source in enumerate(sources[1:], 1)}
    found = variations_of(inputs=inputs, systematics=systematics)
    assert (opens["in.root"], opens["data.csv"]) == (1, 1)
    assert found["s5", "up"].measurement.response_matrix[0, 0] == pytest.approx(405 / 900)


def event_inputs():
    rng = np.random.default_rng(0)
    truth = rng.uniform(0, 2, 500)
    columns = {"t": truth, "r": truth + rng.normal(0, 0.2, 500), "w": 0.9, "bad": np.nan}
    pd.DataFrame(columns | {"pair": [[0.5, 0.4]] * 500}).to_parquet("mc.parquet")
    simulation = {"source": "mc.parquet", "truth": "t", "reco": "r"}
    return {"data": write_table("data.csv", [50, 60]), "mc_events": simulation}


def test_variations_of_an_event_list_are_filled_in_one_pass_as_they_would_be_alone(monkeypatch):
    inputs, passes, real = event_inputs(), [], filling.read_chunks
    changes = {"flat": {"reco_weight": "w"}, "vector": {"reco_weight": "pair"}}
    systematics = {name: {"up": {"mc_events": change}} for name, change in changes.items()}
    monkeypatch.setattr(filling, "read_chunks", lambda *a: passes.append(1) or real(*a))
    found = variations_of(inputs=inputs, binning=BINNING, systematics=systematics)
    assert len(passes) == 1
    for name, change in changes.items():
        alone = measure(inputs | {"mc_events": inputs["mc_events"] | change}, binning=BINNING)
        together = found[name, "up"].measurement.lead_channel.response
        np.testing.assert_allclose(together.matrix, alone.measurement.response_matrix)
        np.testing.assert_allclose(
            together.noise.matched, alone.measurement.lead_channel.response.noise.matched
        )


def test_a_fault_in_that_pass_names_the_variation_that_has_it():
    systematics = {name: {"up": {"mc_events": {"weight": name}}} for name in ("w", "bad")}
    with pytest.raises(InputError, match=r"^systematics\.bad\.up: .*'bad' is missing"):
        variations_of(inputs=event_inputs(), binning=BINNING, systematics=systematics)


def test_a_variation_can_change_the_data_and_their_errors():
    inputs = event_inputs() | {"data": write_table("data.csv", [50, 60], [5, 6])}
    change = {"data": write_table("other.csv", [52, 60], [9, 6])}
    varied = variations_of(inputs=inputs, binning=BINNING, systematics={"s": {"up": change}})
    assert varied["s", "up"].data_shift.tolist() == [2, 0]
    assert varied["s", "up"].covariance.tolist() == [81, 36]
