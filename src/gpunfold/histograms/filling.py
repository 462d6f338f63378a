"""Histograms of events, filled a chunk at a time."""

from collections.abc import Sequence

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup


def locate_events(lookup: BinLookup, columns: Sequence[Array], passed: Mask | None) -> Indices:
    """Each event's bin. Those that failed, or have NaN, get the one after the last."""
    failed = np.isnan(columns[0])
    for column in columns[1:]:
        failed |= np.isnan(column)
    if passed is not None:
        failed |= ~passed
    # Arithmetic, because a masked assignment stalls on unpredictable flags.
    return np.asarray(np.maximum(lookup.locate_columns(columns), failed * len(lookup.bins)))


class Sums:
    """Sums of weights and of their squares, in cells that include one for failed events."""

    def __init__(self, *lookups: BinLookup) -> None:
        self._lookups = lookups
        self._shape = tuple(len(lookup.bins) + 1 for lookup in lookups)
        self.cells = np.zeros((2, np.prod(self._shape)))
        self._weights, self._squares = self.cells

    def add(self, bins: Sequence[Indices], weights: Array | float) -> None:
        cells = bins[0] if len(bins) == 1 else bins[0] * self._shape[1] + bins[1]
        np.add.at(self._weights, cells, weights)
        np.add.at(self._squares, cells, weights * weights)

    def histogram(self, axis: int = 0) -> Histogram:
        """Of the events that passed on this axis, whatever happened on the other."""
        values, variances = (
            np.moveaxis(sums.reshape(self._shape), axis, 0).reshape(self._shape[axis], -1).sum(1)
            for sums in (self._weights, self._squares)
        )
        return Histogram(values[:-1], variances[:-1], self._lookups[axis].bins)

    def matrix(self) -> Matrix:
        values, variances = (
            s.reshape(self._shape)[:-1, :-1] for s in (self._weights, self._squares)
        )
        return Matrix(values, variances, self._lookups[0].bins, self._lookups[1].bins)
