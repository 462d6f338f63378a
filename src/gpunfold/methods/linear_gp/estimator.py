"""Tuning and conditioning, with the data's variance taken from the fitted expectation."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.arrays import (
    Array,
    Mask,
    add_to_diagonal,
    floats,
    matvec,
    outer,
    sandwich,
    softmax,
    symmetrised,
)
from gpunfold.methods.base import required_reference, unnormalised_reference
from gpunfold.methods.least_squares import least_squares_gain, require_full_rank
from gpunfold.methods.linear_gp import criteria, posterior
from gpunfold.methods.linear_gp.prior import Prior
from gpunfold.methods.linear_gp.tuning import Sample, Tuner
from gpunfold.system.fit import Fit
from gpunfold.system.noise import add_noise, propagate
from gpunfold.system.starts import rough_estimate, starting_shape
from gpunfold.system.system import Comparison, System

_CLOSURE_TILT = 0.4
_ROUNDS_WITH_NUISANCES = 3


class Estimator:
    """Through the ML estimate, the observations are μ̂_ML with covariance U_ML, and R is 1."""

    def __init__(
        self,
        system: System,
        prior: Prior,
        criterion: str,
        held: Array,
        student_t: float | None,
        through_ml: bool,
    ) -> None:
        self.system, self.prior, self.student_t = system, prior, student_t
        self.through_ml = through_ml
        if through_ml:
            require_full_rank(system)
        if criterion == "closure":
            required_reference(system, "`tune: closure`")
        self.response = np.eye(len(system.bins)) if through_ml else system.response
        self.tuner = Tuner(prior, self.response, criterion, held, student_t)

    def fit(self, data: Array, detailed: bool) -> Fit:
        system, prior, tuner = self.system, self.prior, self.tuner
        rough = rough_estimate(system, data)
        fixed = prior.fixed_covariance(system, rough)
        seen = system.compare(data, rough)
        point, rival = tuner.scan(self._sample(seen, rough, fixed), system.noise_is_fixed)
        seen = system.compare(data, self._estimate(point, seen, fixed))
        sample = self._sample(seen, rough, fixed)
        point, converged = tuner.polish(sample, point, rival)
        for _ in range(_ROUNDS_WITH_NUISANCES if system.follows_nuisances else 1):
            seen = system.compare(data, self._estimate(point, seen, fixed))
        values, jacobian, covariance = self._condition(point, seen, fixed)
        reference_jacobian = None
        if prior.mean_covariance is not None:
            reference_jacobian = add_to_diagonal(-jacobian @ system.response, 1.0)
        return Fit(
            values=values,
            jacobian=jacobian,
            data_noise=system.data_noise(seen.expected),
            posterior=covariance,
            comparison=seen,
            reference_jacobian=reference_jacobian,
            reference_covariance=prior.mean_covariance,
            hyperparameters=self._named(point),
            warnings=self._warnings(point, sample, data, values),
            failures={"The tuning of the hyperparameters did not converge.": ~converged},
            scan=tuner.surface(sample, point) if detailed else None,
        )

    def _observations(self, seen: Comparison) -> tuple[Array, Array, Array | None]:
        """The residual from the prior mean, its noise, and its derivative by the data if not 1."""
        residual, noise = seen.data - self.system.fold(self.prior.mean), seen.noise
        if not self.through_ml:
            return residual, noise, None
        inverse = least_squares_gain(self.system.response, noise)
        return matvec(inverse, residual), symmetrised(propagate(inverse, noise)), inverse

    def _sample(self, seen: Comparison, rough: Array, fixed: Array | None) -> Sample:
        residual, noise, _ = self._observations(seen)
        if fixed is not None:
            noise = add_noise(noise, sandwich(self.response, fixed))
        smooth = self.prior.scale > 0
        size = np.maximum(rough, self.prior.mean)[:, smooth] / self.prior.scale[smooth]
        # Rounded, so that toys share the grid of amplitudes.
        log_size = 4 * np.round(np.log((size**2).mean(axis=1)) / 4)
        return Sample(residual, noise, log_size, self._closure_truths(rough))

    def _closure_truths(self, rough: Array) -> Array:
        """The simulation, scaled to the data. It is tilted if it is also the prior mean."""
        shapes = starting_shape(self.system)[None]
        if self.prior.mean.any():
            tilt = _CLOSURE_TILT * (self.prior.points.mean(axis=1) - 0.5)
            shapes = shapes * np.exp([tilt, -tilt])
        efficiency = self.system.response.sum(axis=0)
        yields = (rough * efficiency).sum(axis=1)
        return floats(yields[:, None, None] * shapes / (shapes @ efficiency)[:, None])

    def _prior_covariance(self, point: Array, fixed: Array | None, factor: float = 1.0) -> Array:
        amplitude = factor * np.exp(point[:, :1, None])
        covariance = amplitude * self.prior.unit_covariance(point[:, 1:])
        return floats(covariance if fixed is None else covariance + fixed)

    def _estimate(self, point: Array, seen: Comparison, fixed: Array | None) -> Array:
        residual, noise, _ = self._observations(seen)
        covariance = self._prior_covariance(point, fixed)
        return self.prior.mean + posterior.shift(covariance, self.response, noise, residual)

    def _condition(
        self, point: Array, seen: Comparison, fixed: Array | None
    ) -> tuple[Array, Array, Array]:
        """The estimate, its derivative by the data, and its posterior covariance."""
        residual, noise, inverse = self._observations(seen)
        if self.student_t is None:
            prior = self._prior_covariance(point, fixed)
            gain = posterior.gain(prior, self.response, noise)
            covariance = posterior.covariance(prior, self.response, noise, gain)
        else:
            gain, covariance = self._condition_student_t(point, residual, noise, fixed)
        values = self.prior.mean + matvec(gain, residual)
        return values, gain if inverse is None else gain @ inverse, covariance

    def _condition_student_t(
        self, point: Array, residual: Array, noise: Array, fixed: Array | None
    ) -> tuple[Array, Array]:
        """The average of Gaussian posteriors over the amplitude's factor."""
        assert self.student_t is not None
        factors, prior_weights = criteria.student_t_mixture(self.student_t)
        folded = sandwich(self.response, self._prior_covariance(point, None))
        others = noise if fixed is None else add_noise(noise, sandwich(self.response, fixed))
        evidence = criteria.marginal_likelihood(
            criteria.Spectral.of(folded, others), residual, factors
        )
        weights = softmax(evidence + np.log(np.maximum(prior_weights, 1e-300)))
        size = len(self.prior.mean)
        mean_gain = np.zeros((len(point), size, residual.shape[1]))
        covariance, shifts = np.zeros((len(point), size, size)), []
        for factor, weight in zip(factors, weights.T[..., None, None], strict=True):
            prior = self._prior_covariance(point, fixed, factor)
            gain = posterior.gain(prior, self.response, noise)
            mean_gain += weight * gain
            covariance += weight * posterior.covariance(prior, self.response, noise, gain)
            shifts.append(matvec(gain, residual))
        mean = matvec(mean_gain, residual)
        for shift, weight in zip(shifts, weights.T[..., None, None], strict=True):
            covariance += weight * outer(shift - mean, shift - mean)
        return mean_gain, covariance

    def _named(self, point: Array) -> dict[str, NDArray[Any]]:
        prior = self.prior
        lengths = np.exp(point[:, 1:]) * prior.length_units
        return {
            "amplitude": np.exp(point[:, 0]),
            **dict(zip(prior.length_names, lengths.T, strict=True)),
            **prior.kernel.derived(lengths, prior.low, prior.span),
        }

    def _warnings(
        self, point: Array, sample: Sample, data: Array, values: Array
    ) -> dict[str, Mask]:
        lower, upper = self.tuner.bounds(sample)
        warnings = {
            f"The hyperparameter {name} is at its {side} bound, so the data do not fix it.": (
                (np.abs(point - bound) < 0.01) & (lower < upper)
            )[:, index]
            for index, name in enumerate(["amplitude", *self.prior.length_names])
            for side, bound in (("lower", lower), ("upper", upper))
        }
        if self.prior.mean.any() and not self.prior.relative:
            warnings |= unnormalised_reference(self.system, data, "relative: true")
        if self.system.covariance is None:
            warnings[
                "Some reco bins expect fewer than 5 events, where the Gaussian likelihood that "
                "this method assumes is poor. log_gp has a Poisson one."
            ] = np.asarray((self.system.fold(values) < 5).any(axis=1))
        return warnings
