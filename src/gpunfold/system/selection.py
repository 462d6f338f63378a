"""The bins that a fit has, and the maps between its parameters and the measurement's bins.

A *parameter* is the content of one fitted truth bin. The *reported* bins are those of the result:
they leave out the flow bins, and each may be the sum of several sub-bins.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, diagonal, floats
from gpunfold.errors import InputError
from gpunfold.histograms.lookup import sum_into
from gpunfold.model.measurement import Measurement


@dataclass(frozen=True, eq=False)
class Selection:
    """The `fitted` truth bins and the `used` reco bins, as masks over all of them."""

    fitted: Mask
    used: Mask
    # The truth bins that have no efficiency.
    unmeasured: Mask
    # The truth bins that are flow bins.
    outside: Mask
    # Truth bin j holds `share[j]` times the parameter `source[j]`.
    source: Indices
    share: Array
    # The reported bin that each sub-bin in range belongs to. None if there are no sub-bins.
    parents: Indices | None

    @classmethod
    def of(cls, measurement: Measurement, fits_flow: bool, extrapolates: bool) -> Selection:
        """Return the bins that a method fits, and the reco bins in which anything is expected.

        A flow bin with a simulated content is tied to the nearest bin in range, keeping their
        simulated ratio, unless the method `fits_flow`. A bin without efficiency is left out,
        unless the method `extrapolates`.
        """
        truth, reference = measurement.truth, measurement.reference
        measured = np.asarray((measurement.response_matrix != 0).any(axis=0))
        if not (measured & ~truth.outside).any():
            raise InputError("No truth bin in the range has any efficiency.")
        populated = np.ones(len(truth), bool) if reference is None else reference > 0
        fitted = measured
        if extrapolates:
            fitted = measured | (~truth.outside & populated)
        source_bin, share = np.arange(len(truth)), floats(fitted)
        anchors = fitted & ~truth.outside & populated
        if reference is not None and not fits_flow and anchors.any():
            tied = fitted & truth.outside & populated
            source_bin[tied] = truth.nearest(anchors)[tied]
            share[tied] = reference[tied] / reference[source_bin[tied]]
            fitted = fitted & ~tied
        parameter_of_bin = np.maximum(np.cumsum(fitted) - 1, 0)
        return cls(
            fitted=fitted,
            used=(measurement.folding != 0).any(axis=1) | (measurement.background > 0),
            unmeasured=~measured,
            outside=truth.outside,
            source=parameter_of_bin[source_bin],
            share=share,
            parents=_reported_parents(measurement),
        )

    def reduced(self, folding: Array) -> Array:
        """Turn a matrix [reco, truth] into one on the used reco bins and the parameters."""
        if self.fitted.all() and self.used.all():
            return folding
        columns = folding[self.used] * self.share
        return np.ascontiguousarray(sum_into(columns, self.source, int(self.fitted.sum()), axis=1))

    def expanded(self, values: Array) -> Array:
        """Map the last axis from the parameters to all truth bins."""
        return values[..., self.source] * self.share

    def reported(self, values: Array, axis: int = -1) -> Array:
        """Map an axis from the parameters to the reported bins. A bin outside the fit gets zero."""
        inside = self.expanded(np.moveaxis(values, axis, -1))[..., ~self.outside]
        return np.moveaxis(self.summed(inside), -1, axis)

    def summed(self, inside: Array) -> Array:
        """Sum the last axis from the truth bins in range to the reported bins."""
        if self.parents is None:
            return inside
        starts = np.flatnonzero(np.diff(self.parents, prepend=-1))
        return np.add.reduceat(inside, starts, axis=-1)

    def spread(self, reported: Array) -> Array:
        """Give each parameter the value of its reported bin, or zero if it is a flow bin."""
        values = np.zeros((*reported.shape[:-1], len(self.outside)))
        values[..., ~self.outside] = (
            reported if self.parents is None else reported[..., self.parents]
        )
        return values[..., self.fitted]

    def reported_variances(self, covariance: Array) -> Array:
        """Return the variances of the reported bins, from the covariance of the parameters."""
        if self.parents is None:
            return self.reported(diagonal(covariance))
        return diagonal(self.reported(self.reported(covariance), axis=-2))


def _reported_parents(measurement: Measurement) -> Indices | None:
    """Return the reported bin that each sub-bin in range lies in, if there are sub-bins."""
    refinement = measurement.refinement
    if refinement is None:
        return None
    reported_index = np.cumsum(~refinement.coarse.outside) - 1
    return reported_index[refinement.parents[~measurement.truth.outside]]
