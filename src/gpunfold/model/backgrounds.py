"""A background's expected events, and how a fit treats its normalisation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array

# The name of the background that holds the fakes, where they do not scale with the signal.
FIXED_FAKES = "fakes"
# Stands among the backgrounds for a change of the expectation that belongs to none of them.
OFFSET = ""


@dataclass(frozen=True, eq=False)
class BackgroundTemplate:
    """One background, on the reco bins of all channels in a row.

    `uncertainty` is the relative one of its normalisation, and may differ by bin. That
    normalisation is fitted if it is `free`, or `controlled` by a control region, or if the user
    asked to `marginalise` it.
    """

    values: Array
    variances: Array
    uncertainty: Array | float = 0.0
    free: bool = False
    marginalise: bool = False
    controlled: bool = False
    # None leaves the choice to the analysis.
    interpolation: str | None = None

    @property
    def shift(self) -> Array:
        """The change of its events when its normalisation rises by one standard deviation."""
        return self.uncertainty * self.values

    @property
    def is_fitted(self) -> bool:
        return self.free or self.controlled or (self.marginalise and bool(self.shift.any()))

    def scaled(self, factor: Array | float) -> BackgroundTemplate:
        return replace(self, values=factor * self.values, variances=factor**2 * self.variances)

    def with_values(self, values: Array) -> BackgroundTemplate:
        return replace(self, values=values)

    def in_rows(self, rows: slice) -> BackgroundTemplate:
        """Return its part in one channel, which has one uncertainty for all its bins."""
        uncertainties = np.broadcast_to(self.uncertainty, len(self.values))
        return replace(
            self,
            values=self.values[rows],
            variances=self.variances[rows],
            uncertainty=float(uncertainties[rows].max()),
        )
