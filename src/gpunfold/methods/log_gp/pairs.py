"""Two local shapes at once. Either alone may lose to a rough prior that explains both."""

import numpy as np

from gpunfold.arrays import Array, add_to_diagonal, floats, matvec, sandwich
from gpunfold.methods.log_gp.local import BestShape, with_a_shape
from gpunfold.methods.log_gp.modes import Likelihood, Modes
from gpunfold.methods.log_gp.priors import Candidate, Priors, amplitude_log_prior
from gpunfold.methods.log_gp.shapes import Shapes

# The prior odds of a second shape, and the price of having fitted the first one's height.
_LOG_PRIOR = np.log(0.3) - 1


def with_a_second_shape(
    priors: Priors, shapes: Shapes, likelihood: Likelihood, carrier: Candidate, first: BestShape
) -> Array:
    """The log weight of the `carrier` with the `first` shape and any other, for each toy."""
    fixed = first.height[:, None, None] * shapes.freed(first.index).mT
    rest, absorbed = likelihood.without(fixed)
    inner = add_to_diagonal(sandwich(fixed.mT, likelihood.information), 1.0)
    fitted = (likelihood.linear * matvec(fixed, absorbed.fitted)).sum(axis=1)
    gain = (fitted - np.linalg.slogdet(inner)[1]) / 2 + shapes.log_priors[first.index]

    modes = Modes.of(rest, priors.factor(carrier))
    smooth = modes.log_evidence() + amplitude_log_prior(carrier.family) + priors.carriers()[carrier]
    own = rest.along(shapes.columns)
    return floats(gain + _LOG_PRIOR + with_a_shape(shapes, rest, modes, smooth, own).log_total)
