"""Writes toy neutrino events into inputs/, beside this file or in the folder that is given."""

import sys
from pathlib import Path

import awkward as ak
import numpy as np

SIGNAL, PIONS, SIMULATED_TIMES, UNIVERSES = 16_000, 6000, 4, 100
# The mean muon momentum in GeV, and the factor on the pions: in the data, and as simulated.
IN_DATA, AS_SIMULATED = (0.72, 1.2), (0.68, 1.0)

Rng = np.random.Generator
Events = dict[str, np.ndarray]


def muons(rng: Rng, count: int, mean: float, pions: bool) -> Events:
    p = rng.gamma(5, (0.7 * mean if pions else mean) / 5, count)
    theta, chance = rng.gamma(3, 0.25 / np.sqrt(0.4 + p)), rng.random(count)
    efficiency = 0.12 if pions else 0.45 / (1 + np.exp(-(p - 0.2) / 0.12))
    return {
        "p_true": p,
        "theta_true": theta,
        "p": p * (1 + 0.1 * rng.standard_normal(count)),
        "theta": np.abs(theta + 0.06 * rng.standard_normal(count)),
        "selected": chance < efficiency,
        "sideband": (chance > 0.6) & pions,
    }


def with_universes(events: Events, pions: bool) -> Events:
    """Universe u has the same parameters in every file."""
    flux, model = np.random.default_rng(1).standard_normal((2, 3, UNIVERSES))
    x, y = events["p_true"][:, None] - 0.7, events["theta_true"][:, None] - 0.7
    rate = 0.25 * model[0] + 0.2 * x * model[1] if pions else 0.15 * (x - y) * model[2]
    return events | {
        "weight": np.full(len(x), 1 / SIMULATED_TIMES),
        "flux": np.exp(0.06 * flux[0] + 0.08 * x * flux[1] + 0.03 * y * flux[2]).astype("float32"),
        "interaction": np.exp(rate).astype("float32"),
    }


def detector_covariance() -> np.ndarray:
    """Relative, of both observables' bins in the selection and the sideband."""
    places = np.concatenate([np.linspace(-1, 1, bins) for bins in (10, 10, 8, 8)])
    root = np.column_stack([np.full(36, 0.015), 0.02 * places * np.repeat([1, -0.5], [20, 16])])
    return root @ root.T


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng, (mean, more) = np.random.default_rng(0), IN_DATA
    parts = [
        muons(rng, rng.poisson(SIGNAL), mean, False),
        muons(rng, rng.poisson(more * PIONS), AS_SIMULATED[0], True),
    ]
    data = {
        key: np.concatenate([p[key] for p in parts])
        for key in ("p", "theta", "selected", "sideband")
    }
    ak.to_parquet(ak.Array(data)[data["selected"] | data["sideband"]], folder / "data.parquet")
    for name, count, pions in (("signal", SIGNAL, False), ("pions", PIONS, True)):
        events = with_universes(muons(rng, SIMULATED_TIMES * count, AS_SIMULATED[0], pions), pions)
        ak.to_parquet(ak.Array(events), folder / f"{name}.parquet", compression=None)
    np.savetxt(folder / "detector.csv", detector_covariance(), delimiter=",")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "inputs")
