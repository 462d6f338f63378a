"""Which bins a fit has, and how its parameters become the measurement's truth bins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, diagonal, floats
from gpunfold.errors import InputError
from gpunfold.histograms.lookup import sum_into
from gpunfold.model.measurement import Measurement


@dataclass(frozen=True, eq=False)
class Selection:
    """The `fitted` truth bins and the `used` reco bins.

    Truth bin j holds `share[j]` times the parameter `source[j]`.
    """

    fitted: Mask
    used: Mask
    unmeasured: Mask
    outside: Mask
    source: Indices
    share: Array
    # Of sub-bins in range: the reported bin that each belongs to.
    parents: Indices | None

    @classmethod
    def of(cls, measurement: Measurement, fits_flow: bool, extrapolates: bool) -> Selection:
        """A flow bin with a simulated content is tied to the nearest bin in range, keeping their
        simulated ratio, unless the method `fits_flow`. A bin without efficiency is left out,
        unless the method `extrapolates`.
        """
        truth, reference = measurement.truth, measurement.reference
        seen = np.asarray((measurement.response_matrix != 0).any(axis=0))
        if not (seen & ~truth.outside).any():
            raise InputError("No truth bin in the range has any efficiency.")
        populated = np.ones(len(truth), bool) if reference is None else reference > 0
        fitted = seen | (~truth.outside & populated & extrapolates)
        source, share = np.arange(len(truth)), floats(fitted)
        anchors = fitted & ~truth.outside & populated
        if reference is not None and not fits_flow and anchors.any():
            tied = fitted & truth.outside & populated
            source[tied] = truth.nearest(anchors)[tied]
            share[tied] = reference[tied] / reference[source[tied]]
            fitted = fitted & ~tied
        used = (measurement.folding != 0).any(axis=1) | (measurement.background > 0)
        source = np.maximum(np.cumsum(fitted) - 1, 0)[source]
        parents, refinement = None, measurement.refinement
        if refinement is not None:
            parents = (np.cumsum(~refinement.coarse.outside) - 1)[
                refinement.parents[~truth.outside]
            ]
        return cls(fitted, used, ~seen, truth.outside, source, share, parents)

    def reduced(self, folding: Array) -> Array:
        """A matrix [reco, truth] on the used bins and the parameters."""
        if self.fitted.all() and self.used.all():
            return folding
        columns = folding[self.used] * self.share
        return np.ascontiguousarray(sum_into(columns, self.source, int(self.fitted.sum()), axis=1))

    def expanded(self, values: Array) -> Array:
        """From the parameters to all truth bins, along the last axis."""
        return values[..., self.source] * self.share

    def reported(self, values: Array, axis: int = -1) -> Array:
        """From the parameters to the reported bins. Those left out of the fit are zero."""
        inside = self.expanded(np.moveaxis(values, axis, -1))[..., ~self.outside]
        return np.moveaxis(self.summed(inside), -1, axis)

    def summed(self, inside: Array) -> Array:
        """From the truth bins in range to the reported ones, along the last axis."""
        if self.parents is None:
            return inside
        starts = np.flatnonzero(np.diff(self.parents, prepend=-1))
        return np.add.reduceat(inside, starts, axis=-1)

    def spread(self, reported: Array) -> Array:
        """To each parameter the value of its reported bin, and zero to those outside the range."""
        values = np.zeros((*reported.shape[:-1], len(self.outside)))
        values[..., ~self.outside] = (
            reported if self.parents is None else reported[..., self.parents]
        )
        return values[..., self.fitted]

    def reported_variances(self, covariance: Array) -> Array:
        if self.parents is None:
            return self.reported(diagonal(covariance))
        return diagonal(self.reported(self.reported(covariance), axis=-2))
