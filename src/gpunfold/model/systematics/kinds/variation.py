"""An uncertainty given as the whole measurement, moved one standard deviation up or down."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpunfold.model.measurement import Measurement, ParameterEffect, Side, SideToRefit, Source
from gpunfold.model.systematics.changes import changes_expectation, changes_of, other_reference


@dataclass(frozen=True, eq=False)
class Variation(Source):
    """A systematic given by its `sides` "up", "down" or both, as changes of `nominal`.

    One side alone is mirrored.
    """

    nominal: Measurement
    sides: Mapping[str, Side]

    @property
    def given_sides(self) -> tuple[str, ...]:
        return tuple(self.sides)

    @property
    def varies_only_the_reference(self) -> bool:
        """Whether a side changes the prior's shape, and nothing that the likelihood sees."""
        return any(
            other_reference(side, self.nominal) and not changes_expectation(side, self.nominal)
            for side in self.sides.values()
        )

    @property
    def can_be_fitted(self) -> bool:
        changes_data = any(side.changes_data for side in self.sides.values())
        return not (changes_data or self.varies_only_the_reference)

    def effects(self, onto: Measurement) -> Iterator[ParameterEffect]:
        changes = {name: changes_of(side, self.nominal, onto) for name, side in self.sides.items()}
        if len(changes) == 1:
            (given,) = changes.values()
            mirrored = {process: -change for process, change in given.items()}
            changes = {"up": mirrored, "down": mirrored} | changes
        up, down = changes["up"], changes["down"]
        nothing = np.zeros(onto.n_reco)
        for process in up | down:
            yield ParameterEffect(process, up.get(process, nothing), down.get(process, nothing))

    def sides_to_refit(
        self, measurement: Measurement, fitted: bool, has_prior: bool
    ) -> dict[str, SideToRefit]:
        def outside_the_fit(side: Side) -> Side | None:
            if not fitted:
                return side
            return other_reference(side, self.nominal) if has_prior else None

        return {
            direction: SideToRefit(outside_the_fit(side), side.remarks)
            for direction, side in self.sides.items()
        }

    def about(self, nominal: Measurement) -> Self:
        return replace(self, nominal=nominal)

    def on_finer_bins(self, refined: Callable[[Measurement], Measurement]) -> Self:
        sides = {
            direction: replace(side, measurement=refined(side.measurement))
            for direction, side in self.sides.items()
        }
        return replace(self, nominal=refined(self.nominal), sides=sides)
