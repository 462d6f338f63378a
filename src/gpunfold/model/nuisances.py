"""Marginalised uncertainties, as linear changes of the expectation."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gpunfold.arrays import Array, matvec, ratio
from gpunfold.model.measurement import Measurement
from gpunfold.model.selection import Selection
from gpunfold.model.variations import expectation_changes


@dataclass(frozen=True, eq=False)
class Change:
    """The expectation changes by `response` μ + `background`."""

    response: Array | None
    background: Array


@dataclass(frozen=True, eq=False)
class Nuisance:
    """`slope` is the change for each standard deviation, (up − down) / 2.

    `common` is the change that both sides share, (up + down) / 2, which no slope expresses.
    """

    slope: Change
    common: Change | None = None


def nuisances_of(measurement: Measurement, selection: Selection) -> dict[str, Nuisance]:
    used = selection.used
    nuisances = {
        name: Nuisance(Change(None, entry.uncertainty * entry.values[used]))
        for name, entry in measurement.channel.backgrounds.items()
        if entry.marginalise and entry.uncertainty
    }
    for name, variation in measurement.marginalised.items():
        changes = expectation_changes(variation, measurement)
        (up, up_background), (down, down_background) = changes["up"], changes["down"]
        slope, common = (
            Change(
                selection.reduced((up + sign * down) / 2),
                (up_background + sign * down_background)[used] / 2,
            )
            for sign in (-1, 1)
        )
        nuisances[name] = Nuisance(slope, common if len(variation.sides) == 2 else None)
    return nuisances


def shapes_and_yields(
    changes: Collection[Change], response: Array, truth: Array
) -> tuple[Array, Array]:
    """Each change of shape [toy, reco, change], and of the signal's yield [toy, change].

    A relative change of the yield cannot be told from a change of the spectrum's size, so it is
    applied after the fit. Inside, the prior would pull on it and drag the result down (Peelle's
    puzzle).
    """
    signal = matvec(response, truth)
    shapes, yields = np.zeros((*signal.shape, len(changes))), np.zeros((len(signal), len(changes)))
    for index, change in enumerate(changes):
        shapes[..., index] = change.background
        if change.response is not None:
            moved = matvec(change.response, truth)
            yields[:, index] = ratio(moved.sum(axis=-1), signal.sum(axis=-1))
            shapes[..., index] += moved - yields[:, index, None] * signal
    return shapes, yields
