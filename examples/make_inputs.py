"""Writes the input files of the examples: toy jets, as an experiment's software would store them.

Usage: python examples/make_inputs.py [FOLDER]. By default they go beside the examples' configs.
"""

import sys
from pathlib import Path

import hist
import numpy as np
import pandas as pd
import uproot

LUMINOSITY = 50.0  # per pb
SIGNAL_PB = 1200.0
TRUTH_EDGES = [100, 115, 132, 152, 175, 200, 230, 265, 305, 350, 400]
RECO_EDGES = np.geomspace(100, 400, 17).round()
LOWEST_PT = 75.0
TRUE_POWER, SIMULATED_POWER = 4.0, 4.3


def jets(seed: int, count: int, power: float) -> pd.DataFrame:
    """Jets from pT to the power −power, with weights that add up to the data's expected number."""
    rng = np.random.default_rng(seed)
    pt = LOWEST_PT * rng.random(count) ** (1 / (1 - power))
    y = rng.triangular(0, 0, 3, count)
    return pd.DataFrame(
        {
            "pt_true": pt,
            "y_true": y,
            "pt": pt + np.hypot(0.8 * np.sqrt(pt), 0.05 * pt) * rng.standard_normal(count),
            "y": np.abs(y + 0.05 * rng.standard_normal(count)),
            "selected": rng.random(count) < 0.85,
            "weight": LUMINOSITY * SIGNAL_PB / count * rng.gamma(20, 1 / 20, count),
            "trigger_up": 1 + 3 / pt,
        }
    )


def background(seed: int, count: int, slope: float) -> np.ndarray:
    return 100 + np.random.default_rng(seed).exponential(slope, count)


def histogram(edges: list, *columns: np.ndarray, weight: np.ndarray | float = 1.0) -> hist.Hist:
    axes = [hist.axis.Variable(axis) for axis in edges]
    return hist.Hist(*axes, storage=hist.storage.Weight()).fill(*columns, weight=weight)


def write_simulation(path: Path, simulation: pd.DataFrame, closure: pd.DataFrame) -> None:
    def reco(sample: pd.DataFrame, scale: float = 1.0) -> hist.Hist:
        found = sample[sample.selected]
        return histogram([RECO_EDGES], scale * found.pt, weight=found.weight)

    def truth(sample: pd.DataFrame) -> hist.Hist:
        return histogram([TRUTH_EDGES], sample.pt_true, weight=sample.weight)

    found = simulation[simulation.selected]
    with uproot.recreate(path) as file:
        file["truth"], file["reco"] = truth(simulation), reco(simulation)
        for suffix, scale in (("", 1.0), ("_scale_up", 1.01), ("_scale_down", 0.99)):
            file[f"migration{suffix}"] = histogram(
                [RECO_EDGES, TRUTH_EDGES], scale * found.pt, found.pt_true, weight=found.weight
            )
        file["closure/truth"], file["closure/reco"] = truth(closure), reco(closure)
        file["other_generator"] = truth(jets(5, len(simulation), 3.8))


def write_theory(path: Path, power: float) -> None:
    """The cross section in each bin, in pb."""
    above = SIGNAL_PB * (np.array(TRUTH_EDGES) / LOWEST_PT) ** (1 - power)
    table = {"low": TRUTH_EDGES[:-1], "high": TRUTH_EDGES[1:], "value": -np.diff(above)}
    pd.DataFrame(table).to_csv(path, index=False)


def main(root: Path) -> None:
    folders = {
        name: root / name / "inputs" for name in ("histograms", "events", "two_axes", "measurement")
    }
    for folder in folders.values():
        folder.mkdir(parents=True, exist_ok=True)
    expected = int(LUMINOSITY * SIGNAL_PB)
    data = jets(1, np.random.default_rng(0).poisson(expected), TRUE_POWER)
    data = data.loc[data.selected, ["pt", "y"]]
    simulation = jets(2, 10 * expected, SIMULATED_POWER)
    closure = jets(3, expected, SIMULATED_POWER)

    for name in ("histograms", "measurement"):
        write_simulation(folders[name] / "mc.root", simulation, closure)
    with uproot.recreate(folders["histograms"] / "data.root") as file:
        file["jets/pt"] = histogram([RECO_EDGES], data.pt)

    with uproot.recreate(folders["events"] / "data.root") as file:
        file.mktree("jets", {"pt": data.pt.to_numpy()})
    for part in range(2):
        with uproot.recreate(folders["events"] / f"mc_{part}.root") as file:
            file.mktree("jets", {name: c.to_numpy() for name, c in simulation[part::2].items()})

    data.to_parquet(folders["two_axes"] / "data.parquet")
    simulation.to_parquet(folders["two_axes"] / "mc.parquet")

    folder = folders["measurement"]
    with uproot.recreate(folder / "data.root") as file:
        measured = np.concatenate([data.pt, background(6, 1500, 40), background(7, 400, 150)])
        file["pt"] = histogram([RECO_EDGES], measured)
    with uproot.recreate(folder / "backgrounds.root") as file:
        file["pileup"] = histogram([RECO_EDGES], background(8, 15_000, 40), weight=0.1)
        file["top"] = histogram([RECO_EDGES], background(9, 8000, 150), weight=0.05)
    write_theory(folder / "theory_a.csv", TRUE_POWER)
    write_theory(folder / "theory_b.csv", SIMULATED_POWER)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
