"""The ways in which a simulated shape tends to be wrong."""

import numpy as np

from gpunfold.arrays import Array, floats
from gpunfold.histograms.binning import Binning

# In units of the axis's span.
_BLUR = 0.025


def shape_features(bins: Binning, reference: Array, blurred: bool = False) -> dict[str, Array]:
    """How ln ρ changes, for the reference's density ρ, as columns [bin, feature] of unit size.

    `shift`: structures grow (ln ρ) or move (ρ'/ρ). `width`: they widen (ρ''/ρ), or if
    `blurred`, by a finite amount, which moves a peak's flanks out. A flat reference has neither.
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
                bend = np.gradient(slope, x, edge_order=2) + slope**2
                bends[line, axis] = _change_by_blur(x, level[line]) if blurred else bend

    features = {}
    for name, columns in (("shift", np.column_stack([level, slopes])), ("width", bends)):
        columns = columns[bins.nearest(inside)]
        size = np.sqrt((columns**2).mean(axis=0))
        if (size > 1e-4).any():
            features[name] = columns[:, size > 1e-4] / size[size > 1e-4]
    return features


def _change_by_blur(x: Array, level: Array) -> Array:
    """Of ln ρ, which goes on straight beyond the ends."""
    steps, weights = np.polynomial.hermite_e.hermegauss(9)
    points, slopes = x[:, None] + _BLUR * steps, np.diff(level) / np.diff(x)
    beyond = np.minimum(points - x[0], 0) * slopes[0] + np.maximum(points - x[-1], 0) * slopes[-1]
    changes = np.interp(points, x, level) + beyond - level[:, None]
    return floats(np.logaddexp.reduce(changes + np.log(weights / weights.sum()), axis=1))
