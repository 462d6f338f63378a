"""Writes toy events of a resonance. Usage: python select_events.py DATA.parquet MC.parquet"""

import sys

import numpy as np
import pandas as pd


def events(seed: int, count: int, peak: float) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    true_mass = rng.normal(peak, 12, count)
    mass = rng.normal(true_mass, 4)
    return pd.DataFrame({"true_mass": true_mass, "mass": mass, "mass_up": 1.003 * mass})


if __name__ == "__main__":
    events(1, 20_000, 91)[["mass"]].to_parquet(sys.argv[1])
    events(2, 200_000, 90).to_parquet(sys.argv[2])
