"""What the data say about free backgrounds before any fit, if anything."""

import numpy as np

from gpunfold.basics.arrays import Array, diagonal_of, ratio
from gpunfold.errors import FitError
from gpunfold.histograms.lookup import sum_into
from gpunfold.model.measurement import Measurement

# The share of a background's significance that nothing else may be able to imitate.
_LEAST_DISTINCT = 1e-4


def _on_reported_bins(measurement: Measurement) -> Array:
    """The signal's columns, with feed-in that has a simulated size tied to its neighbour."""
    folding, refinement, truth = (
        measurement.folding,
        measurement.refinement,
        measurement.truth,
    )
    groups = np.arange(len(truth)) if refinement is None else refinement.parents
    if measurement.reference is None:
        return sum_into(folding, groups, groups.max() + 1, axis=1)
    known = measurement.reference > 0
    groups = np.where(known, groups[truth.nearest(known & ~truth.outside)], groups)
    weights = np.where(known, measurement.reference, 1e-9 * measurement.reference.max())
    return sum_into(folding * weights, groups, groups.max() + 1, axis=1)


def _least_squares(
    measurement: Measurement, data: Array, covariance: Array | None
) -> tuple[Array, Array, Array]:
    """Rates and their errors, with the truth left free, and the share of each that is distinct."""
    errors = np.sqrt(np.maximum(data, 1) if covariance is None else diagonal_of(covariance))
    signal = _on_reported_bins(measurement) / errors[:, None]
    signal = signal[:, signal.any(axis=0)]
    free = np.column_stack(
        [measurement.backgrounds[name].values for name in measurement.free_backgrounds]
    )
    columns = np.column_stack([free, data - measurement.background]) / errors[:, None]
    sizes = np.linalg.norm(columns[:, :-1], axis=0)
    signal /= np.linalg.norm(signal, axis=0)
    rest = columns - signal @ np.linalg.lstsq(signal, columns, rcond=1e-9)[0]
    distinct = ratio(rest[:, :-1], sizes)
    inverse = np.linalg.inv(distinct.T @ distinct + 1e-14 * np.eye(len(sizes)))
    spread = np.sqrt(np.abs(np.diag(inverse)))
    return 1 + ratio(inverse @ distinct.T @ rest[:, -1], sizes), ratio(spread, sizes), 1 / spread


def rough_rates(
    measurement: Measurement, data: Array, covariance: Array | None
) -> dict[str, float]:
    """For one data set. A rate that is not clearly another stays near 1."""
    if not (names := measurement.free_backgrounds):
        return {}
    rates, errors, _ = _least_squares(measurement, data, covariance)
    trusted = np.maximum(1 - ratio(errors, rates - 1) ** 2, 0)
    return dict(zip(names, np.maximum(1 + trusted * (rates - 1), 1e-9).tolist(), strict=True))


def check_determined(measurement: Measurement, data: Array, covariance: Array | None) -> None:
    """Refuse a rate whose error is larger than all the data."""
    if not (names := measurement.free_backgrounds):
        return
    _, errors, distinct = _least_squares(measurement, data, covariance)
    sizes = np.array([np.abs(measurement.backgrounds[name].values).sum() for name in names])
    lost = (distinct < _LEAST_DISTINCT) | (errors * sizes > np.abs(data).sum())
    if lost.any():
        raise FitError(
            f"The data cannot determine the free normalisation of "
            f"{', '.join(map(repr, np.array(names)[lost].tolist()))}: it is empty, or the signal "
            "and the other free backgrounds can imitate it. Add a control region for it, or give "
            "it an uncertainty."
        )


def signal_in(measurement: Measurement, data: Array, covariance: Array | None) -> Array:
    """`data[toy, reco]` less the backgrounds, with the free ones at roughly their size."""
    signal = data - measurement.background
    for row, toy in zip(signal, data if measurement.free_backgrounds else (), strict=False):
        for name, rate in rough_rates(measurement, toy, covariance).items():
            row -= (rate - 1) * measurement.backgrounds[name].values
    return signal * measurement.folding.any(axis=1) if measurement.has_named_channels else signal
