"""Tuning and conditioning, with the data's variance taken from the fitted expectation."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.arrays import (
    TINY,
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
from gpunfold.basics.findings import Finding, finding
from gpunfold.methods.base import required_reference, unnormalised_reference
from gpunfold.methods.least_squares import least_squares_gain, require_full_rank
from gpunfold.methods.linear_gp import criteria, posterior
from gpunfold.methods.linear_gp.prior import Prior
from gpunfold.methods.linear_gp.tuning import Sample, Tuner
from gpunfold.system.fit import Fit
from gpunfold.system.noise import add_noise, propagate
from gpunfold.system.starts import rough_estimate, starting_shape
from gpunfold.system.system import Comparison, System

# The change of ln μ across the range in the tilted truths for closure. Without a tilt the prior
# mean would be the truth, and the smallest amplitude would win.
_CLOSURE_TILT = 0.4
# Updates of the estimate and its noise in turn, when there are nuisances. Each costs a further
# solve. Otherwise one is made.
_ROUNDS_WITH_NUISANCES = 3
# The logarithm of a spectrum's mean square is rounded to a multiple of this, so that toys share
# the grid of amplitudes.
_LOG_SIZE_STEP = 4
# A hyperparameter is reported as at its bound within this distance in its logarithm, or about 1 %.
_NEAR_BOUND = 0.01
# With fewer events in a reco bin, the Gaussian likelihood is a poor stand-in for the Poisson one.
_FEWEST_EVENTS = 5


class _Observations(NamedTuple):
    """What the prior is conditioned on: a `residual` from its mean, with `response` and `noise`."""

    residual: Array
    response: Array
    noise: Array
    # The residual's derivative by the data, if the route is through the ML estimate.
    ml_gain: Array | None


class Estimator:
    """The paper's method for one system: it tunes the prior and conditions it on the data.

    With `through_ml`, the observations are the ML estimate with its covariance, and R is 1.
    `criterion` and `held_point` are those of the `Tuner`. In the methods:

    - `point` [toy, hyperparameter] is (ln A, ln l, …);
    - `rough` [toy, bin] is a first estimate of the truth;
    - `fixed` is the part of the prior's covariance that no hyperparameter scales.
    """

    def __init__(
        self,
        system: System,
        prior: Prior,
        criterion: str,
        held_point: Array,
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
        self.tuner = Tuner(prior, self.response, criterion, held_point, student_t)

    def fit(self, data: Array, detailed: bool) -> Fit:
        """Scan, polish and condition. Between these steps, the noise follows the estimate."""
        system, prior, tuner = self.system, self.prior, self.tuner
        rough = rough_estimate(system, data)
        fixed = prior.fixed_covariance(system, data, rough)
        comparison = system.compare(data, rough)
        point, rival = tuner.scan(self._sample(comparison, rough, fixed), system.noise_is_fixed)
        comparison = system.compare(data, self._estimate(point, comparison, fixed))
        sample = self._sample(comparison, rough, fixed)
        point, converged = tuner.polish(sample, point, rival)
        rounds = _ROUNDS_WITH_NUISANCES if system.has_nuisances else 1
        for _ in range(rounds):
            comparison = system.compare(data, self._estimate(point, comparison, fixed))
        values, jacobian, covariance = self._condition(point, comparison, fixed)
        reference_jacobian = None
        if prior.mean_covariance is not None:
            reference_jacobian = add_to_diagonal(-jacobian @ comparison.response, 1.0)
        return Fit(
            values=values,
            jacobian=jacobian,
            data_noise=system.data_noise(comparison.expected),
            posterior=covariance,
            comparison=comparison,
            imitates=not prior.held,
            reference_jacobian=reference_jacobian,
            reference_covariance=prior.mean_covariance,
            hyperparameters=self._hyperparameters(point),
            warnings=self._warnings(point, sample, data, values),
            failures={
                finding(
                    "not_converged", "The tuning of the hyperparameters did not converge."
                ): ~converged
            },
            scan=tuner.surface(sample, point) if detailed else None,
        )

    def _observations(self, comparison: Comparison) -> _Observations:
        residual, noise = comparison.residual_at(self.prior.mean), comparison.noise
        if not self.through_ml:
            return _Observations(residual, comparison.response, noise, None)
        ml_gain = least_squares_gain(comparison.response, noise)
        ml_noise = symmetrised(propagate(ml_gain, noise))
        return _Observations(matvec(ml_gain, residual), self.response, ml_noise, ml_gain)

    def _sample(self, comparison: Comparison, rough: Array, fixed: Array | None) -> Sample:
        """Return what the tuner needs of each toy. The `fixed` covariance counts as noise."""
        # All toys are tuned with the nominal response, which lets them share the work.
        residual, _, noise, _ = self._observations(comparison.with_response(self.system.response))
        if fixed is not None:
            noise = add_noise(noise, sandwich(self.response, fixed))
        in_process = self.prior.scale > 0
        size = np.maximum(rough, self.prior.mean)[:, in_process] / self.prior.scale[in_process]
        log_size = _LOG_SIZE_STEP * np.round(np.log((size**2).mean(axis=1)) / _LOG_SIZE_STEP)
        return Sample(residual, noise, log_size, self._closure_truths(rough))

    def _closure_truths(self, rough: Array) -> Array:
        """Return the truths [toy, truth, bin] for closure: the simulation, scaled to the data.

        If the simulation is also the prior mean, there are two, tilted in opposite directions.
        """
        shapes = starting_shape(self.system)[None]
        if self.prior.mean.any():
            tilt = _CLOSURE_TILT * (self.prior.points.mean(axis=1) - 0.5)
            shapes = shapes * np.exp([tilt, -tilt])
        efficiency = self.system.response.sum(axis=0)
        yields = (rough * efficiency).sum(axis=1)
        return floats(yields[:, None, None] * shapes / (shapes @ efficiency)[:, None])

    def _prior_covariance(self, point: Array, fixed: Array | None, factor: float = 1.0) -> Array:
        """Return K [toy, bin, bin], with the amplitude multiplied by `factor`."""
        amplitude = factor * np.exp(point[:, :1, None])
        covariance = amplitude * self.prior.unit_covariance(point[:, 1:])
        return floats(covariance if fixed is None else covariance + fixed)

    def _estimate(self, point: Array, comparison: Comparison, fixed: Array | None) -> Array:
        """Return only the posterior mean under the Gaussian prior, to update the noise with."""
        residual, response, noise, _ = self._observations(comparison)
        covariance = self._prior_covariance(point, fixed)
        return self.prior.mean + posterior.shift(covariance, response, noise, residual)

    def _condition(
        self, point: Array, comparison: Comparison, fixed: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return the estimate, its derivative by the data, and its posterior covariance."""
        observations = self._observations(comparison)
        residual, response, noise, ml_gain = observations
        if self.student_t is None:
            prior = self._prior_covariance(point, fixed)
            gain = posterior.gain(prior, response, noise)
            covariance = posterior.covariance(prior, response, noise, gain)
        else:
            gain, covariance = self._condition_student_t(point, observations, fixed)
        values = self.prior.mean + matvec(gain, residual)
        jacobian = gain if ml_gain is None else gain @ ml_gain
        return values, jacobian, covariance

    def _condition_student_t(
        self, point: Array, observations: _Observations, fixed: Array | None
    ) -> tuple[Array, Array]:
        """Return the gain and covariance, from Gaussian posteriors averaged over the amplitude."""
        assert self.student_t is not None
        residual, response, noise, _ = observations
        factors, prior_weights = criteria.student_t_mixture(self.student_t)
        folded = sandwich(response, self._prior_covariance(point, None))
        total_noise = noise if fixed is None else add_noise(noise, sandwich(response, fixed))
        evidence = criteria.marginal_likelihood(
            criteria.Spectral.of(folded, total_noise), residual, factors
        )
        weights = softmax(evidence + np.log(np.maximum(prior_weights, TINY)))
        size = len(self.prior.mean)
        mean_gain = np.zeros((len(point), size, residual.shape[1]))
        covariance, shifts = np.zeros((len(point), size, size)), []
        for factor, weight in zip(factors, weights.T[..., None, None], strict=True):
            prior = self._prior_covariance(point, fixed, factor)
            gain = posterior.gain(prior, response, noise)
            mean_gain += weight * gain
            covariance += weight * posterior.covariance(prior, response, noise, gain)
            shifts.append(matvec(gain, residual))
        # The scatter of the posteriors' means adds to the average of their covariances.
        mean = matvec(mean_gain, residual)
        for shift, weight in zip(shifts, weights.T[..., None, None], strict=True):
            covariance += weight * outer(shift - mean, shift - mean)
        return mean_gain, covariance

    def _hyperparameters(self, point: Array) -> dict[str, NDArray[Any]]:
        """Return the hyperparameters to report, by name, with lengths in the axes' units."""
        prior = self.prior
        lengths = np.exp(point[:, 1:]) * prior.length_units
        return {
            "amplitude": np.exp(point[:, 0]),
            **dict(zip(prior.length_names, lengths.T, strict=True)),
            **prior.kernel.derived(lengths, prior.low, prior.span),
        }

    def _warnings(
        self, point: Array, sample: Sample, data: Array, values: Array
    ) -> dict[Finding, Mask]:
        """Return the warnings of a bound, of an unnormalised reference and of low counts."""
        lower, upper = self.tuner.bounds(sample)
        tuned, warnings = lower < upper, {}
        for index, name in enumerate(["amplitude", *self.prior.length_names]):
            for side, bound in (("lower", lower), ("upper", upper)):
                at_bound = (np.abs(point - bound) < _NEAR_BOUND) & tuned
                warnings[
                    finding(
                        "hyperparameter_at_bound",
                        f"The hyperparameter {name} is at its {side} bound, so the data do not "
                        "fix it.",
                    )
                ] = at_bound[:, index]
        if self.prior.mean.any() and not self.prior.relative:
            warnings |= unnormalised_reference(self.system, data, "relative: true")
        if self.system.covariance is None:
            text = finding(
                "few_events",
                f"Some reco bins expect fewer than {_FEWEST_EVENTS} events, where the Gaussian "
                "likelihood that this method assumes is poor. log_gp has a Poisson one.",
            )
            warnings[text] = np.asarray((self.system.fold(values) < _FEWEST_EVENTS).any(axis=1))
        return warnings
