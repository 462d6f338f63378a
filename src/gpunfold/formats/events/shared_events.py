"""Sums over the events that two selections of one list have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gpunfold.basics.arrays import Array, Indices
from gpunfold.basics.progress import Progress
from gpunfold.formats.events.chunks import read_chunks
from gpunfold.formats.events.columns import Chunk
from gpunfold.formats.events.filling import Placement, bins_of, columns_of, weights_of
from gpunfold.formats.sources import FileSource
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import BinLookup


class _BinFinder:
    """Finds each event's index among `bins`. An event in none of them gets `count`."""

    def __init__(self, bins: Binning) -> None:
        self.count, self._lookup = len(bins), BinLookup(bins)
        self._rows = np.full(len(self._lookup.bins) + 1, len(bins))
        self._rows[self._lookup.locate(bins.low)] = np.arange(len(bins))

    def of(self, chunk: Chunk, placement: Placement) -> Indices:
        return np.asarray(self._rows[bins_of(chunk, self._lookup, placement, [])])


class EventCells:
    """The cells of a histogram that each event adds to.

    Data have one for each reco bin. A simulation has (reco + 1) × (truth + 1), with reco slowest:
    the last reco row holds the generated events, and the last truth column the fakes.
    """

    def __init__(self, source: Any, reco: Binning, truth: Binning | None) -> None:
        self._source, self._reco = source, _BinFinder(reco)
        self._truth = None if truth is None else _BinFinder(truth)
        self.columns = columns_of(source)

    def weights(self, chunk: Chunk) -> Any:
        """Return the weight that each event adds to each cell, as a sparse matrix [event, cell]."""
        source, n_reco = self._source, self._reco.count
        rows = self._reco.of(chunk, Placement.of(source, "reco"))
        reconstructed = rows < n_reco
        scale = np.full(len(rows), source.scale)
        if self._truth is None:
            counted = weights_of(chunk, source.weight, scale, reconstructed) * reconstructed
            return _filled(rows, counted, n_reco + 1)[:, :n_reco]
        columns = self._truth.of(chunk, Placement.of(source, "truth"))
        generated = columns < self._truth.count
        width = self._truth.count + 1
        size = (n_reco + 1) * width
        weights = weights_of(chunk, source.weight, scale, reconstructed | generated)
        reco_weights = weights_of(chunk, source.reco_weight, weights, reconstructed) * reconstructed
        in_reco_rows = _filled(rows * width + columns, reco_weights, size)
        in_last_row = _filled(n_reco * width + columns, weights * generated, size)
        return in_reco_rows + in_last_row


def _filled(cells: Indices, weights: Any, size: int) -> Any:
    """Return the sparse matrix [event, cell] in which each event has its weight in one cell."""
    return sparse.csr_array((weights, cells, np.arange(len(cells) + 1)), shape=(len(cells), size))


def shared_sums(
    source: FileSource, pairs: Sequence[tuple[EventCells, EventCells]]
) -> list[tuple[Indices, Indices, Array]]:
    """Return Σ w₁ w₂ over the events that two cells share, for each pair of histograms.

    Each result is sparse: the cells of the first histogram, those of the second, and their sums.
    """
    totals: list[Any] = [0] * len(pairs)
    column_sets = [[*first.columns, *second.columns] for first, second in pairs]
    with Progress(f"Reading {source.label}", "events") as progress:
        for chunks in read_chunks(source, column_sets):
            for index, ((first, second), chunk) in enumerate(zip(pairs, chunks, strict=True)):
                totals[index] = totals[index] + first.weights(chunk).T @ second.weights(chunk)
            progress.advance(len(next(iter(chunks[0].values()))))
    return [(*total.coords, total.data) for total in map(sparse.coo_array, totals)]
