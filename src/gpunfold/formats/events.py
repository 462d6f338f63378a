"""Event lists to histograms, in memory that does not grow with their length."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpunfold.arrays import Array, Indices, Mask, floats
from gpunfold.config.sources import EventSource, RecoSource
from gpunfold.errors import InputError
from gpunfold.formats.event_files import Chunk, read_chunks
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.filling import Sums, locate_events
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.simulation import Simulation
from gpunfold.progress import Progress

# Pieces that stay in the processor's cache through all the steps.
_PIECE = 16_384


def _pieces(
    source: EventSource | RecoSource, groups: Sequence[list[str] | None]
) -> Iterator[Chunk]:
    columns = [name for group in groups for name in group or []]
    with Progress(f"Reading {source.label}", "events") as progress:
        for chunk in read_chunks(source, columns):
            size = len(chunk[columns[0]])
            for start in range(0, size, _PIECE):
                yield {name: values[start : start + _PIECE] for name, values in chunk.items()}
            progress.advance(size)
        if not progress.done:
            raise InputError("It holds no events.")


def _passed(piece: Chunk, flags: list[str] | None) -> Mask | None:
    passed = None
    for name in flags or []:
        flag = piece[name]
        if flag.dtype.kind != "b" and (odd := (flag != 0) & (flag != 1)).any():
            raise InputError(f"The flag {name!r} must be 0 or 1, but holds {flag[odd][0]}.")
        flag = flag.astype(bool, copy=False)
        passed = flag if passed is None else passed & flag
    return passed


def _bins(
    piece: Chunk, lookup: BinLookup, names: list[str], flags: list[str] | None, notes: list[str]
) -> Indices:
    columns, passed = [floats(piece[name]) for name in names], _passed(piece, flags)
    for name, column in zip(names, columns, strict=True):
        if (missing := np.isnan(column)).any():
            if passed is not None and (missing & passed).any():
                raise InputError(f"{name!r} is missing or NaN in events that pass {flags}.")
            note = f"Events in which {name!r} is missing or NaN are taken not to have passed."
            notes += [note] * (passed is None and note not in notes)
    return locate_events(lookup, columns, passed)


def _weights(
    piece: Chunk, names: list[str] | None, start: Array | float, counted: Mask
) -> Array | float:
    """Events that are not `counted` may have any weight, as unfilled branches do."""
    product = start
    for name in names or []:
        factor = floats(piece[name])
        if not (finite := np.isfinite(factor)).all():
            if (counted & ~finite).any():
                raise InputError(f"The weight {name!r} is missing, NaN or infinite in some events.")
            factor = np.where(finite, factor, 0)
        product = product * factor
    return product


def read_reco_events(source: RecoSource, lookup: BinLookup, notes: list[str]) -> Histogram:
    assert source.reco is not None
    if len(source.reco) != lookup.bins.n_axes:
        raise InputError(f"It names {len(source.reco)} columns for {lookup.bins.n_axes} reco axes.")
    sums = Sums(lookup)
    for piece in _pieces(source, (source.reco, source.passed_reco, source.weight)):
        bins = _bins(piece, lookup, source.reco, source.passed_reco, notes)
        sums.add([bins], _weights(piece, source.weight, source.scale, bins < len(lookup.bins)))
    return sums.histogram()


def read_simulated_events(
    source: EventSource, truth: BinLookup, reco: BinLookup, notes: list[str]
) -> Simulation:
    pairs = Sums(reco, truth)
    generated = Sums(truth) if source.reco_weight else None
    groups = (source.truth, source.reco, source.passed_truth, source.passed_reco)
    for piece in _pieces(source, (*groups, source.weight, source.reco_weight)):
        truth_bins = _bins(piece, truth, source.truth, source.passed_truth, notes)
        reco_bins = _bins(piece, reco, source.reco, source.passed_reco, notes)
        found = reco_bins < len(reco.bins)
        counted = found | (truth_bins < len(truth.bins))
        weights = _weights(piece, source.weight, source.scale, counted)
        if generated is not None:
            generated.add([truth_bins], weights)
        pairs.add([reco_bins, truth_bins], _weights(piece, source.reco_weight, weights, found))
    truths = pairs.histogram(1) if generated is None else generated.histogram()
    return Simulation(pairs.matrix(), truths, pairs.histogram(0))
