"""The prior on μ: mean m, and covariance A · k(x, x') s s'."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, floats, outer
from gpunfold.errors import InputError
from gpunfold.gp.denoising import denoised_reference
from gpunfold.gp.wide.imitation import imitating_columns, is_imitable
from gpunfold.kernels.base import Kernel
from gpunfold.methods.base import required_reference
from gpunfold.system.system import System

# The longest length scale, in spans of the axis. The kernel is then all but constant.
_LONGEST = 10.0
# The shortest is the closest bins' distance over this, where the bins are all but independent.
_LENGTHS_PER_DISTANCE = 3
# No length scale is below this many spans, so that one narrow bin cannot stretch the scan far.
_SHORTEST = 1e-4
# A free flow bin's prior deviation is this many times its rough size, which leaves it to the data.
_FREE_FLOW_WIDTH = 100


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of one system, for any amplitude A and length scales of the kernel k.

    `points` [bin, axis] are the bins' positions x, which run from 0 at `low` to 1 a `span` above.
    Lengths are likewise in units of each axis's span.

    `scale` is s: the bin's size over the mean size, which puts the kernel on the density and
    gives the paper's prior on equal bins, or else the reference.
    """

    kernel: Kernel
    points: Array
    low: Array
    span: Array
    mean: Array
    scale: Array
    relative: bool
    # The noise of a simulated reference that serves as the mean.
    mean_covariance: Array | None
    # Whether the user has fixed all hyperparameters. The prior is then theirs, and is not widened.
    held: bool

    @classmethod
    def of(
        cls, system: System, kernel: Kernel, *, centred: bool, relative: bool, held: bool
    ) -> Prior:
        """Build the prior for a system's bins.

        If `centred`, the mean is the reference and not zero. If `relative`, the reference is the
        scale. Flow bins have the scale zero.
        """
        bins = system.bins
        if bins.n_axes > kernel.max_axes:
            raise InputError("This kernel works on one axis only. Use matern52, for example.")
        edges = system.measurement.truth.edges
        low = floats([axis[0] for axis in edges])
        span = floats([axis[-1] - axis[0] for axis in edges])
        mean, mean_covariance = np.zeros(len(bins)), None
        scale = np.where(bins.outside, 0, bins.volumes) / bins.inside.volumes.mean()
        if centred or relative:
            reference = required_reference(system, "`mean: reference` or `relative: true`")
            smooth, log_covariance = denoised_reference(system)
            if relative:
                scale = np.where(bins.outside, 0, smooth)
            if centred:
                mean = reference
            if centred and log_covariance is not None:
                mean, mean_covariance = smooth, log_covariance * outer(smooth, smooth)
        points = np.clip((bins.positions() - low) / span, 0, 1)
        return cls(kernel, points, low, span, mean, scale, relative, mean_covariance, held)

    @property
    def length_names(self) -> list[str]:
        return self.kernel.length_names(len(self.span))

    @property
    def length_units(self) -> Array:
        """The span of the axis to which each length scale belongs."""
        return np.resize(self.span, len(self.length_names))

    def log_length_bounds(self) -> Array:
        """Return the range in which ln l is tuned, as [length, 2]."""
        closest = [np.diff(np.unique(axis)).min(initial=1.0) for axis in self.points.T]
        shortest = np.maximum(floats(closest) / _LENGTHS_PER_DISTANCE, _SHORTEST)
        lower = np.resize(shortest, len(self.length_names))
        return floats(np.log(np.column_stack([lower, np.full(len(lower), _LONGEST)])))

    def unit_covariance(self, log_lengths: Array) -> Array:
        """Return the covariance k(x, x') s s' at A = 1, as [..., bin, bin]."""
        return self.kernel(self.points, np.exp(log_lengths)) * outer(self.scale, self.scale)

    def fixed_covariance(self, system: System, data: Array, rough: Array) -> Array | None:
        """Return the covariance [toy, bin, bin] that no hyperparameter scales, or None.

        It is the noise of the mean, a wide variance that leaves the free flow bins free, and the
        changes that imitate the nuisances. `rough` is a first estimate of each toy's truth.
        """
        imitates = is_imitable(system) and not self.held
        if self.mean_covariance is None and not system.free_flow.any() and not imitates:
            return None
        fixed = np.zeros((*rough.shape, rough.shape[-1]))
        if self.mean_covariance is not None:
            fixed += self.mean_covariance
        if imitates:
            columns = rough[..., None] * imitating_columns(system, data, rough)
            fixed += columns @ columns.mT
        return add_to_diagonal(fixed, (_FREE_FLOW_WIDTH * rough) ** 2 * system.free_flow)
