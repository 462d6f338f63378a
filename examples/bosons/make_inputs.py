"""Writes toy W and Z bosons into inputs/, beside this file or in the folder that is given."""

import sys
from pathlib import Path

import hist
import numpy as np
import uproot

TRUTH_EDGES = [0, 10, 20, 32, 46, 64, 88, 120]
RECO_EDGES = [0, 5, 10, 15, 20, 26, 32, 39, 46, 55, 64, 76, 88, 104, 120]
CONTROL_EDGES = [0, 20, 46, 88, 120]
# Expected events, and the scale of the spectrum in GeV. The simulation's is softer.
EVENTS, SCALES, SOFTER, SIMULATED = {"z": 60_000, "w": 300_000}, {"z": 13, "w": 12}, 0.94, 600_000
# Efficiency, and the resolution in GeV.
DETECTORS = {"ee": (0.4, 3.0), "mumu": (0.55, 2.2), "w": (0.5, 3.5)}
# The data have more top quarks than the simulation says.
TOP_IN_DATA = 1.3

Rng = np.random.Generator


def histogram(edges: list, *columns: np.ndarray, weight: float = 1.0) -> hist.Hist:
    axes = [hist.axis.Variable(axis) for axis in edges]
    return hist.Hist(*axes, storage=hist.storage.Weight()).fill(*columns, weight=weight)


def bosons(rng: Rng, count: int, scale: float, detector: str) -> tuple[np.ndarray, ...]:
    """True and measured pT, and whether each is selected."""
    pt, (efficiency, sigma) = rng.gamma(1.8, scale, count), DETECTORS[detector]
    measured = np.abs(pt + np.hypot(sigma, 0.04 * pt) * rng.standard_normal(count))
    return pt, measured, rng.random(count) < efficiency


def channel(rng: Rng, boson: str, detector: str | None, backgrounds: dict) -> dict[str, hist.Hist]:
    """`backgrounds` have their expected events and mean pT. Without a detector, no signal."""
    edges, found, data = RECO_EDGES if detector else CONTROL_EDGES, {}, []
    for name, (events, mean) in backgrounds.items():
        found[name] = histogram([edges], rng.gamma(2, mean / 2, 20 * events), weight=1 / 20)
        count = rng.poisson(events * (TOP_IN_DATA if name == "top" else 1))
        data.append(rng.gamma(2, mean / 2, count))
    if detector:
        _, measured, selected = bosons(rng, rng.poisson(EVENTS[boson]), SCALES[boson], detector)
        data.append(measured[selected])
        pt, measured, selected = bosons(rng, SIMULATED, SOFTER * SCALES[boson], detector)
        weight, barrel = EVENTS[boson] / SIMULATED, rng.random(SIMULATED) < 0.6
        found["truth"] = histogram([TRUTH_EDGES], pt, weight=weight)
        shifts = {"barrel": 0.015 * barrel, "endcap": 0.03 * ~barrel, "high_pt": 2e-4 * pt}
        scales = {"": 1.0} | {f"_{name}_up": 1 + shift for name, shift in shifts.items()}
        scales |= {f"_{name}_down": 1 - shift for name, shift in shifts.items()}
        for suffix, scale in scales.items():
            columns = (scale * measured)[selected], pt[selected]
            found[f"migration{suffix}"] = histogram([edges, TRUTH_EDGES], *columns, weight=weight)
    return found | {"data": histogram([edges], np.concatenate(data))}


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(1)
    with uproot.recreate(folder / "z.root") as file:
        for name, top, diboson in (("ee", 900, 200), ("mumu", 1300, 280), ("emu", 2200, 60)):
            backgrounds = {"top": (top, 70), "diboson": (diboson, 40)}
            own = channel(rng, "z", name if name in DETECTORS else None, backgrounds)
            file.update({f"{name}/{key}": stored for key, stored in own.items()})
    with uproot.recreate(folder / "w.root") as file:
        file.update(channel(rng, "w", "w", {"diboson": (900, 40), "multijet": (6000, 18)}))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "inputs")
