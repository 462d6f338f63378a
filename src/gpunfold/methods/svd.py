"""The SVD method of Höcker and Kartvelishvili, as in TSVDUnfold."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, matvec
from gpunfold.basics.checks import check_count
from gpunfold.errors import FitError
from gpunfold.methods.base import (
    Fitter,
    Method,
    Traits,
    biased_by_own_variances,
    required_reference,
    setting,
)
from gpunfold.methods.least_squares import least_squares_gain, reference_noise, second_differences
from gpunfold.system.fit import Fit
from gpunfold.system.noise import whiten
from gpunfold.system.starts import starting_shape
from gpunfold.system.system import System

# TSVDUnfold's addition to the curvature matrix, which makes it invertible.
_DIAGONAL = 1e-5


@dataclass(frozen=True)
class SVD(Method):
    """Damps the curvature of μ / reference by the k-th singular value.

    Parameters
    ----------
    k
        The number of modes kept. By default, half of the bins.

    Raises
    ------
    InputError
        For an unknown choice, or a number out of range.

    Examples
    --------
    >>> SVD(k=5).name
    'svd'
    """

    name: ClassVar[str] = "svd"
    traits: ClassVar[Traits] = Traits(extrapolates=True)

    k: int | None = setting(
        None, "The number of modes kept. By default, half of the bins, and at least 2."
    )

    def __post_init__(self) -> None:
        if self.k is not None:
            check_count("k", self.k)

    def prepare(self, system: System) -> Fitter:
        required_reference(system, "The SVD method")
        modes = min(system.response.shape)
        # The first singular value belongs to the normalisation, so k = 1 would halve the result.
        k = self.k or max(modes // 2, 2)
        if k > modes:
            raise FitError(f"k is {k}, but this response has only {modes} singular values.")
        curvature = add_to_diagonal(second_differences(system.bins, reflect=True), _DIAGONAL)
        return partial(_fit, system, curvature, k)


def _fit(system: System, curvature: Array, k: int, data: Array, detailed: bool) -> Fit:
    """Solve least squares with a penalty whose strength is the k-th singular value."""
    noise, reference = system.observed_noise(data), starting_shape(system)
    design = whiten(noise, system.response * reference) @ np.linalg.inv(curvature)
    damping = np.linalg.svd(design, compute_uv=False)[:, k - 1]
    gain = least_squares_gain(
        system.response, noise, damping[:, None, None] * curvature / reference
    )
    values = matvec(gain, data - system.background)
    # 1 − DR: the part of the truth that the estimate does not follow.
    unresolved = add_to_diagonal(-gain @ system.response, 1.0)
    return Fit(
        values=values,
        jacobian=gain,
        data_noise=noise,
        reference_jacobian=unresolved * (values / reference)[:, None, :],
        reference_covariance=reference_noise(system),
        hyperparameters={"k": np.full(len(data), k), "singular_value": damping},
        warnings=biased_by_own_variances(system, data),
    )
