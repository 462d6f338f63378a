"""Tikhonov regularisation of the curvature, as in TUnfold."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpunfold.basics.arrays import TINY, Array, add_to_diagonal, floats, matvec
from gpunfold.basics.checks import check_number
from gpunfold.errors import FitError
from gpunfold.methods.base import (
    Fitter,
    Method,
    Traits,
    biased_by_own_variances,
    required_reference,
    setting,
    unnormalised_reference,
)
from gpunfold.methods.least_squares import least_squares_gain, reference_noise, second_differences
from gpunfold.system.fit import Fit, Scan
from gpunfold.system.noise import whiten
from gpunfold.system.starts import rough_estimate
from gpunfold.system.system import System

_SCAN_POINTS = 120


@dataclass(frozen=True)
class Tikhonov(Method):
    """Minimises χ² + τ² |L (μ − reference)|², with L the second difference between bins.

    Parameters
    ----------
    tau
        The strength. By default, the corner of the L-curve.
    normalise_reference
        Scale the reference to the data's events first.

    Raises
    ------
    InputError
        For an unknown choice, or a number out of range.

    Examples
    --------
    >>> Tikhonov(tau=0.01).name
    'tikhonov'
    """

    name: ClassVar[str] = "tikhonov"
    traits: ClassVar[Traits] = Traits(extrapolates=True)

    tau: float | None = setting(None, "The strength τ. By default, the corner of the L-curve.")
    _: KW_ONLY
    normalise_reference: bool = setting(False, "Scale the reference to the data's events first.")

    def __post_init__(self) -> None:
        if self.tau is not None:
            check_number("tau", self.tau, inclusive=True)

    def prepare(self, system: System) -> Fitter:
        if self.normalise_reference:
            required_reference(system, "normalise_reference")
        curvature = second_differences(system.bins)
        if self.tau is None and not len(curvature):
            raise FitError("The L-curve needs at least three truth bins in a row. Give tau.")
        return partial(self._fit, system, curvature)

    def _fit(self, system: System, curvature: Array, data: Array, detailed: bool) -> Fit:
        bias = np.zeros(len(system.bins)) if system.reference is None else system.reference
        folded, signal = system.response @ bias, data - system.background
        # The reference's scale is `share` times the data's total.
        share = 1 / folded.sum() if self.normalise_reference else 0.0
        scale = share * signal.sum(axis=1, keepdims=True) if share else np.ones((len(data), 1))
        noise, residual = system.stored_noise(data), signal - scale * folded
        tau, scan = np.full(len(data), self.tau or 0.0), None
        warnings = (
            {} if share else unnormalised_reference(system, data, "normalise_reference: true")
        )
        if self.tau is None:
            size = np.sqrt((rough_estimate(system, data) ** 2).mean(axis=1))
            taus, bends = _l_curve(system.response, curvature, noise, residual, size)
            corner = bends.argmax(axis=1)
            tau = taus[np.arange(len(data)), corner]
            scan = Scan("L-curve curvature", {"tau": taus[0]}, bends[:1, :, None], [tau[0]])
            warnings["The L-curve has no corner: τ is at a bound of its scan, or arbitrary."] = (
                np.isin(corner, (0, bends.shape[1] - 1)) | (bends.max(axis=1) <= 0)
            )
        gain = least_squares_gain(system.response, noise, tau[:, None, None] * curvature)
        unresolved = add_to_diagonal(-gain @ system.response, 1.0)
        return Fit(
            values=scale * bias + matvec(gain, residual),
            jacobian=gain + share * matvec(unresolved, bias)[..., None],
            data_noise=noise,
            reference_jacobian=scale[..., None] * unresolved,
            reference_covariance=reference_noise(system),
            hyperparameters={"tau": tau},
            warnings=warnings | biased_by_own_variances(system, data),
            scan=scan,
        )


def _l_curve(
    response: Array, curvature: Array, noise: Array, residual: Array, size: Array
) -> tuple[Array, Array]:
    """τ, and the bend there of the curve (ln χ², ln |Lx|²), both as [toy, point].

    The scan starts at τ = 1 / `size`. Below, noise exceeds the spectrum itself, and every single
    mode makes a corner of its own.
    """
    design, target = whiten(noise, response), whiten(noise, residual[..., None])[..., 0]
    unit = np.sqrt((design**2).sum(axis=(1, 2)) / (curvature**2).sum())
    q = np.linalg.qr(np.concatenate([design, unit[:, None, None] * curvature], axis=1)).Q
    # The generalised singular values: each mode passes the share c² / (c² + t² s²).
    modes, cosines, _ = np.linalg.svd(q[:, : len(response)], full_matrices=False)
    amounts = matvec(modes.mT, target) ** 2
    unfittable = np.maximum((target**2).sum(axis=1) - amounts.sum(axis=1), 0)
    turning = cosines**2 / np.maximum(1 - cosines**2, 1e-14)
    penalised = np.where(turning < 1e11, turning, 0)
    high = np.log(np.maximum(penalised.max(axis=1), 1e-6))
    low = np.minimum(np.log(np.maximum(turning.min(axis=1), (unit * size) ** -2)), high - 1)
    strength = np.exp(np.linspace(low, high, _SCAN_POINTS + 4, axis=1))[..., None]
    damped = strength / (strength + turning[:, None, :])
    x = np.log(matvec(damped**2, amounts) + unfittable[:, None] + TINY)
    y = np.log(matvec(damped * (1 - damped) / strength, amounts) + TINY)
    dx, dy = np.gradient(x, axis=1), np.gradient(y, axis=1)
    bend = dx * np.gradient(dy, axis=1) - dy * np.gradient(dx, axis=1)
    bend /= np.maximum((dx**2 + dy**2) ** 1.5, TINY)
    return floats(unit[:, None] * np.sqrt(strength[:, 2:-2, 0])), floats(bend[:, 2:-2])
