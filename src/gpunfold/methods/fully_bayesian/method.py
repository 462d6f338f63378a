"""Draws from the posterior, with the exact likelihood and all nuisance parameters."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from gpunfold.basics.arrays import Array, Mask, deviations, floats, symmetrised
from gpunfold.basics.checks import check_choice, check_count
from gpunfold.errors import FitError, InputError
from gpunfold.gp.denoising import denoised_reference
from gpunfold.gp.laplace import Laplace
from gpunfold.gp.misfit import fit_allowing_misfit
from gpunfold.gp.mixture import Mixture
from gpunfold.methods.base import Fitter, Method, Traits, setting
from gpunfold.methods.fully_bayesian.convergence import effective_size, r_hat
from gpunfold.methods.fully_bayesian.exact import ExactModel
from gpunfold.methods.fully_bayesian.hamiltonian import CHAINS, Chains, Draws
from gpunfold.methods.fully_bayesian.moments import Covariances, lesser
from gpunfold.methods.fully_bayesian.targets import FlatTarget, MixtureTarget, ModelTarget
from gpunfold.methods.log_gp import LogGP, prior_warnings
from gpunfold.system.fit import Fit, Parameters, Skew
from gpunfold.system.noise import propagate
from gpunfold.system.starts import rough_estimate
from gpunfold.system.system import System
from gpunfold.system.tangent import without_yield

_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.01, 400
_THINNINGS = (1, 4, 16)
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_BINS = 1000, 1_000_000, 500
# Of the proposals. With more, the density ends somewhere, and Stein's identity fails.
_FEW_REFUSED = 0.005
_FAILURE = (
    f"The sampler did not converge: R-hat is above {_LARGEST_R_HAT}, or the effective sample size "
    f"below {_FEWEST_EFFECTIVE}. Both are among the hyperparameters. Raise `draws`, or merge bins."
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
    subdivide, local_features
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

    def __post_init__(self) -> None:
        check_choice("prior", self.prior, ("gp", "flat"))
        check_count("draws", self.draws, least=_FEWEST_DRAWS)
        if self.draws > _MOST_DRAWS:
            raise InputError(f"draws must be at most {_MOST_DRAWS}.")
        check_count("seed", self.seed, least=0)
        own = LogGP(subdivide=self.subdivide, local_features=self.local_features)
        if self.prior == "flat":
            if own != LogGP():
                raise InputError(
                    "subdivide and local_features belong to the prior gp. Remove them."
                )
            # It would be improper in a bin without efficiency.
            flat = replace(self.traits, fits_flow=False, extrapolates=False)
            object.__setattr__(self, "traits", flat)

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
            laplace = Laplace.of(system, *denoised_reference(system), None, self.local_features)
        return partial(self._fit, system, laplace)

    def _fit(self, system: System, laplace: Laplace | None, data: Array, detailed: bool) -> Fit:
        fits = [self._sampled(system, laplace, counts) for counts in data]
        stacked = {f.name: _stacked([getattr(fit, f.name) for fit in fits]) for f in fields(Fit)}
        return Fit(**stacked)

    def _sampled(self, system: System, laplace: Laplace | None, data: Array) -> Fit:
        rng = np.random.default_rng(self.seed)
        if laplace is None:
            rough = rough_estimate(system, data[None])[0]
            flat = FlatTarget(ExactModel(system, data, rough, None, flat=True))
            fit = self._summarised(system, flat, Chains(flat, rng))
            return replace(fit, warnings=_pulled_by_flat_prior(system, fit))
        allowance = fit_allowing_misfit(laplace, data[None])
        posterior, slack = allowance.posterior, allowance.slack
        model = ExactModel(system, data, posterior.values[0], slack, flat=False)
        mixture = Mixture(replace(laplace, slack=slack), data[None], posterior)
        target = MixtureTarget(model, mixture, rng)
        fit = self._summarised(system, target, Chains(target, rng))
        text = "The fit that weighs the priors did not converge."
        return replace(
            fit,
            warnings=prior_warnings(laplace, allowance),
            failures=fit.failures | {text: ~posterior.converged},
            features=posterior.structures.features(0),
        )

    def _summarised(self, system: System, target: ModelTarget, chains: Chains) -> Fit:
        bins, reco = len(system.bins), len(system.response)
        for thinning in _THINNINGS:
            draws = chains.draw(-(-self.draws // CHAINS), thinning)
            truth, theta = np.split(draws.quantities[..., : -2 * reco], [bins], axis=-1)
            watched = np.concatenate([system.selection.reported(truth), theta], axis=-1)
            watched = watched[..., watched.any(axis=(0, 1))]
            mixing, size = r_hat(watched).max(), effective_size(watched).min()
            if converged := bool(mixing <= _LARGEST_R_HAT and size >= _FEWEST_EFFECTIVE):
                break
            chains.slow_down()
        figures = {"r_hat": mixing, "effective_sample_size": size, "thinning": thinning}
        return replace(
            _moments(system, target, draws, chains.refused < _FEW_REFUSED),
            hyperparameters={name: np.array([value]) for name, value in figures.items()},
            failures={_FAILURE: np.array([not converged])},
        )


def _pulled_by_flat_prior(system: System, fit: Fit) -> dict[str, Mask]:
    """The prior's volume grows as the efficiency to the power of minus the number of bins."""
    if fit.parameters is None:
        return {}
    point = system.nuisances.folded(fit.values).at(fit.parameters.values)
    shares = without_yield(point.signal, point.signal_slopes)[1]
    pulls = len(system.bins) * np.linalg.norm(shares * fit.parameters.errors, axis=1)
    text = (
        "The flat prior favours a low efficiency. Through the systematics that change it, it "
        "raises the total by more than half its error from them. Use the prior gp, or fewer bins."
    )
    return {text: pulls > 0.5}


def _moments(system: System, target: ModelTarget, draws: Draws, endless: bool) -> Fit:
    """The mean's derivative by any input is the covariance of μ with that of ln L."""
    bins, reco = len(system.bins), len(system.response)
    points, gradients, kept = (part.reshape(-1, part.shape[-1]) for part in vars(draws).values())
    truth, theta, smooth, expected = np.split(kept, [bins, -2 * reco, -reco], axis=1)
    covariances = Covariances(points, gradients * endless, target.normals, target.offsets)
    others = np.hstack([truth, theta, target.model.likelihood.by_data(expected)])
    whole, shifts, jacobian = np.split(covariances.between(truth, others), [bins, -reco], axis=1)
    values, mean = truth.mean(axis=0)[None], smooth.mean(axis=0)[None]
    parameters, factors, known = None, {}, np.zeros((bins, bins))
    if system.has_nuisances:
        errors = deviations(covariances.between(theta, theta))
        parts = (theta.mean(axis=0), errors, shifts, mean[0], smooth.var(axis=0))
        parameters = Parameters(*(part[None] for part in parts))
        factors = system.nuisances.folded(values).at(parameters.values).factors
        known += (shifts * ~system.nuisances.free) @ shifts.T
    samples = system.add_sample_noise(0 * mean, system.simulation_covariance(values), factors)
    known += propagate(jacobian[None], samples)[0]
    rest, noise = symmetrised(whole) - lesser(symmetrised(whole), known), system.data_noise(mean, 0)
    flat = isinstance(target, FlatTarget)
    statistics = rest if flat else lesser(propagate(jacobian[None], noise)[0], rest)
    return Fit(
        values=values,
        jacobian=jacobian[None],
        data_noise=noise,
        data_covariance=statistics[None],
        posterior=floats(known + rest)[None],
        parameters=parameters,
        samples=truth[None],
    )


def _stacked(parts: list[Any]) -> Any:
    """One field of several toys' fits. What is not by toy is the first one's."""
    first = parts[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, Parameters):
        return Parameters(**_stacked([vars(part) for part in parts]))
    if isinstance(first, dict):
        names = dict.fromkeys(name for part in parts for name in part)
        return {n: np.concatenate([part.get(n, [False]) for part in parts]) for n in names}
    return first
