"""The ways in which a simulated shape tends to be wrong."""

import numpy as np

from gpunfold.arrays import Array
from gpunfold.histograms.binning import Binning


def shape_features(bins: Binning, reference: Array) -> dict[str, Array]:
    """How ln ρ changes, for the reference's density ρ, as columns [bin, feature] of unit size.

    `shift`: structures grow (ln ρ) or move (ρ'/ρ). `width`: they widen (ρ''/ρ).
    A flat reference has neither.
    """
    inside = ~bins.outside
    level = np.zeros(len(bins))
    level[inside] = np.log(reference[inside] / bins.inside.volumes)
    level[inside] -= level[inside].mean()
    positions = bins.unit_positions()
    slopes, bends = np.zeros((2, len(bins), bins.n_axes))
    for axis in range(bins.n_axes):
        for line in bins.lines(axis):
            if len(line) >= 3:
                x = positions[line, axis]
                slopes[line, axis] = slope = np.gradient(level[line], x, edge_order=2)
                bends[line, axis] = np.gradient(slope, x, edge_order=2) + slope**2

    features = {}
    for name, columns in (("shift", np.column_stack([level, slopes])), ("width", bends)):
        columns = columns[bins.nearest(inside)]
        size = np.sqrt((columns**2).mean(axis=0))
        if (size > 1e-4).any():
            features[name] = columns[:, size > 1e-4] / size[size > 1e-4]
    return features
