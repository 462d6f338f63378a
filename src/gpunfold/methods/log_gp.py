"""μ = reference · exp(f), with Gaussian-process priors on f that are averaged by their evidence."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar

import numpy as np

from gpunfold.basics.arrays import Array, Mask, add_to_diagonal, floats, outer, sandwich
from gpunfold.basics.checks import check_choice, check_count
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError
from gpunfold.gp.covariance import conservative_margin, widened_to_spread, with_observed_curvature
from gpunfold.gp.denoising import denoised_reference, reference_freedom
from gpunfold.gp.hyperparameters import Hyperposterior
from gpunfold.gp.laplace import VARIANCE_FLOOR, Laplace
from gpunfold.gp.misfit import MISFIT_NOTE, Allowance, fit_allowing_misfit
from gpunfold.kernels.registry import STATIONARY
from gpunfold.methods.base import Fitter, Method, Traits, setting
from gpunfold.system.fit import Fit, Skew
from gpunfold.system.noise import is_diagonal, propagate, weigh
from gpunfold.system.system import System

# The most parts of a truth bin along each axis. The fit's time grows steeply with their number.
_MOST_PARTS = 24


@dataclass(frozen=True, kw_only=True)
class LogGP(Method):
    """The default: positive, self-tuning, with a Poisson likelihood for counts.

    Parameters
    ----------
    intervals
        "posterior" covers on average over the bins; "conservative" is meant to cover in each.
    kernel
        "squared_exponential", "matern32" or "matern52". By default the evidence chooses.
    subdivide
        The parts in which each truth bin is fitted. "auto" chooses them for a problem from a
        simulation, and 1 fits the bins as they are.
    local_features
        Also weigh priors with peaks, dips, steps and kinks that the reference lacks.
    low_count_intervals
        Bring the intervals close to the exact posterior's. Without, they are higher and wider at
        low counts.
    adaptive_reference
        Allow for the simulated truth's feed-in to be 30 % off, and for its end points, its
        fluctuations and its shape within bins. Only earlier releases' archives turn this off.

    Raises
    ------
    InputError
        For an unknown choice, or a number out of range.

    Examples
    --------
    >>> LogGP(intervals="conservative").name
    'log_gp'
    """

    name: ClassVar[str] = "log_gp"
    traits: ClassVar[Traits] = Traits(
        bayesian=True,
        fits_free_backgrounds=True,
        rescales_variances=True,
        fits_flow=True,
        extrapolates=True,
    )

    intervals: str = setting(
        "posterior",
        "`posterior` covers on average over the bins; `conservative` is meant to cover in each.",
    )
    kernel: str | None = setting(
        None,
        f"One of {', '.join(f'`{k}`' for k in STATIONARY)}. By default the evidence chooses.",
    )
    subdivide: int | str = setting(
        "auto",
        "The parts in which each truth bin is fitted, along each axis. "
        "`auto` chooses them for a simulation, and leaves a `response` as it is.",
    )
    local_features: bool = setting(
        True, "Also weigh priors with peaks, dips, steps and kinks that the reference lacks."
    )
    low_count_intervals: bool = setting(
        True, "Bring the intervals close to the exact posterior's. Without, they are wider."
    )
    adaptive_reference: bool = setting(
        True,
        "Allow for the simulated truth's feed-in, end points, fluctuations and shape within bins. "
        "Only earlier releases' archives turn this off.",
    )

    def __post_init__(self) -> None:
        if self.subdivide != "auto":
            check_count("subdivide", self.subdivide)
            if int(self.subdivide) > _MOST_PARTS:
                raise InputError(f"subdivide must be auto, or at most {_MOST_PARTS}.")
        if self.kernel is not None:
            check_choice("kernel", self.kernel, STATIONARY)
        check_choice("intervals", self.intervals, ("posterior", "conservative"))

    @property
    def sub_bins(self) -> int | str:
        return self.subdivide

    @property
    def adapts_reference(self) -> bool:
        return self.adaptive_reference

    @property
    def skew(self) -> Skew:
        return "gamma" if self.low_count_intervals and self.intervals == "posterior" else "log"

    def prepare(self, system: System) -> Fitter:
        return partial(self._fit, *laplace_of(self, system))

    def _fit(
        self, laplace: Laplace, base_covariance: Array | None, data: Array, detailed: bool
    ) -> Fit:
        """Fit `data[toy, reco]`. `base_covariance` is that of the logarithm of the reference."""
        allowance = fit_allowing_misfit(laplace, data)
        system, posterior = laplace.system, allowance.posterior
        laplace = replace(laplace, slack=allowance.slack)
        truth, covariance = posterior.values, posterior.covariance
        comparison = laplace.compare(data, truth)
        noise = comparison.noise
        # N⁻¹ R is large, so it is made on demand. Many events with diagonal noise do without it.
        weighted_response = cache(partial(weigh, noise, comparison.response))
        if self.low_count_intervals:
            covariance = with_observed_curvature(system, comparison, weighted_response, covariance)

        # The gain is ∂ ln μ / ∂data. As ∂E[f]/∂score is the posterior covariance, it includes the
        # retuning of the priors.
        if is_diagonal(noise):
            gain = (system.banded.times(truth[:, :, None] * covariance) / noise[..., None]).mT
        else:
            gain = (covariance * truth[:, None, :]) @ weighted_response().mT
        spread, reference_jacobian = propagate(gain, noise), None
        if base_covariance is not None:
            # ∂ ln μ / ∂ ln reference: the part of a change that the data do not undo.
            unresolved = add_to_diagonal(-gain @ comparison.response * truth[:, None, :], 1.0)
            spread += sandwich(unresolved, base_covariance)
            reference_jacobian = truth[:, :, None] * unresolved
        covariance = widened_to_spread(covariance, spread)

        margin = None
        if self.intervals == "conservative":
            margin = conservative_margin(laplace, data, posterior, covariance) * outer(truth, truth)
        hyperposterior = Hyperposterior(laplace.priors, posterior.log_posteriors)
        return Fit(
            values=truth,
            jacobian=truth[:, :, None] * gain,
            data_noise=system.data_noise(comparison.expected, VARIANCE_FLOOR),
            posterior=covariance * outer(truth, truth),
            comparison=comparison,
            reference_jacobian=reference_jacobian,
            reference_covariance=base_covariance,
            margin=margin,
            hyperparameters=hyperposterior.summary()
            | {"fitted_bins": np.full(len(data), len(system.bins))},
            imitates=True,
            proportional=True,
            warnings=reference_warnings(system, len(data)),
            alarms=prior_alarms(laplace, allowance),
            failures={
                finding(
                    "not_converged", "The fit did not converge: the result is its last iterate."
                ): ~posterior.converged
            },
            scan=hyperposterior.scan() if detailed else None,
            features=posterior.structures.features(0),
        )


def laplace_of(method: LogGP, system: System) -> tuple[Laplace, Array | None]:
    """Return the model of a system, and the covariance of the logarithm of its reference."""
    base, covariance = denoised_reference(system, method.adaptive_reference)
    freedom = reference_freedom(system, base) if method.adaptive_reference else None
    laplace = Laplace.of(system, base, covariance, method.kernel, method.local_features, freedom)
    return laplace, covariance


def prior_alarms(laplace: Laplace, allowance: Allowance) -> dict[Finding, Mask]:
    """Return the warnings of hyperparameters at a bound and of a misfit, each with its toys."""
    alarms = Hyperposterior(laplace.priors, allowance.posterior.log_posteriors).warnings()
    for error in np.unique(allowance.relative_error[allowance.relative_error > 0]):
        alarms[
            finding(
                "poor_fit",
                f"{MISFIT_NOTE} The result allows the expectation "
                f"of each reco bin to be wrong by {100 * error:.2g} %, and that of outlying ones "
                "by their residual. Its errors hold only if those faults are independent.",
            )
        ] = allowance.relative_error == error
    return alarms


def reference_warnings(system: System, toys: int) -> dict[Finding, Mask]:
    """Return a warning for all `toys` if some bins have no positive reference."""
    if system.reference is None or not (holes := system.reference <= 0).any():
        return {}
    text = finding(
        "scarce_simulation",
        f"The reference is not positive in {system.bins.name_bins(holes)}, though the "
        "response is. Its neighbours' value is assumed there.",
        bins=np.flatnonzero(system.selection.reported(floats(holes))),
    )
    return {text: np.ones(toys, bool)}
