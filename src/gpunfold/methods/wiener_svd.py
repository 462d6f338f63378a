"""Wiener-SVD, of Tang, Li, Qian, Wei and Zhang (arXiv:1705.03568)."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, deviations, floats, matvec
from gpunfold.basics.checks import check_count
from gpunfold.basics.findings import finding
from gpunfold.errors import FitError, InputError
from gpunfold.histograms.binning import Binning
from gpunfold.methods.base import (
    Fitter,
    Method,
    Traits,
    biased_by_own_variances,
    required_reference,
    setting,
    unnormalised_reference,
)
from gpunfold.methods.least_squares import second_differences
from gpunfold.system.fit import Fit, Parameters
from gpunfold.system.noise import add_noise, propagate_variances, weigh, whiten
from gpunfold.system.nuisances.tangent import without_yield
from gpunfold.system.system import System

# The authors' addition to the second difference, which makes it invertible.
_DIAGONAL = 1e-6


@dataclass(frozen=True, kw_only=True)
class WienerSVD(Method):
    """Keeps each mode of the response by its expected signal over noise. Nothing is tuned.

    The result's `resolution` is the additional smearing matrix A_C.

    Parameters
    ----------
    derivative
        The order of the difference matrix C: 0, 1 or 2.
    normalise_reference
        Scale the reference to the data's events. False takes it as their expectation.

    Raises
    ------
    InputError
        For a number out of range.

    Examples
    --------
    >>> WienerSVD(derivative=1).name
    'wiener_svd'
    """

    name: ClassVar[str] = "wiener_svd"
    traits: ClassVar[Traits] = Traits(filters_sources=True)

    derivative: int = setting(2, "The order of the difference matrix C: 0, 1 or 2.")
    normalise_reference: bool = setting(True, "Scale the reference to the data's events first.")

    def __post_init__(self) -> None:
        check_count("derivative", self.derivative, least=0)
        if self.derivative > 2:
            raise InputError(f"derivative must be 0, 1 or 2, not {self.derivative}.")

    @property
    def nuisances(self) -> str:
        return "all"

    def prepare(self, system: System) -> Fitter:
        reference = required_reference(system, "Wiener-SVD")
        if not (system.response @ reference).sum() > 0:
            raise FitError("Wiener-SVD needs a reference that gives events in the reco bins.")
        return partial(self._fit, system, reference, _differences(system.bins, self.derivative))

    def _fit(
        self, system: System, reference: Array, differences: Array, data: Array, detailed: bool
    ) -> Fit:
        """Build the filter from the reference and the total noise, and apply it to the data."""
        signal, warnings = data - system.background, biased_by_own_variances(system, data)
        scale = signal.sum(axis=1) / (system.response @ reference).sum()
        if self.normalise_reference:
            text = finding(
                "no_signal",
                "The data do not exceed the background. The filter takes the reference as it is.",
            )
            warnings[text] = scale <= 0
        else:
            warnings |= unnormalised_reference(system, data, "normalise_reference: true")
        rescaled = self.normalise_reference & (scale > 0)
        expected_truth = reference * np.where(rescaled, scale, 1)[:, None]
        data_noise = system.observed_noise(data)
        simulation = system.simulation_covariance(expected_truth)
        noise = system.add_sample_noise(data_noise, simulation, {})
        shifts, in_filter = None, noise
        if system.has_nuisances:
            nominal = np.zeros((len(data), len(system.nuisances)))
            point = system.nuisances.folded(expected_truth).at(nominal)
            shifts = point.slopes
            # An uncertain yield would make the filter damp the whole spectrum.
            filtered = without_yield(point.signal, shifts)[0] if system.withholds else shifts
            in_filter = add_noise(noise, filtered @ filtered.mT)
            noise = add_noise(noise, shifts @ shifts.mT)
        gain = _filtered_gain(system.response, in_filter, differences, expected_truth)
        values = matvec(gain, signal)
        return Fit(
            values=values,
            jacobian=gain,
            data_noise=data_noise,
            parameters=None if shifts is None else _parameters(system, data, gain, noise, shifts),
            hyperparameters={"derivative": np.full(len(data), self.derivative)},
            warnings=warnings,
        )


def _differences(bins: Binning, order: int) -> Array:
    """Return the difference matrix C, summed over the axes. Only CᵀC matters for the result."""
    if order == 0:
        return np.eye(len(bins))
    laplacian = second_differences(bins, reflect=True)
    if order == 2:
        return add_to_diagonal(laplacian, _DIAGONAL)
    # The authors' last row holds the last bin itself. So does that of a bin without neighbours.
    ends = ~np.triu(laplacian, 1).any(axis=1)
    return floats(np.linalg.cholesky(add_to_diagonal(-laplacian, floats(ends)), upper=True))


def _filtered_gain(
    response: Array, noise: Array, differences: Array, expected_truth: Array
) -> Array:
    """Return the matrix [toy, truth, reco] that unfolds the data through the Wiener filter.

    The modes are those of the whitened R C⁻¹. The filter keeps the share d²a² / (1 + d²a²) of each,
    for its singular value d and its amplitude a in the expected truth.
    """
    inverse = np.linalg.inv(differences)
    left, singular, right = np.linalg.svd(whiten(noise, response @ inverse), full_matrices=False)
    powers = matvec(right, matvec(differences, expected_truth)) ** 2
    filtered = singular * powers / (1 + singular**2 * powers)
    return floats(
        inverse @ (right.mT * filtered[:, None, :]) @ whiten(noise, left, transposed=True).mT
    )


def _parameters(
    system: System, data: Array, gain: Array, noise: Array, shifts: Array
) -> Parameters:
    """Return the nuisance parameters, with the pulls that the residual of the fit implies.

    `shifts` [toy, reco, parameter] are their effects on the expectation. The gain carries each
    into the estimate.
    """
    signal_refolding = system.response @ gain
    pull_gain = weigh(noise, shifts).mT @ add_to_diagonal(-signal_refolding, 1.0)
    refolding = signal_refolding + shifts @ pull_gain
    signal = data - system.background
    return Parameters(
        values=matvec(pull_gain, signal),
        errors=deviations(add_to_diagonal(-pull_gain @ shifts, 1.0)),
        covariances=-gain @ shifts,
        expected=matvec(refolding, signal) + system.background,
        expected_variances=propagate_variances(refolding, system.observed_noise(data)),
    )
