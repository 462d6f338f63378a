"""The uncertainty of the expectation at θ that the interpolation between templates leaves.

A variation is known at θ = 0 and ±1, one source at a time. Its series in θ goes on beyond what
those points fix, and two sources together have a cross term. Both are estimated from the relative
changes r of each process at θ = 1. If their logarithms were linear, a term of order n would be
rⁿ / n!, and a cross term r r'. Those are the shapes of the uncertainty. It also has a part of like
size that is independent from bin to bin, for whatever other shape the true terms have.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Indices, add_to_diagonal, floats, ratio
from gpunfold.model.interpolation import common_weight
from gpunfold.system.nuisances.morphing import Morphing, Template

# The standard deviation of the shaped terms, over their estimate.
_SHAPED = 2.0
# The same for the independent part. With this, a test rejects true predictions at its level.
IN_TESTS = 0.3
# A fit needs more, since it would also take the faults' shape for a measurement of θ. All three
# were chosen on `uncertain_case` in benchmarks/family.py and on narrow peaks.
_IN_FITS = 1.0


class _Process(NamedTuple):
    """The signal or a background: `contents` [toy, 1, reco], the rest [toy, parameter, reco]."""

    contents: Array
    relative: Array
    # The size of `relative` in a bin and over all bins together. Where it passes through zero, as
    # at the top of a moving peak, the higher orders do not.
    size: Array


@dataclass(frozen=True, eq=False)
class Remainder:
    """The remainder of a `folded` morphing. Arguments θ are [toy, parameter]."""

    folded: Morphing
    independent: float = _IN_FITS

    @cached_property
    def parameters(self) -> Indices:
        """The numbers of the parameters that are given by templates, and so have a remainder."""
        return np.flatnonzero(self.folded.has_side.any(axis=1))

    @cached_property
    def _processes(self) -> list[_Process]:
        templates = (self.folded.signal, *self.folded.backgrounds.values())
        varied = (each for each in templates if np.isin(each.parameters, self.parameters).any())
        return list(map(self._process, varied))

    def _process(self, template: Template) -> _Process:
        """Return a process's changes of shape. Those of its total are taken to be exact."""
        nominal = template.nominal[:, None]
        changes = np.zeros((len(nominal), len(self.folded), nominal.shape[-1]))
        changes[:, template.parameters] = template.odd
        changes = changes[:, self.parameters]
        changes -= nominal * ratio(changes.sum(-1, keepdims=True), nominal.sum(-1, keepdims=True))
        contents = np.abs(nominal)
        # With this denominator r stays below 1, also in a bin that is nearly empty.
        relative = ratio(changes, contents + np.abs(changes))
        shares = ratio(contents, contents.sum(axis=-1, keepdims=True))
        mean_square = (shares * relative**2).sum(axis=-1, keepdims=True)
        return _Process(contents, relative, np.sqrt(relative**2 + mean_square))

    def _terms(self, theta: Array, relative: Array) -> tuple[Array, Array]:
        """Return each parameter's first order and its first unknown one, as [toy, parameter, reco].

        They are root mean squares over θ ± 1. A fit also uses the slope by θ, whose faults would
        otherwise pass for a measurement.
        """
        theta = theta[:, self.parameters, None]
        has_up, has_down = self.folded.has_side[self.parameters].T[..., None]
        has_both, given = has_up & has_down, np.where(has_up, 1, -1)
        # Lagrange's remainder vanishes at each template, and is of the order of their number.
        value = np.where(has_both, theta**3 - theta, theta**2 - given * theta)
        slope = np.where(has_both, 3 * theta**2 - 1, 2 * theta - given)
        unknown = np.hypot(value, slope) * np.where(has_both, relative**3 / 6, relative**2 / 2)
        return np.hypot(theta, 1) * relative, unknown

    def unknown(self, theta: Array, own: slice = slice(None)) -> Array:
        """Return the covariance [toy, reco, reco] of the higher orders and the cross terms.

        `own` chooses among the `parameters`. Each has half of its cross term with another.
        """
        n_reco = self.folded.signal.nominal.shape[-1]
        total = np.zeros((len(theta), n_reco, n_reco))
        for contents, relative, size in self._processes:
            first, unknown = self._terms(theta, relative)
            mine, unknown = first[:, own], unknown[:, own]
            cross = (mine.mT @ mine) * (first.mT @ first) - (mine**2).mT @ mine**2
            total += _SHAPED**2 * contents * contents.mT * (unknown.mT @ unknown + cross / 2)

            first, unknown = self._terms(theta, size)
            cross = first**2 * ((first**2).sum(axis=1, keepdims=True) - first**2)
            variances = (contents**2 * (unknown**2 + cross / 2))[:, own].sum(axis=1)
            add_to_diagonal(total, self.independent**2 * variances)
        return total

    @cached_property
    def bends(self) -> Array:
        """The coefficients [toy, reco, parameter] of θ² in the parabola through the templates."""
        return floats(np.add(*self.folded.common_changes())[..., self.parameters])

    def omitted(self, theta: Array) -> Array:
        """Return the parabola through the templates less the morphing, as [toy, reco, parameter].

        It is zero for the quadratic interpolation.
        """
        weights = theta**2 - common_weight(theta, self.folded.smooth, self.folded.quadratic).value
        return floats(self.bends * weights[:, None, self.parameters])

    def noise(self, theta: Array, own: slice = slice(None)) -> Array:
        """Return what is `unknown` and what is `omitted` as one noise: see `system/noise.py`."""
        if not len(self.parameters):
            return np.zeros((len(theta), self.folded.signal.nominal.shape[-1]))
        omitted = self.omitted(theta)[..., own]
        return self.unknown(theta, own) + omitted @ omitted.mT
