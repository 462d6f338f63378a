"""Shifts that keep their size where an estimate of ln μ is pulled towards zero.

The Jacobian of such a fit is proportional to the estimate. A background that is overestimated pulls
the estimate low, and would take its own error down with it. Where a shift is comparable to the
estimate, it therefore comes from a linear fit, whose gain does not depend on the estimate.
"""

import numpy as np

from gpunfold.basics.arrays import Array, floats, matvec, ratio
from gpunfold.gp.wide.imitation import WideFit
from gpunfold.system.fit import Fit
from gpunfold.system.starts import rough_estimate
from gpunfold.system.system import System

SWAMPED_NOTE = "A background's uncertainty is a large share of the estimate"
# The linear fit takes over while a shift grows from the first of these shares of the estimate to
# the second. Below, the estimate is over four errors from zero, where the Jacobian holds.
_TAKEOVER = (0.25, 0.5)


def without_collapse(system: System, fit: Fit, changes: Array, shifts: Array) -> Array:
    """Correct the `shifts[toy, bin, k]` that the Jacobian gives for `changes[toy, reco, k]`."""
    comparison, (start, end) = fit.comparison, _TAKEOVER
    assert comparison is not None
    sizes = np.linalg.norm(changes, axis=-1)
    # A shift can be a large share of the estimate only if the change is one of its folded signal.
    at_risk = (sizes > start / 2 * matvec(comparison.response, fit.values)).any(axis=1)
    if not at_risk.any():
        return shifts
    scale = rough_estimate(system, comparison.expected + sizes)
    linear = -scale[..., None] * WideFit(system, comparison, scale).imitations(changes)
    share = ratio(np.linalg.norm(linear, axis=-1), fit.values)
    weight = np.clip((share - start) / (end - start), 0, 1) * at_risk[:, None]
    return floats(shifts + weight[..., None] * (linear - shifts))
