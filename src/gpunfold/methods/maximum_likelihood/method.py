"""The unregularised estimate: its settings, and its fit without nuisance parameters."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats, matvec
from gpunfold.basics.checks import check_choice
from gpunfold.basics.findings import finding
from gpunfold.errors import InputError
from gpunfold.methods.base import Fitter, Method, Traits, setting
from gpunfold.methods.least_squares import least_squares_gain, require_full_rank
from gpunfold.methods.maximum_likelihood.minuit import (
    BOUND_NOTE,
    LOWEST_EXPECTATION,
    Cost,
    gaussian_cost,
    minimise,
    poisson_cost,
)
from gpunfold.methods.maximum_likelihood.profile import Profile
from gpunfold.system.fit import Fit
from gpunfold.system.noise import propagate, propagate_variances, whiten
from gpunfold.system.system import System

# Above this many truth bins, `solver: auto` avoids Minuit: HESSE needs of the order of bins² calls.
_MOST_MINUIT_BINS = 150
# Rounds of reweighted least squares after which a fit counts as failed.
_MOST_REWEIGHTINGS = 200
# A fit that has not settled in this many rounds is oscillating. Averaging the variances ends that.
_UNDAMPED_REWEIGHTINGS = 6
# Reweighting has converged when each bin's squared change is below this share of its variance.
_SETTLED_SHARE = 1e-10


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Method):
    """No regularisation: unbiased, and often with huge, anticorrelated errors.

    Parameters
    ----------
    likelihood
        "gaussian", "poisson", or "auto", which is Poisson for counts.
    solver
        "minuit" always runs MIGRAD and HESSE; "auto" only where no closed form exists.
    profile
        True fits every background normalisation and systematic as a nuisance parameter, and
        "marginalised" those that are marked so. Free backgrounds are always fitted.

    Raises
    ------
    InputError
        For an unknown choice, or a number out of range.

    Examples
    --------
    >>> MaximumLikelihood(likelihood="gaussian").name
    'maximum_likelihood'
    """

    name: ClassVar[str] = "maximum_likelihood"
    traits: ClassVar[Traits] = Traits(fits_free_backgrounds=True, regularised=False)

    likelihood: str = setting(
        "auto", "`gaussian` or `poisson`. `auto` is Poisson for counts, and Gaussian otherwise."
    )
    solver: str = setting(
        "auto", "`minuit` runs MIGRAD and HESSE. `auto` does so only where no closed form exists."
    )

    profile: bool | str = setting(
        False,
        "`true` fits every background normalisation and systematic as a nuisance parameter, and "
        "`marginalised` those with that `treatment`.",
    )

    def __post_init__(self) -> None:
        if not isinstance(self.profile, bool) and self.profile != "marginalised":
            raise InputError(f"profile is true, false or marginalised, not {self.profile!r}.")
        check_choice("likelihood", self.likelihood, ("auto", "gaussian", "poisson"))
        check_choice("solver", self.solver, ("auto", "minuit"))

    @property
    def nuisances(self) -> str:
        return {False: "none", True: "all", "marginalised": "marginalised"}[self.profile]

    def prepare(self, system: System) -> Fitter:
        if self.likelihood == "poisson" and system.covariance is not None:
            raise InputError(
                "A Poisson likelihood needs plain counts, but the data have errors or a "
                "covariance. Use `likelihood: gaussian`."
            )
        require_full_rank(system)
        if not system.has_nuisances:
            return partial(self._fit, system)
        if self.solver == "minuit":
            raise InputError("A fit with nuisance parameters has its own solver. Remove `solver`.")
        return Profile(system, self._is_poisson(system)).fit

    def _is_poisson(self, system: System) -> bool:
        return system.covariance is None and self.likelihood != "gaussian"

    def _fit(self, system: System, data: Array, detailed: bool) -> Fit:
        """Fit by reweighted least squares, and go on with Minuit where it is needed or chosen."""
        values, gain, noise, converged = _reweighted_least_squares(system, data)
        poisson = self._is_poisson(system)
        n_reco, n_truth = system.response.shape
        needs_minuit = poisson and n_reco > n_truth and n_truth <= _MOST_MINUIT_BINS
        failure, warnings = "The reweighted least-squares fit did not converge.", {}
        hessian_covariance = None
        if self.solver == "minuit" or needs_minuit:
            failure = "MIGRAD found no valid minimum, or HESSE no accurate covariance."
            hessian_covariance = propagate(gain, noise)
            for toy, counts in enumerate(data):
                cost: Cost = poisson_cost(counts) if poisson else gaussian_cost(counts, noise[toy])
                axes = _error_axes(system.response, noise[toy : toy + 1])
                values[toy], hessian_covariance[toy], converged[toy] = minimise(
                    cost, system, values[toy], axes
                )
            if poisson:
                bounded = np.asarray((system.fold(values) < 2 * LOWEST_EXPECTATION).any(axis=1))
                # The curvature at the bound would claim errors of next to nothing.
                hessian_covariance[bounded] = propagate(gain[bounded], noise[bounded])
                warnings[BOUND_NOTE] = bounded
        return Fit(
            values=values,
            jacobian=gain,
            data_noise=noise,
            data_covariance=hessian_covariance,
            warnings=warnings,
            failures={finding("not_converged", failure): ~converged},
        )


def _error_axes(response: Array, noise: Array) -> Array:
    """Return a root L of one toy's least-squares covariance: L Lᵀ = (RᵀV⁻¹R)⁻¹."""
    return floats(np.linalg.inv(np.linalg.qr(whiten(noise, response)[0]).R))


def _reweighted_least_squares(system: System, data: Array) -> tuple[Array, Array, Array, Mask]:
    """Return the estimate μ̂, its gain ∂μ̂/∂n, the noise V, and whether each toy converged.

    μ̂ = (RᵀV⁻¹R)⁻¹ RᵀV⁻¹ (n − β), which is R⁻¹ (n − β) for a square R.
    For counts, V is the fitted expectation. That fixed point also maximises the Poisson
    likelihood, as long as every bin expects at least one event.
    """
    signal, noise = data - system.background, system.data_noise(data).copy()
    gain = least_squares_gain(system.response, noise)
    values = matvec(gain, signal)
    converged = np.full(len(data), not system.follows_expectation)
    for step in range(_MOST_REWEIGHTINGS):
        toys = np.flatnonzero(~converged)
        if not len(toys):
            break
        fitted_noise = system.data_noise(system.fold(values[toys]))
        if step < _UNDAMPED_REWEIGHTINGS:
            noise[toys] = fitted_noise
        else:
            noise[toys] = (noise[toys] + fitted_noise) / 2
        gain[toys] = least_squares_gain(system.response, noise[toys])
        change = matvec(gain[toys], signal[toys]) - values[toys]
        values[toys] += change
        variances = propagate_variances(gain[toys], noise[toys])
        converged[toys] = (change**2 < _SETTLED_SHARE * variances).all(axis=1)
    return floats(values), gain, noise, converged
