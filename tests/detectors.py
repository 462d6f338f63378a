"""Spectra and detectors on a fine grid, for data whose detector is off by its systematics.

The data come from the moved detector itself, never from an interpolation of templates.
"""

from dataclasses import dataclass

import numpy as np
from problems import histogram
from scipy.special import ndtr, ndtri

import gpunfold


def spread_pulls(count):
    """Pulls that follow the unit normal without fluctuating."""
    return ndtri((np.arange(count) + 0.5) / count)


def coverage(batch, truth):
    return ((batch.lower <= truth) & (truth <= batch.upper)).mean(axis=0)


@dataclass
class Setup:
    x: np.ndarray
    true: np.ndarray
    simulated: np.ndarray
    edges: np.ndarray
    fine_edges: np.ndarray
    reco_edges: np.ndarray
    resolution: float

    def summed(self, edges):
        return 1.0 * ((self.x >= edges[:-1, None]) & (self.x < edges[1:, None]))

    @property
    def truth(self):
        return self.summed(self.edges) @ self.true

    def detector(self, scale=0.0, widening=0.0):
        sigma = self.resolution * (1 + widening) * self.x
        below = ndtr((self.reco_edges[:, None] - self.x * (1 + scale)) / sigma)
        return 0.7 * np.diff(below, axis=0)

    def expected(self, **moved):
        return self.detector(**moved) @ self.true

    def problem(self, scale=0.0, widening=0.0, size=1e4, **options):
        in_cells = self.summed(self.fine_edges) * size * self.simulated
        return gpunfold.problem_from_simulation(
            histogram(
                self.detector(scale, widening) @ in_cells.T, self.reco_edges, self.fine_edges
            ),
            histogram(in_cells.sum(axis=1), self.fine_edges),
            truth_axis="y",
            truth_edges=self.edges,
            **options,
        )

    def uncertain(self, sizes, **options):
        """With a systematic for each of "scale" and "widening" that `sizes` has."""
        systematics = {
            name: gpunfold.Systematic(
                up=self.problem(**{name: size}), down=self.problem(**{name: -size}), **options
            )
            for name, size in sizes.items()
        }
        return self.problem(systematics=systematics)


def peak(events=1e5):
    x = np.arange(60.05, 120, 0.1)
    true, simulated = (1 / ((x - 91) ** 2 + width**2) + 3e-4 for width in (1.3, 1.25))
    return Setup(
        x,
        events * true / true.sum(),
        events * simulated / simulated.sum(),
        edges=np.array([74.0, 82, 86, 89, 91, 93, 96, 100, 106]),
        fine_edges=np.arange(60, 120.1, 1.0),
        reco_edges=np.arange(74, 106.1, 1.0),
        resolution=0.02,
    )


def falling(events=1e5, tail=0.0):
    """The truth has a further, harder component with the share `tail`."""
    x = np.arange(50.5, 500, 1.0)
    simulated, hard = (np.exp(-x / slope) / np.exp(-x / slope).sum() for slope in (80, 400))
    return Setup(
        x,
        events * (simulated + tail * hard),
        events * simulated,
        edges=np.array([100.0, 140, 180, 220, 280, 340, 400]),
        fine_edges=np.arange(40, 501, 20.0),
        reco_edges=np.arange(100, 401, 20.0),
        resolution=0.08,
    )
