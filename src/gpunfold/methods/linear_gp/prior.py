"""The prior on μ: mean m, and covariance A · k(x, x') s s'."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, floats, outer
from gpunfold.errors import InputError
from gpunfold.gp.denoising import denoised_reference
from gpunfold.kernels.base import Kernel
from gpunfold.methods.base import required_reference
from gpunfold.system.system import System

_LONGEST = 10.0


@dataclass(frozen=True, eq=False)
class Prior:
    """Lengths are in units of each axis's `span`, and `points` run from 0 to 1.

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

    @classmethod
    def of(cls, system: System, kernel: Kernel, *, centred: bool, relative: bool) -> Prior:
        bins = system.bins
        if bins.n_axes > kernel.max_axes:
            raise InputError("This kernel works on one axis only. Use matern52, for example.")
        edges = system.measurement.truth.edges
        low, span = floats([e[0] for e in edges]), floats([e[-1] - e[0] for e in edges])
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
        return cls(kernel, points, low, span, mean, scale, relative, mean_covariance)

    @property
    def length_names(self) -> list[str]:
        return self.kernel.length_names(len(self.span))

    @property
    def length_units(self) -> Array:
        return np.resize(self.span, len(self.length_names))

    def log_length_bounds(self) -> Array:
        """[length, 2]: from below the closest bins' distance to far beyond the axis."""
        shortest = [np.diff(np.unique(x)).min(initial=1.0) / 3 for x in self.points.T]
        lower = np.resize(np.maximum(shortest, 1e-4), len(self.length_names))
        return floats(np.log(np.column_stack([lower, np.full(len(lower), _LONGEST)])))

    def unit_covariance(self, log_lengths: Array) -> Array:
        return self.kernel(self.points, np.exp(log_lengths)) * outer(self.scale, self.scale)

    def fixed_covariance(self, system: System, rough: Array) -> Array | None:
        """The part that no hyperparameter scales, for each toy. It leaves free flow bins free."""
        if self.mean_covariance is None and not system.free_flow.any():
            return None
        fixed = np.zeros((*rough.shape, rough.shape[-1]))
        if self.mean_covariance is not None:
            fixed += self.mean_covariance
        return add_to_diagonal(fixed, (100 * rough) ** 2 * system.free_flow)
