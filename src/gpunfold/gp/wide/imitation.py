"""What the spectrum can imitate of the nuisance parameters' effects.

A shifted energy scale looks much like a shifted truth. Only the prior tells them apart, and the
evidence favours whatever pull makes the truth resemble the simulation. Every prior therefore also
allows the changes of the truth that would imitate each source. They are found by a linear fit under
a fixed, wide prior.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, deviations, floats, outer, sandwich
from gpunfold.kernels.registry import KERNELS
from gpunfold.system.noise import add_noise, weigh
from gpunfold.system.system import Comparison, System


class WidePrior(NamedTuple):
    """A prior on relative changes of μ: their `smooth` part and their `rough` one, bin by bin."""

    smooth: float
    rough: float


# Wider than any truth is likely to need. With more roughness, imitations turn into wiggles.
GENEROUS = WidePrior(smooth=1.0, rough=0.1)
# So wide that it says nothing: whatever is measured under it, the data have measured.
FREE = WidePrior(smooth=3.0, rough=3.0)
# The length scale of the smooth part, in spans of the axis.
_LENGTH = 0.2
# The truth may imitate this many standard deviations of a source that changes the signal. The prior
# alone then leaves its parameter an error of 0.74. It was chosen on `uncertain_case` in
# benchmarks/family.py: less loses coverage where the truth does imitate, and more widens intervals.
_IMITATED_SIGMAS = 1.1
# The same for a background. A truth often has a further smooth component, which is much like one.
_IMITATED_SIGMAS_OF_BACKGROUND = 2.0


@dataclass(frozen=True, eq=False)
class WideFit:
    """The linear fit under a wide `prior`, whose changes are relative to `scale[toy, bin]`."""

    system: System
    comparison: Comparison
    scale: Array
    prior: WidePrior = GENEROUS

    @cached_property
    def _covariance(self) -> Array:
        """The prior's covariance [bin, bin]."""
        bins = self.system.bins
        kernel = KERNELS["matern32"](bins.unit_positions(), np.full(bins.n_axes, _LENGTH))
        return add_to_diagonal(self.prior.smooth**2 * kernel, self.prior.rough**2)

    @cached_property
    def _slopes(self) -> Array:
        return self.comparison.response * self.scale[:, None, :]

    @cached_property
    def _total_noise(self) -> Array:
        """The covariance of the data under the prior, at fixed nuisance parameters."""
        from_prior = sandwich(self._slopes, self._covariance)
        return add_noise(self.comparison.noise_at_fixed_nuisances, from_prior)

    def imitations(self, changes: Array) -> Array:
        """Return the relative changes [toy, bin, k] of μ that imitate `changes[toy, reco, k]`."""
        return self._covariance @ (self._slopes.mT @ weigh(self._total_noise, changes))

    @cached_property
    def pull_covariance(self) -> Array:
        """The posterior covariance [toy, parameter, parameter] of the tangent's parameters."""
        assert self.comparison.tangent is not None
        shapes = self.comparison.tangent.shapes
        information = shapes.mT @ weigh(self._total_noise, shapes)
        return floats(np.linalg.inv(add_to_diagonal(information, 1.0)))

    def constraints(self) -> Array:
        """Return the errors [toy, parameter] of the parameters, in units of their priors."""
        return deviations(self.pull_covariance)

    def imitating_columns(self) -> Array:
        """Return Z[toy, bin, column], where Z Zᵀ is the prior covariance to add for imitations.

        A source is imitated only as far as this fit leaves it unknown. So a control region keeps
        its worth.
        """
        assert self.comparison.tangent is not None
        constrained = np.flatnonzero(~self.system.nuisances.free)
        covariance = self.pull_covariance[:, constrained[:, None], constrained]
        shapes = _imitated_sigmas(self.system) * self.comparison.tangent.shapes
        return self.imitations(shapes[..., constrained] @ np.linalg.cholesky(covariance))


def _imitated_sigmas(system: System) -> Array:
    """Return how far the truth may imitate each parameter. It is zero for the free rates."""
    nuisances = system.nuisances
    sigmas = _IMITATED_SIGMAS_OF_BACKGROUND * ~nuisances.free
    sigmas[nuisances.signal.parameters] = _IMITATED_SIGMAS
    sigmas[nuisances.signal.factors.parameters] = _IMITATED_SIGMAS
    return floats(sigmas)


class Shortfall(NamedTuple):
    """Further `variances` [toy, parameter] of θ, and `columns` [toy, bin, k] of relative errors."""

    variances: Array
    columns: Array


def shortfall(system: System, comparison: Comparison, scale: Array, fitted: Array) -> Shortfall:
    """Return what a fit with the pull covariance `fitted` has measured by its prior all the same.

    A sharp feature that moves is imitated only roughly by the columns in the prior, so the fit can
    still tell the two apart. What that gains is taken back here, without moving the estimate.
    """
    tangent, sigmas = comparison.tangent, _imitated_sigmas(system)
    assert tangent is not None
    left_unknown = sigmas / np.hypot(1, sigmas)
    due = WideFit(system, comparison, scale, FREE).pull_covariance * outer(
        left_unknown, left_unknown
    )
    constrained = floats(sigmas > 0)
    values, vectors = np.linalg.eigh((due - fitted) * outer(constrained, constrained))
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    variances, remainder = (root**2).sum(axis=-1), tangent.remainder
    second_order = remainder.bends * variances[:, None, remainder.parameters]
    changes = np.concatenate([tangent.shapes @ root, second_order], axis=-1)
    columns = WideFit(system, comparison, scale).imitations(changes)
    columns[..., : len(sigmas)] += tangent.yields[:, None, :] @ root
    return Shortfall(variances, columns)


def is_imitable(system: System) -> bool:
    """Return whether the fit has constrained nuisance parameters, which a prior might measure."""
    return system.has_nuisances and not system.nuisances.free.all()


def imitating_columns(system: System, data: Array, rough: Array) -> Array:
    """Return `WideFit.imitating_columns`, relative to a `rough` estimate from these data."""
    return WideFit(system, system.compare(data, rough), rough).imitating_columns()
