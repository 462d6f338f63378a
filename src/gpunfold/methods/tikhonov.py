"""Tikhonov regularisation of the curvature, as in TUnfold."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpunfold.basics.arrays import TINY, Array, Mask, add_to_diagonal, floats, matvec
from gpunfold.basics.checks import check_number
from gpunfold.basics.findings import finding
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

# The values of τ on the L-curve. The corner is one of them, so more points place it more finely.
_SCAN_POINTS = 120
# Further points at each end, which are dropped: one-sided differences spoil their curvature.
_SCAN_MARGIN = 2
# The floor on a mode's s², which is zero up to rounding if the penalty does not act on the mode.
_LEAST_SQUARED_SINE = 1e-14
# A mode with c² / s² above this counts as free of the penalty, and does not stretch the scan.
_UNPENALISED = 1e11
# The least t² at which the scan ends, which keeps its logarithm finite if no mode is penalised.
_LEAST_SCAN_END = 1e-6
_NO_CORNER = finding(
    "strength_at_bound", "The L-curve has no corner: τ is at a bound of its scan, or arbitrary."
)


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
        """Unfold the data's difference from the folded reference, and add the reference back."""
        reference = np.zeros(len(system.bins)) if system.reference is None else system.reference
        folded, signal = system.response @ reference, data - system.background
        # The reference is multiplied by `scale` [toy, 1], which one more event raises by this much.
        scale_per_event = 1 / folded.sum() if self.normalise_reference else 0.0
        if scale_per_event:
            scale = scale_per_event * signal.sum(axis=1, keepdims=True)
            warnings = {}
        else:
            scale = np.ones((len(data), 1))
            warnings = unnormalised_reference(system, data, "normalise_reference: true")
        noise, residual = system.observed_noise(data), signal - scale * folded
        tau, scan = np.full(len(data), self.tau or 0.0), None
        if self.tau is None:
            tau, scan, no_corner = _corner(system, curvature, data, noise, residual)
            warnings[_NO_CORNER] = no_corner
        gain = least_squares_gain(system.response, noise, tau[:, None, None] * curvature)
        # 1 − DR: the part of the truth that the estimate takes from the reference.
        unresolved = add_to_diagonal(-gain @ system.response, 1.0)
        return Fit(
            values=scale * reference + matvec(gain, residual),
            jacobian=gain + scale_per_event * matvec(unresolved, reference)[..., None],
            data_noise=noise,
            reference_jacobian=scale[..., None] * unresolved,
            reference_covariance=reference_noise(system),
            hyperparameters={"tau": tau},
            warnings=warnings | biased_by_own_variances(system, data),
            scan=scan,
        )


def _corner(
    system: System, curvature: Array, data: Array, noise: Array, residual: Array
) -> tuple[Array, Scan, Mask]:
    """Return τ where the L-curve bends most, the first toy's scan, and the toys with no corner."""
    rms_content = np.sqrt((rough_estimate(system, data) ** 2).mean(axis=1))
    taus, bends = _l_curve(system.response, curvature, noise, residual, rms_content)
    corner = bends.argmax(axis=1)
    tau = taus[np.arange(len(data)), corner]
    scan = Scan("L-curve curvature", {"tau": taus[0]}, bends[:1, :, None], [tau[0]])
    at_bound = np.isin(corner, (0, bends.shape[1] - 1))
    return tau, scan, at_bound | (bends.max(axis=1) <= 0)


def _l_curve(
    response: Array, curvature: Array, noise: Array, residual: Array, rms_content: Array
) -> tuple[Array, Array]:
    """Return τ, and the bend there of the curve (ln χ², ln |Lx|²), both as [toy, point].

    x is μ less the reference. The scan starts at τ = 1 / `rms_content`. Below, noise exceeds the
    spectrum itself, and every single mode makes a corner of its own.
    """
    design, target = whiten(noise, response), whiten(noise, residual[..., None])[..., 0]
    # τ = `unit` t, so that at t = 1 the penalty's matrix has the same norm as the design.
    unit = np.sqrt((design**2).sum(axis=(1, 2)) / (curvature**2).sum())
    q = np.linalg.qr(np.concatenate([design, unit[:, None, None] * curvature], axis=1)).Q
    # The generalised singular values: each mode passes the share c² / (c² + t² s²), s² = 1 − c².
    modes, cosines, _ = np.linalg.svd(q[:, : len(response)], full_matrices=False)
    mode_chi2 = matvec(modes.mT, target) ** 2
    unfittable_chi2 = np.maximum((target**2).sum(axis=1) - mode_chi2.sum(axis=1), 0)
    # The strength t² at which each mode is damped by half.
    turning = cosines**2 / np.maximum(1 - cosines**2, _LEAST_SQUARED_SINE)
    penalised = np.where(turning < _UNPENALISED, turning, 0)
    log_end = np.log(np.maximum(penalised.max(axis=1), _LEAST_SCAN_END))
    log_start = np.log(np.maximum(turning.min(axis=1), (unit * rms_content) ** -2))
    log_start = np.minimum(log_start, log_end - 1)
    n_points = _SCAN_POINTS + 2 * _SCAN_MARGIN
    strength = np.exp(np.linspace(log_start, log_end, n_points, axis=1))[..., None]
    damped = strength / (strength + turning[:, None, :])
    log_chi2 = np.log(matvec(damped**2, mode_chi2) + unfittable_chi2[:, None] + TINY)
    log_penalty = np.log(matvec(damped * (1 - damped) / strength, mode_chi2) + TINY)
    bend = _bend(log_chi2, log_penalty)
    inner = slice(_SCAN_MARGIN, -_SCAN_MARGIN)
    return floats(unit[:, None] * np.sqrt(strength[:, inner, 0])), floats(bend[:, inner])


def _bend(x: Array, y: Array) -> Array:
    """Return the signed curvature of the plane curves (x, y), each given as [toy, point]."""
    dx, dy = np.gradient(x, axis=1), np.gradient(y, axis=1)
    bend = dx * np.gradient(dy, axis=1) - dy * np.gradient(dx, axis=1)
    bend /= np.maximum((dx**2 + dy**2) ** 1.5, TINY)
    return floats(bend)
