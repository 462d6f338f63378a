"""Multiplying the signal or backgrounds by a factor in each reco bin."""

from collections.abc import Mapping
from dataclasses import replace

from gpunfold.basics.arrays import Array, ratio
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import Response


def scaled(measurement: Measurement, factors: Mapping[str | None, Array]) -> Measurement:
    """Multiply processes by their `factors[reco]`: backgrounds by name, and for None the signal."""
    backgrounds = {
        name: background.scaled(factors[name]) if name in factors else background
        for name, background in measurement.backgrounds.items()
    }
    measurement = measurement.with_backgrounds(backgrounds)
    if (of_signal := factors.get(None)) is None:
        return measurement
    refinement = measurement.refinement
    if refinement is not None:
        errors = tuple(of_signal[:, None] * error for error in refinement.errors)
        refinement = replace(refinement, errors=errors)
    channels = {
        name: replace(
            channel,
            response=_scaled_response(channel.response, of_signal[measurement.rows[name]]),
            fine_counts=_scaled_counts(channel.fine_counts, of_signal[measurement.rows[name]]),
        )
        for name, channel in measurement.channels.items()
    }
    return replace(measurement, channels=channels, refinement=refinement)


def _scaled_response(response: Response, factors: Array) -> Response:
    rows = factors[:, None]
    matrix = rows * response.matrix
    # The fake rate is per signal event, so the change of the signal's total is divided out.
    fakes = factors * ratio(response.matrix.sum(), matrix.sum())
    noise = response.noise
    if noise is not None:
        noise = replace(
            noise,
            matched=rows**2 * noise.matched,
            fakes=fakes**2 * noise.fakes,
            matrix=None if noise.matrix is None else rows * noise.matrix,
        )
    return Response(matrix, fakes * response.fake_rate, noise)


def _scaled_counts(counts: FineCounts | None, factors: Array) -> FineCounts | None:
    if counts is None:
        return None
    rows = factors[:, None]
    variances = counts.matched_variances
    if variances is not None:
        variances = rows**2 * variances
    return replace(counts, matched=rows * counts.matched, matched_variances=variances)
