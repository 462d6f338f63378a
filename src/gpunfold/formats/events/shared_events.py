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


class _Rows:
    """Each event's row among these bins, or their number if it is in none."""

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
        self._source, self._reco = source, _Rows(reco)
        self._truth = None if truth is None else _Rows(truth)
        self.columns = columns_of(source)

    def weights(self, chunk: Chunk) -> Any:
        """A sparse matrix [event, cell]."""
        source, count = self._source, self._reco.count
        rows = self._reco.of(chunk, Placement.of(source, "reco"))
        found, start = rows < count, np.full(len(rows), source.scale)
        if self._truth is None:
            return _filled(rows, weights_of(chunk, source.weight, start, found) * found, count + 1)[
                :, :count
            ]
        columns, width = (
            self._truth.of(chunk, Placement.of(source, "truth")),
            self._truth.count + 1,
        )
        generated, size = columns < self._truth.count, (count + 1) * width
        weights = weights_of(chunk, source.weight, start, found | generated)
        matched = weights_of(chunk, source.reco_weight, weights, found) * found
        return _filled(rows * width + columns, matched, size) + _filled(
            count * width + columns, weights * generated, size
        )


def _filled(cells: Indices, weights: Any, size: int) -> Any:
    return sparse.csr_array((weights, cells, np.arange(len(cells) + 1)), shape=(len(cells), size))


def shared_sums(
    source: FileSource, pairs: Sequence[tuple[EventCells, EventCells]]
) -> list[tuple[Indices, Indices, Array]]:
    """For each pair: cells of the first and of the second, and Σ w₁ w₂ over the events in both."""
    totals: list[Any] = [0] * len(pairs)
    with Progress(f"Reading {source.label}", "events") as progress:
        for chunks in read_chunks(source, [[*a.columns, *b.columns] for a, b in pairs]):
            for index, ((first, second), chunk) in enumerate(zip(pairs, chunks, strict=True)):
                totals[index] = totals[index] + first.weights(chunk).T @ second.weights(chunk)
            progress.advance(len(next(iter(chunks[0].values()))))
    return [(*own.coords, own.data) for own in map(sparse.coo_array, totals)]
