"""Seeded problems whose response is wrong, or that are extreme in other ways."""

import numpy as np
from scipy.special import ndtr
from spectra import KINDS, density

import gpunfold
from gpunfold.basics.arrays import Array

FAULTS = ("dead channels", "wrong resolution", "wrong threshold", "wrong scale", "many truth bins")


def stress_case(seed: int) -> tuple[str, gpunfold.Problem, Array]:
    """With 100 to 1e11 events. A third have no reference."""
    rng, fault = np.random.default_rng([seed, 4]), FAULTS[seed % len(FAULTS)]
    bins = int(rng.integers(6, 31))
    reco_bins = int(bins * rng.choice([1, 1, 1.5, 3]))
    if fault == "many truth bins":
        bins, reco_bins = 3 * bins, int(rng.integers(3, 9))
    edges, reco = np.linspace(0, 1, bins + 1), np.linspace(0, 1, reco_bins + 1)
    x, kind = (edges[1:] + edges[:-1]) / 2, rng.choice(KINDS)
    truth, reference = (density(kind, seed, error)(x) for error in (0, 0.2))
    sigma, recoil = rng.uniform(0.3, 2) / min(bins, 30), rng.random() < 0.3

    def response(width: float = 1, scale: float = 1, threshold: float = 0.1) -> Array:
        below = ndtr((reco[:, None] - scale * x) / (width * sigma))
        if recoil:  # anything up to the true value is seen
            below = np.minimum(reco[:, None] / (scale * x), 1) ** width
        return 0.8 * np.diff(below, axis=0) * ndtr((reco[1:, None] - threshold) / 0.05)

    real = {
        "wrong resolution": response(width=rng.choice([0.7, 0.9, 1.1, 1.4])),
        "wrong threshold": response(threshold=rng.choice([0.05, 0.12, 0.2])),
        "wrong scale": response(scale=rng.choice([0.95, 0.99, 1.03])),
    }.get(fault, response())
    data = rng.poisson(real @ truth / truth.sum() * 10 ** rng.uniform(2, 11)).astype(float)
    if fault == "dead channels":
        first = rng.choice([0, rng.integers(reco_bins)])
        data[first : first + rng.integers(1, 4)] = 0
    given = None if rng.random() < 1 / 3 else reference
    return fault, gpunfold.Problem(response(), 10 + 100 * edges, given), data
