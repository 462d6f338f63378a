"""An uncertainty on the size of the signal or of backgrounds, in some channels or in all."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.errors import InputError, suggest
from gpunfold.model.measurement import Measurement, ParameterEffect, Side, SideToRefit, Source
from gpunfold.model.systematics.scaling import scaled

# What users call the signal, among the names of backgrounds.
SIGNAL = "signal"


@dataclass(frozen=True)
class Scaling:
    """The relative changes of one process, at one standard deviation `up` and `down`."""

    # A background's name, or None for the signal.
    process: str | None
    # A channel's name, or None for all channels.
    channel: str | None
    up: float
    down: float

    def rows(self, measurement: Measurement) -> slice:
        return slice(None) if self.channel is None else measurement.rows[self.channel]


@dataclass(frozen=True, eq=False)
class Normalisation(Source):
    """One parameter that moves all these `scalings` together."""

    scalings: tuple[Scaling, ...]

    def _relative_changes(self, measurement: Measurement) -> dict[str | None, Array]:
        """Return the changes [up or down, reco] of each process that it scales."""
        changes: dict[str | None, Array] = {}
        for scaling in self.scalings:
            sides = changes.setdefault(scaling.process, np.zeros((2, measurement.n_reco)))
            sides[:, scaling.rows(measurement)] = [[scaling.up], [scaling.down]]
        return changes

    def effects(self, onto: Measurement) -> Iterator[ParameterEffect]:
        for process, (up, down) in self._relative_changes(onto).items():
            yield ParameterEffect(process, up, down, relative=True)

    def sides_to_refit(
        self, measurement: Measurement, fitted: bool, has_prior: bool
    ) -> dict[str, SideToRefit]:
        if fitted:
            return {"up": SideToRefit(None)}
        changes = self._relative_changes(measurement)
        sides = {}
        for index, direction in enumerate(("up", "down")):
            factors = {process: 1 + change[index] for process, change in changes.items()}
            sides[direction] = SideToRefit(Side(scaled(measurement, factors)))
        return sides

    def check(self, measurement: Measurement) -> None:
        processes = [None, *measurement.backgrounds]
        is_scaled = np.zeros((len(processes), measurement.n_reco), bool)
        scales_something = False
        for scaling in self.scalings:
            _check_names(scaling, measurement)
            process, rows = scaling.process, scaling.rows(measurement)
            if is_scaled[processes.index(process), rows].any():
                raise InputError(f"It has two sizes for {process or SIGNAL} in one channel.")
            is_scaled[processes.index(process), rows] = True
            if process is None:
                contents = measurement.response_matrix
            else:
                contents = measurement.backgrounds[process].values
            scales_something |= bool(contents[rows].any())
        if not scales_something:
            raise InputError("Its channels have nothing that it applies to. Check `applies_to`.")


def _check_names(scaling: Scaling, measurement: Measurement) -> None:
    if scaling.channel is not None and scaling.channel not in measurement.channel_names:
        known = suggest(scaling.channel, measurement.channel_names)
        raise InputError(f"There is no channel {scaling.channel!r}. {known}")
    if scaling.process is not None and scaling.process not in measurement.backgrounds:
        known = suggest(scaling.process, [SIGNAL, *measurement.backgrounds])
        raise InputError(f"There is no background {scaling.process!r}. {known}")
    if scaling.process is None and SIGNAL in measurement.backgrounds:
        raise InputError(f"A background is named {SIGNAL!r}, which is ambiguous. Rename it.")
