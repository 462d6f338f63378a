"""Multiplying the signal or backgrounds by a factor in each reco bin."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, ratio
from gpunfold.errors import InputError, suggest
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.interpolation import mirrored
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import Response
from gpunfold.model.sources import Normalisation, Scaling

SIGNAL = "signal"


def scalings_of(
    up: float,
    down: float | None,
    processes: Sequence[str] | None,
    channels: Sequence[str] | None,
    interpolation: str,
) -> list[Scaling]:
    """From the names that users write. By default the signal, in all channels."""
    down = float(mirrored(up, interpolation)) if down is None else down
    everywhere: Sequence[str | None] = [None]
    if interpolation == "histfactory" and min(up, down) <= -1:
        raise InputError("A log-normal normalisation cannot fall by 100 % or more.")
    return [
        Scaling(None if process == SIGNAL else process, channel, up, down)
        for process in processes or [SIGNAL]
        for channel in channels or everywhere
    ]


def normalisation(
    scalings: Sequence[Scaling], marginalise: bool, interpolation: str
) -> Normalisation:
    first = scalings[0]
    if interpolation == "linear" and list(scalings) == [Scaling(None, None, first.up, -first.up)]:
        return Normalisation(first.up, marginalise)
    return Normalisation(0.0, marginalise, tuple(scalings), interpolation)


def relative_changes(source: Normalisation, measurement: Measurement) -> dict[str | None, Array]:
    """[up or down, reco] for each background, and for None the signal."""
    changes: dict[str | None, Array] = {}
    for entry in source.scalings or [Scaling(None, None, source.size, -source.size)]:
        rows = slice(None) if entry.channel is None else measurement.rows[entry.channel]
        sides = changes.setdefault(entry.process, np.zeros((2, measurement.n_reco)))
        sides[:, rows] = [[entry.up], [entry.down]]
    return changes


def check_scalings(source: Normalisation, measurement: Measurement) -> None:
    taken = np.zeros((1 + len(measurement.backgrounds), measurement.n_reco), bool)
    processes, reached = [None, *measurement.backgrounds], False
    for entry in source.scalings:
        if entry.channel is not None and entry.channel not in measurement.channel_names:
            known = suggest(entry.channel, measurement.channel_names)
            raise InputError(f"There is no channel {entry.channel!r}. {known}")
        if entry.process is not None and entry.process not in measurement.backgrounds:
            known = suggest(entry.process, [SIGNAL, *measurement.backgrounds])
            raise InputError(f"There is no background {entry.process!r}. {known}")
        if entry.process is None and SIGNAL in measurement.backgrounds:
            raise InputError(f"A background is named {SIGNAL!r}, which is ambiguous. Rename it.")
        rows = slice(None) if entry.channel is None else measurement.rows[entry.channel]
        if (own := taken[processes.index(entry.process), rows]).any():
            raise InputError(f"It has two sizes for {entry.process or SIGNAL} in one channel.")
        own[:] = True
        background = measurement.backgrounds.get(entry.process or SIGNAL)
        reached |= bool(
            (background.values if background else measurement.response_matrix)[rows].any()
        )
    if source.scalings and not reached:
        raise InputError("Its channels have nothing that it applies to. Check `applies_to`.")


def scaled(measurement: Measurement, factors: Mapping[str | None, Array]) -> Measurement:
    """`factors[reco]` are for each background, and for None the signal."""
    backgrounds = {
        name: entry.scaled(factors[name]) if name in factors else entry
        for name, entry in measurement.backgrounds.items()
    }
    measurement = measurement.with_backgrounds(backgrounds)
    if (rows := factors.get(None)) is None:
        return measurement
    refinement = measurement.refinement
    if refinement is not None:
        refinement = replace(refinement, errors=tuple(rows[:, None] * e for e in refinement.errors))
    channels = {
        name: replace(
            channel,
            response=_scaled_response(channel.response, rows[measurement.rows[name]]),
            fine_counts=_scaled_counts(channel.fine_counts, rows[measurement.rows[name]]),
        )
        for name, channel in measurement.channels.items()
    }
    return replace(measurement, channels=channels, refinement=refinement)


def _scaled_response(response: Response, factors: Array) -> Response:
    rows, noise = factors[:, None], response.noise
    matrix = rows * response.matrix
    # Fakes follow the signal's total anyway.
    fakes = factors * ratio(response.matrix.sum(), matrix.sum())
    if noise is not None:
        own = None if noise.matrix is None else rows * noise.matrix
        noise = replace(
            noise, matched=rows**2 * noise.matched, fakes=fakes**2 * noise.fakes, matrix=own
        )
    return Response(matrix, fakes * response.fake_rate, noise)


def _scaled_counts(counts: FineCounts | None, factors: Array) -> FineCounts | None:
    if counts is None:
        return None
    rows, variances = factors[:, None], counts.matched_variances
    spread = None if variances is None else rows**2 * variances
    return replace(counts, matched=rows * counts.matched, matched_variances=spread)
