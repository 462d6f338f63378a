"""Draws from the posterior, with the exact likelihood and all nuisance parameters."""

import math
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from gpunfold.basics.arrays import Array, Mask, deviations, floats, symmetrised
from gpunfold.basics.checks import check_choice, check_count
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import FitError, InputError
from gpunfold.gp.laplace import Laplace
from gpunfold.gp.misfit import fit_allowing_misfit
from gpunfold.gp.mixture import Mixture
from gpunfold.methods.base import Fitter, Method, Traits, setting
from gpunfold.methods.fully_bayesian.convergence import effective_size, r_hat
from gpunfold.methods.fully_bayesian.exact import ExactModel
from gpunfold.methods.fully_bayesian.hamiltonian import CHAINS, Chains, Draws
from gpunfold.methods.fully_bayesian.moments import Covariances, lesser
from gpunfold.methods.fully_bayesian.targets import FlatTarget, MixtureTarget, ModelTarget
from gpunfold.methods.log_gp import LogGP, laplace_of, prior_alarms, reference_warnings
from gpunfold.system.fit import Fit, Parameters, Skew
from gpunfold.system.noise import propagate
from gpunfold.system.nuisances.tangent import without_yield
from gpunfold.system.starts import rough_estimate
from gpunfold.system.system import System

# Chains with a larger R-hat have not mixed. The limit is that of Vehtari and others.
_LARGEST_R_HAT = 1.01
# With a smaller effective sample size, they advise against relying on R-hat or on quantiles.
_FEWEST_EFFECTIVE = 400
# The proposals for each kept draw, in successive attempts to converge. Time grows in proportion.
_THINNINGS = (1, 4, 16)
# The least `draws`. Fewer would seldom reach the effective size that is required.
_FEWEST_DRAWS = 1000
# The most `draws`, since all of them are kept in memory and in the result.
_MOST_DRAWS = 1_000_000
# The most fitted bins. Time and memory grow at least with their square.
_MOST_BINS = 500
# With a larger share of refused proposals, the density ends somewhere, and Stein's identity fails.
_FEW_REFUSED = 0.005
# A pull by the flat prior is reported above this many errors: the "half" in the warning's text.
_LARGEST_PRIOR_PULL = 0.5
_FAILURE = finding(
    "not_converged",
    f"The sampler did not converge: R-hat is above {_LARGEST_R_HAT}, or the effective sample size "
    f"below {_FEWEST_EFFECTIVE}. Both are among the hyperparameters. Raise `draws`, or merge bins.",
)


@dataclass(frozen=True, kw_only=True)
class FullyBayesian(Method):
    """Samples the posterior. Intervals are its quantiles, and the result keeps the `samples`.

    Its `hyperparameters` have the worst `r_hat` and `effective_sample_size`.

    Parameters
    ----------
    prior
        "gp" is that of `LogGP`. "flat" is flat in each bin above zero (arXiv:1201.4612).
    draws
        The samples that are kept, rounded up to a multiple of 16.
    seed
        The same seed gives the same samples.
    subdivide, local_features, adaptive_reference
        As for `LogGP`, with its prior.

    Raises
    ------
    InputError
        For an unknown choice, or a number out of range.

    Examples
    --------
    >>> FullyBayesian(prior="flat").name
    'fully_bayesian'
    """

    name: ClassVar[str] = "fully_bayesian"
    traits: ClassVar[Traits] = replace(LogGP.traits, samples=True)

    prior: str = setting("gp", "`gp` is that of `log_gp`. `flat` is flat in each bin above zero.")
    draws: int = setting(
        4000, "The samples that are kept: at least 1000, rounded up to a multiple of 16."
    )
    seed: int = setting(0, "The same seed gives the same samples.")
    subdivide: int | str = setting("auto", "As for `log_gp`, with its prior.")
    local_features: bool = setting(True, "Likewise.")
    adaptive_reference: bool = setting(True, "Likewise.")

    def __post_init__(self) -> None:
        check_choice("prior", self.prior, ("gp", "flat"))
        check_count("draws", self.draws, least=_FEWEST_DRAWS)
        if self.draws > _MOST_DRAWS:
            raise InputError(f"draws must be at most {_MOST_DRAWS}.")
        check_count("seed", self.seed, least=0)
        log_gp = self._log_gp  # making it checks the settings
        if self.prior == "flat":
            if log_gp != LogGP(adaptive_reference=self.adaptive_reference):
                raise InputError(
                    "subdivide and local_features belong to the prior gp. Remove them."
                )
            # The posterior would be improper in a bin without efficiency.
            flat = replace(self.traits, fits_flow=False, extrapolates=False, regularised=False)
            object.__setattr__(self, "traits", flat)

    @property
    def _log_gp(self) -> LogGP:
        """The method whose prior is sampled."""
        return LogGP(
            subdivide=self.subdivide,
            local_features=self.local_features,
            adaptive_reference=self.adaptive_reference,
        )

    @property
    def adapts_reference(self) -> bool:
        return self.adaptive_reference

    @property
    def sub_bins(self) -> int | str:
        return self.subdivide if self.prior == "gp" else 1

    @property
    def nuisances(self) -> str:
        return "all"

    @property
    def skew(self) -> Skew:
        return "gamma"

    def prepare(self, system: System) -> Fitter:
        if len(system.bins) > _MOST_BINS:
            raise FitError(
                f"fully_bayesian samples at most {_MOST_BINS} bins, and this fit has "
                f"{len(system.bins)}. Merge bins, lower `subdivide`, or use log_gp."
            )
        laplace = None
        if self.prior == "gp":
            laplace, _ = laplace_of(self._log_gp, system)
        return partial(self._fit, system, laplace)

    def _fit(self, system: System, laplace: Laplace | None, data: Array, detailed: bool) -> Fit:
        """Sample each toy in turn, and stack the fits. `laplace` is None for the flat prior."""
        fits = [self._sample_toy(system, laplace, counts) for counts in data]
        stacked = {
            field.name: _stacked([getattr(fit, field.name) for fit in fits])
            for field in fields(Fit)
        }
        return Fit(**stacked)

    def _sample_toy(self, system: System, laplace: Laplace | None, data: Array) -> Fit:
        """Return the fit of one toy's `data` [reco]. Every toy starts from the same seed."""
        rng = np.random.default_rng(self.seed)
        if laplace is None:
            rough = rough_estimate(system, data[None])[0]
            flat = FlatTarget(ExactModel(system, data, rough, None, flat=True))
            fit = self._run_chains(system, flat, Chains(flat, rng))
            return replace(fit, warnings=_pulled_by_flat_prior(system, fit))
        allowance = fit_allowing_misfit(laplace, data[None])
        posterior, slack = allowance.posterior, allowance.slack
        model = ExactModel(system, data, posterior.values[0], slack, flat=False)
        mixture = Mixture(replace(laplace, slack=slack), data[None], posterior)
        target = MixtureTarget(model, mixture, rng)
        fit = self._run_chains(system, target, Chains(target, rng))
        text = finding("not_converged", "The fit that weighs the priors did not converge.")
        return replace(
            fit,
            imitates=True,
            warnings=reference_warnings(system, 1),
            alarms=prior_alarms(laplace, allowance),
            failures=fit.failures | {text: ~posterior.converged},
            features=posterior.structures.features(0),
        )

    def _run_chains(self, system: System, target: ModelTarget, chains: Chains) -> Fit:
        """Draw, with more thinning until the chains converge, and summarise the last draws."""
        bins, reco = len(system.bins), len(system.response)
        draws_per_chain = math.ceil(self.draws / CHAINS)
        for thinning in _THINNINGS:
            draws = chains.draw(draws_per_chain, thinning)
            truth, theta = np.split(draws.quantities[..., : -2 * reco], [bins], axis=-1)
            watched = np.concatenate([system.selection.reported(truth), theta], axis=-1)
            # Bins that are left out of the fit are always zero, and say nothing about mixing.
            watched = watched[..., watched.any(axis=(0, 1))]
            worst_r_hat, least_size = r_hat(watched).max(), effective_size(watched).min()
            converged = bool(worst_r_hat <= _LARGEST_R_HAT and least_size >= _FEWEST_EFFECTIVE)
            if converged:
                break
            chains.slow_down()
        figures = {"r_hat": worst_r_hat, "effective_sample_size": least_size, "thinning": thinning}
        return replace(
            _fit_from_draws(system, target, draws, use_gradients=chains.refused < _FEW_REFUSED),
            hyperparameters={name: np.array([value]) for name, value in figures.items()},
            failures={_FAILURE: np.array([not converged])},
        )


def _pulled_by_flat_prior(system: System, fit: Fit) -> dict[Finding, Mask]:
    """Return a warning if the flat prior pulls the nuisances that change the efficiency.

    The prior's volume grows as the efficiency to the power of minus the number of bins.
    """
    if fit.parameters is None:
        return {}
    point = system.nuisances.folded(fit.values).at(fit.parameters.values)
    shares = without_yield(point.signal, point.signal_slopes)[1]
    pulls = len(system.bins) * np.linalg.norm(shares * fit.parameters.errors, axis=1)
    text = finding(
        "flat_prior",
        "The flat prior favours a low efficiency. Through the systematics that change it, it "
        "raises the total by more than half its error from them. Use the prior gp, or fewer bins.",
    )
    return {text: pulls > _LARGEST_PRIOR_PULL}


def _fit_from_draws(system: System, target: ModelTarget, draws: Draws, use_gradients: bool) -> Fit:
    """Return the posterior's mean and covariance, with the parts that its sources contribute.

    The mean's derivative by any input is the covariance of μ with the derivative of ln L by that
    input. Without `use_gradients`, covariances are the plain ones of the draws.
    """
    bins, reco = len(system.bins), len(system.response)
    points, gradients, quantities = (
        part.reshape(-1, part.shape[-1])
        for part in (draws.points, draws.gradients, draws.quantities)
    )
    truth, theta, smooth, expected = np.split(quantities, [bins, -2 * reco, -reco], axis=1)
    # Gradients of zero correct nothing.
    covariances = Covariances(points, gradients * use_gradients, target.normals, target.offsets)
    partners = np.hstack([truth, theta, target.model.likelihood.by_data(expected)])
    total, shifts, jacobian = np.split(covariances.between(truth, partners), [bins, -reco], axis=1)
    values, mean_expected = truth.mean(axis=0)[None], smooth.mean(axis=0)[None]

    # The covariance that is due to the constrained nuisances and to the finite simulations.
    parameters, factors, systematic = None, {}, np.zeros((bins, bins))
    if system.has_nuisances:
        of_theta = symmetrised(covariances.between(theta, theta))[None]
        parameters = Parameters(
            values=theta.mean(axis=0)[None],
            errors=deviations(of_theta),
            covariances=shifts[None],
            expected=mean_expected,
            expected_variances=smooth.var(axis=0)[None],
            covariance=of_theta,
        )
        factors = system.nuisances.folded(values).at(parameters.values).factors
        systematic += (shifts * ~system.nuisances.free) @ shifts.T
    simulation = system.simulation_covariance(values)
    sample_noise = system.add_sample_noise(0 * mean_expected, simulation, factors)
    systematic += propagate(jacobian[None], sample_noise)[0]

    # The rest is due to the data's statistics and, unless it is flat, to the prior.
    total = symmetrised(total)
    rest = total - lesser(total, systematic)
    noise = system.data_noise(mean_expected, 0)
    if isinstance(target, FlatTarget):
        statistics = rest
    else:
        statistics = lesser(propagate(jacobian[None], noise)[0], rest)
    return Fit(
        values=values,
        jacobian=jacobian[None],
        data_noise=noise,
        data_covariance=statistics[None],
        posterior=floats(systematic + rest)[None],
        parameters=parameters,
        samples=truth[None],
    )


def _stacked(parts: list[Any]) -> Any:
    """Join one field of several toys' fits along the axis of toys.

    A warning that a toy lacks is False for it. A field that has no such axis is the first toy's.
    """
    first = parts[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, Parameters):
        return Parameters(**_stacked([vars(part) for part in parts]))
    if isinstance(first, dict):
        names = dict.fromkeys(name for part in parts for name in part)
        return {name: np.concatenate([part.get(name, [False]) for part in parts]) for name in names}
    return first
