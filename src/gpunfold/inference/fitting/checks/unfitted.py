"""What the uncertainties outside a fit can explain of its residual.

If a source changes the expectation by δ, the estimate follows by the Jacobian D, and the residual
changes by what that leaves: (1 − R D) δ. The sources' parameters are fitted to the residual so.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, matvec
from gpunfold.model.measurement import Source
from gpunfold.system.fit import Fit
from gpunfold.system.noise import add_noise
from gpunfold.system.nuisances.building import morphing_of
from gpunfold.system.nuisances.remainder import Remainder
from gpunfold.system.nuisances.tangent import STEPS, stepped
from gpunfold.system.system import System


class Residual(NamedTuple):
    """The data less the expectation [1, reco], its `noise`, and the χ² of the constraints."""

    values: Array
    noise: Array
    constraint_chi2: float = 0.0


def explained(
    system: System, fit: Fit, residual: Residual, sources: Mapping[str, Source]
) -> Residual:
    """Return the first toy's residual after fitting these `sources`, which its fit does not have.

    The backgrounds' normalisations and the data's withheld modes are fitted along with them.
    """
    backgrounds = system.measurement.unfitted_backgrounds
    if not (sources or backgrounds or system.withheld.size):
        return residual
    morphing = morphing_of(system.measurement, system.selection, backgrounds, sources)
    folded, n_theta = morphing.folded(fit.values[:1]), len(morphing)
    remainder, nominal = Remainder(folded), folded.at(np.zeros((1, n_theta))).expected
    response = system.response if fit.comparison is None else fit.comparison.response

    def left_over(changes: Array) -> Array:
        return changes - response @ (fit.jacobian[:1] @ changes)

    def at(parameters: Array) -> tuple[Residual, Array]:
        """Return the residual, and the slopes of the expectation that it is taken from."""
        theta, amplitudes = np.hsplit(parameters, [n_theta])
        point = folded.at(theta)
        change = point.expected - nominal + matvec(system.withheld, amplitudes)
        moved = Residual(
            residual.values - left_over(change[..., None])[..., 0],
            add_noise(residual.noise, remainder.noise(theta)),
            residual.constraint_chi2 + float((parameters**2).sum()),
        )
        return moved, left_over(np.concatenate([point.slopes, system.withheld[None]], axis=-1))

    parameters = np.zeros((1, n_theta + system.withheld.shape[1]))
    none_free = np.zeros(parameters.size, bool)
    for _ in range(STEPS):
        moved, slopes = at(parameters)
        parameters = stepped(parameters, none_free, slopes, moved.values, moved.noise)
    return at(parameters)[0]
