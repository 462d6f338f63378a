"""Histograms of events, filled a chunk at a time."""

from collections.abc import Sequence

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup


def locate_events(lookup: BinLookup, columns: Sequence[Array], passed: Mask | None) -> Indices:
    """Return each event's bin. Events that failed, or have NaN, get `len(lookup.bins)`."""
    failed = np.isnan(columns[0])
    for column in columns[1:]:
        failed |= np.isnan(column)
    if passed is not None:
        failed |= ~passed
    # Arithmetic, because a masked assignment stalls on unpredictable flags.
    return np.asarray(np.maximum(lookup.locate_columns(columns), failed * len(lookup.bins)))


class Sums:
    """Sums of weights and of their squares, on the bins of one lookup or on pairs from two.

    Each lookup has a further, last bin for the events that failed. `cells` is [2, flattened cell].
    """

    def __init__(self, *lookups: BinLookup) -> None:
        self._lookups = lookups
        self._shape = tuple(len(lookup.bins) + 1 for lookup in lookups)
        self.cells = np.zeros((2, np.prod(self._shape)))
        self._weights, self._squares = self.cells

    def add(self, bins: Sequence[Indices], weights: Array | float) -> None:
        """Add events, given their bins in each lookup from `locate_events`."""
        cells = bins[0] if len(bins) == 1 else bins[0] * self._shape[1] + bins[1]
        np.add.at(self._weights, cells, weights)
        np.add.at(self._squares, cells, weights * weights)

    def histogram(self, axis: int = 0) -> Histogram:
        """Return the events that passed in the lookup `axis`, whatever happened in the other."""
        values, variances = (
            np.moveaxis(sums.reshape(self._shape), axis, 0).reshape(self._shape[axis], -1).sum(1)
            for sums in (self._weights, self._squares)
        )
        return Histogram(values[:-1], variances[:-1], self._lookups[axis].bins)

    def matrix(self) -> Matrix:
        """Return the events that passed in both lookups, with the first one's bins in rows."""
        values, variances = (
            sums.reshape(self._shape)[:-1, :-1] for sums in (self._weights, self._squares)
        )
        return Matrix(values, variances, self._lookups[0].bins, self._lookups[1].bins)
