from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot
from running import measure

from gpunfold import InputError

pytestmark = pytest.mark.usefixtures("here")
EDGES = [0, 0.2, 0.5, 1]
BINNING = {"truth": {"edges": EDGES}, "reco": {"edges": EDGES}}
COLUMNS = {
    "truth": "t",
    "reco": "r",
    "weight": ["w", "sf"],
    "passed_truth": "signal",
    "passed_reco": "found",
}


def events(count=3000):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 1.2, count)
    columns = {
        "t": t,
        "r": t + rng.normal(0, 0.1, count),
        "w": rng.normal(1, 0.5, count),
        "sf": rng.uniform(0.9, 1.1, count),
    }
    return pd.DataFrame(
        columns | {"signal": rng.random(count) < 0.9, "found": rng.random(count) < 0.7}
    )


def store(frame, form, stem):
    arrays = {name: column.to_numpy() for name, column in frame.items()}
    if form in ("ttree", "rntuple", "vectors"):
        with uproot.recreate(f"{stem}.root") as file:
            if form == "vectors":  # one entry holds all events, and padding of weight 0 follows
                padded = {n: np.append(a, np.zeros(5, a.dtype)) for n, a in arrays.items()}
                padded["found"][-5:] = padded["signal"][-5:] = True
                file.mktree(
                    "events", {name: ak.Array([array.tolist()]) for name, array in padded.items()}
                )
            else:
                (file.mktree if form == "ttree" else file.mkrntuple)("events", arrays)
        return "root:events"
    if form == "parquet":
        frame.to_parquet(f"{stem}.parquet", row_group_size=400)
        return "parquet"
    if form == "csv":
        frame.to_csv(f"{stem}.csv", index=False)
    else:
        text = frame.rename(columns=str.upper).to_csv(sep=";", decimal=",")
        Path(f"{stem}.csv").write_text(f"Simulated events\n{text}\n# end\n", encoding="utf-16")
    return "csv"


def read(source, **options):
    return measure(
        {
            "data": {"source": source, "reco": "r", "passed_reco": "found"},
            "mc_events": {"source": source, **COLUMNS, **options},
        },
        binning=BINNING,
    )


@pytest.mark.parametrize("form", ["ttree", "rntuple", "vectors", "parquet", "csv", "spreadsheet"])
def test_events_in_many_files_and_chunks_match_numpy_histograms(form, monkeypatch):
    monkeypatch.setattr("gpunfold.formats.events.columns._CHUNK_EVENTS", 100)
    monkeypatch.setattr("gpunfold.formats.events.chunks._CHUNK_LINES", 700)
    frame = events()
    for part in range(3):
        ending = store(frame[part::3], form, f"mc_{part}")
    experiment = read(f"mc_*.{ending}")
    measurement, weight = experiment.measurement, frame.w * frame.sf
    truth_edges, both = [*EDGES, np.inf], frame.signal & frame.found

    def filled(weights):
        return np.histogram2d(frame.r, frame.t, [EDGES, truth_edges], weights=weights * both)[0]

    generated = np.histogram(frame.t, truth_edges, weights=weight * frame.signal)[0]
    np.testing.assert_allclose(measurement.reference, generated)
    np.testing.assert_allclose(measurement.response_matrix, filled(weight) / generated)
    np.testing.assert_allclose(
        measurement.lead_channel.response.noise.matched * generated**2, filled(weight**2)
    )
    np.testing.assert_allclose(
        measurement.fold(generated), np.histogram(frame.r, EDGES, weights=weight * frame.found)[0]
    )
    padding = [15 * (form == "vectors"), 0, 0]
    np.testing.assert_array_equal(
        experiment.data - padding, np.histogram(frame.r[frame.found], EDGES)[0]
    )
    assert experiment.observation.covariance is None


def test_a_reco_weight_changes_the_efficiency_and_not_the_truth():
    source = f"mc.{store(events().assign(half=0.5), 'parquet', 'mc')}"
    nominal, varied = read(source).measurement, read(source, reco_weight="half").measurement
    np.testing.assert_allclose(varied.response_matrix, nominal.response_matrix / 2)
    np.testing.assert_allclose(varied.reference, nominal.reference)


def test_a_missing_reco_value_is_a_miss():
    Path("mc.csv").write_text("t,r\n0.1,\n0.1,0.1\n0.3,NaN\n0.3,0.3\n0.7,0.7\n")
    given = {
        "data": {"source": "mc.csv", "reco": "r"},
        "mc_events": {"source": "mc.csv", "truth": "t", "reco": "r"},
    }
    measurement = measure(given, binning=BINNING).measurement
    assert np.diag(measurement.response_matrix).tolist() == [0.5, 0.5, 1]
    assert "'r' is missing or NaN" in " ".join(map(str, measurement.notes))


@pytest.mark.parametrize("form", ["ttree", "rntuple", "parquet", "csv"])
@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"truth": "tt"}, "no column 'tt'"),
        ({}, {"truth": "q*2"}, "no column 'q'"),
        ({"w": np.nan}, {}, "weight 'w'"),
        ({"r": np.nan}, {}, "'r' is missing or NaN"),
        ({"signal": 2}, {}, "flag 'signal'"),
    ],
)
def test_bad_columns_are_refused(form, change, options, cause):
    source = f"mc.{store(events(50).assign(**change), form, 'mc')}"
    with pytest.raises(InputError, match=cause):
        read(source, **options)


def test_a_cut_off_line_is_refused():
    store(events(50), "csv", "mc")
    Path("mc.csv").write_text(Path("mc.csv").read_text() + "0.5,0.4\n")
    with pytest.raises(InputError, match="Line 52 has 2 cells"):
        read("mc.csv")
