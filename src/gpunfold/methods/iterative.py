"""D'Agostini's iterations, as in RooUnfold."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, matvec, ratio
from gpunfold.basics.checks import check_count
from gpunfold.basics.findings import finding
from gpunfold.methods.base import Fitter, Method, setting
from gpunfold.methods.least_squares import reference_noise
from gpunfold.system.fit import Fit
from gpunfold.system.starts import starting_shape
from gpunfold.system.system import System

_UNSTABLE = finding(
    "unstable_iteration",
    "The iteration is unstable: data below the background have made a bin negative. Values and "
    "errors can then be far off. Use log_gp, or merge the reco bins that are negative.",
)


@dataclass(frozen=True)
class Iterative(Method):
    """Repeats μ_j ← (μ_j / ε_j) Σ_i R_ij n_i / (Rμ)_i from the reference, or a flat density.

    Parameters
    ----------
    iterations
        Their number.

    Raises
    ------
    InputError
        For an unknown choice, or a number out of range.

    Examples
    --------
    >>> Iterative(3).name
    'iterative'
    """

    name: ClassVar[str] = "iterative"

    iterations: int = setting(4, "The number of iterations.")

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)

    def prepare(self, system: System) -> Fitter:
        return partial(self._fit, system)

    def _fit(self, system: System, data: Array, detailed: bool) -> Fit:
        """Iterate, and carry the derivatives along, so that the errors allow for every step."""
        response, signal = system.response, data - system.background
        # R_ij / ε_j as [truth, reco]: where the reconstructed events of each truth bin go.
        migration = ratio(response, response.sum(axis=0)).T
        values = np.tile(starting_shape(system), (len(data), 1))
        n_reco, n_truth = response.shape
        # [toy, truth, reco + truth]: the derivatives by the data, and then those by the start.
        derivatives = np.tile(np.eye(n_truth, n_reco + n_truth, n_reco), (len(data), 1, 1))
        unstable = np.zeros(len(data), bool)
        for _ in range(self.iterations):
            inverse_folded = ratio(1.0, matvec(response, values))
            signal_over_folded = signal * inverse_folded
            unfolding = values[:, :, None] * migration * inverse_folded[:, None, :]
            factor = matvec(migration, signal_over_folded)
            by_previous_values = add_to_diagonal(
                -(unfolding * signal_over_folded[:, None, :]) @ response, factor
            )
            derivatives = by_previous_values @ derivatives
            derivatives[..., :n_reco] += unfolding
            values = values * factor
            unstable |= (factor < 0).any(axis=1)
        return Fit(
            values=values,
            jacobian=derivatives[..., :n_reco],
            data_noise=system.observed_noise(data),
            reference_jacobian=derivatives[..., n_reco:],
            reference_covariance=reference_noise(system),
            hyperparameters={"iterations": np.full(len(data), self.iterations)},
            warnings={_UNSTABLE: unstable},
        )
