"""The profile-likelihood fit: the truth and all nuisance parameters at once, by Newton's method.

Minuit needs of the order of parameters² calls for its Hessian. Here the derivatives are analytic.
The noise of the finite simulation is in the variances, which is Barlow and Beeston's "lite" method
in its Gaussian limit, with the correlations between bins.
"""

from dataclasses import dataclass, fields

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, deviations, floats, outer, symmetrised
from gpunfold.basics.findings import finding
from gpunfold.methods.least_squares import least_squares_gain
from gpunfold.methods.maximum_likelihood.minuit import BOUND_NOTE, LOWEST_EXPECTATION
from gpunfold.system.fit import Fit, Parameters
from gpunfold.system.noise import add_noise, chi_squared, propagate, weigh
from gpunfold.system.nuisances.morphing import Point
from gpunfold.system.system import System

# Steps after which a fit counts as failed. Only fits that do not settle take them all.
_MOST_STEPS = 200
# Halvings of a step that does not lead downhill. After these, too little of it is left to matter.
_MOST_HALVINGS = 25
# The first steps may be far from the maximum. They leave out the second derivatives of ν, and give
# each bin the variance of at least one event.
_CAUTIOUS_STEPS = 2
# A fit that has not settled in this many steps is oscillating. Averaging the variances ends that.
_UNDAMPED_STEPS = 10
# A fit has converged when a step promises to lower χ² by less than this.
_TOLERANCE = 1e-9
# The variances that the step used must also be those of the expectation, within this share.
_VARIANCE_TOLERANCE = 1e-3
# A step may raise χ² by this much, so that rounding does not block it at the minimum.
_CHI2_SLACK = 1e-6
# A free rate that would start at exactly zero starts here, so that its factor is not zero.
_LEAST_STARTING_RATE = 1e-6
# An empty bin counts as this many events in the observed curvature, which avoids dividing by zero.
_LEAST_COUNT = 1e-12
# The Hessian is not trusted if it gives a bin less than this share of the variance that the data's
# noise propagates to it, which is half of the error.
_LEAST_VARIANCE_SHARE = 0.25
_FAILURE = finding("not_converged", "The profile-likelihood fit did not converge.")
_NO_CURVATURE = finding(
    "approximate_errors",
    "The likelihood's curvature at the fit does not give a covariance, so the errors are those of "
    "least squares. An asymmetric variation may have a second maximum.",
)


@dataclass(frozen=True, eq=False)
class _ToyFit:
    """The fit of one toy. Its parameters are μ and then θ."""

    position: Array
    covariance: Array
    # ∂ν/∂parameters, as [reco, parameter].
    slopes: Array
    # ∂μ/∂data, as [truth, reco].
    gain: Array
    data_noise: Array
    # The part of μ's covariance that is due to the data's statistics.
    data_covariance: Array
    expected: Array
    converged: bool
    # A reco bin's expectation is at its lower bound.
    bounded: bool
    # The Hessian gave no usable covariance, although no bin is at the bound.
    no_curvature: bool


class Profile:
    """The profile-likelihood fit of one system, toy by toy.

    Without `poisson` it is least squares with the variances of the expectation. A `position` is μ
    and then θ, and its `point` holds the expectation ν there, with the derivatives by θ.
    """

    def __init__(self, system: System, poisson: bool) -> None:
        self._system, self._poisson, self._bins = system, poisson, len(system.bins)
        # 1 for each parameter with a unit normal constraint, and 0 for the bins and free rates.
        self._constrained = np.concatenate([np.zeros(self._bins), floats(~system.nuisances.free)])

    def fit(self, data: Array, detailed: bool) -> Fit:
        """Fit each toy of `data` [toy, reco], and stack the results."""
        toys, bins = [self._fit_toy(counts) for counts in data], self._bins
        stacked = {
            field.name: np.array([getattr(toy, field.name) for toy in toys])
            for field in fields(_ToyFit)
        }
        position, covariance, slopes = stacked["position"], stacked["covariance"], stacked["slopes"]
        return Fit(
            values=position[:, :bins],
            jacobian=stacked["gain"],
            data_noise=stacked["data_noise"],
            data_covariance=stacked["data_covariance"],
            parameters=Parameters(
                values=position[:, bins:],
                errors=deviations(covariance)[:, bins:],
                covariances=covariance[:, :bins, bins:],
                expected=stacked["expected"],
                expected_variances=((slopes @ covariance) * slopes).sum(axis=-1),
            ),
            unregularised=True,
            warnings={BOUND_NOTE: stacked["bounded"], _NO_CURVATURE: stacked["no_curvature"]},
            failures={_FAILURE: ~stacked["converged"]},
        )

    def _point(self, position: Array) -> Point:
        truth, theta = np.split(position[None], [self._bins], axis=1)
        return self._system.nuisances.folded(truth).at(theta)

    def _slopes(self, position: Array, point: Point) -> Array:
        """Return the derivatives of ν by μ and then θ, as [reco, parameter]."""
        response = self._system.nuisances.response(position[None, self._bins :])
        return np.hstack([response[0], point.slopes[0]])

    def _with_sample_noise(self, noise: Array, position: Array, point: Point) -> Array:
        """Return `noise` plus that of the finite simulations of the response and backgrounds."""
        simulation = self._system.simulation_covariance(position[None, : self._bins])
        return self._system.add_sample_noise(noise, simulation, point.factors)

    def _start(self, data: Array) -> Array:
        """Return the least-squares fit of the bins and free rates, with the data's variances."""
        system, bins = self._system, self._bins
        position, movable = np.zeros(len(self._constrained)), self._constrained == 0
        slopes = self._slopes(position, self._point(position))[:, movable]
        gain = least_squares_gain(slopes, system.data_noise(data[None]))[0]
        position[movable] = gain @ (data - system.background)
        # A free rate is 1 + θ.
        theta = position[bins:]
        theta[theta == -1] += _LEAST_STARTING_RATE
        return position

    def _curvature(self, position: Array, weighted_residual: Array) -> Array:
        """Return what the second derivatives of ν add to the Hessian."""
        truth, theta = np.split(position, [self._bins])
        return -self._system.nuisances.curvature(truth, theta, weighted_residual)

    def _fit_toy(self, data: Array) -> _ToyFit:
        """Update the variances and step downhill in turn, until neither changes."""
        position, converged = self._start(data), False
        point, data_noise = self._point(position), self._system.data_noise(data[None])
        for step in range(_MOST_STEPS):
            newton = step >= _CAUTIOUS_STEPS
            floor = LOWEST_EXPECTATION if self._poisson and newton else 1.0
            fitted_noise = self._system.data_noise(point.expected, floor)
            data_noise = fitted_noise if step < _UNDAMPED_STEPS else (data_noise + fitted_noise) / 2
            noise = self._with_sample_noise(data_noise, position, point)
            position, point, promised = self._step(data, position, point, noise, newton)
            if (
                newton
                and promised < _TOLERANCE
                and np.allclose(data_noise, fitted_noise, rtol=_VARIANCE_TOLERANCE)
            ):
                converged = True
                break
        return self._with_errors(data, position, point, converged)

    def _step(
        self, data: Array, position: Array, point: Point, noise: Array, newton: bool
    ) -> tuple[Array, Point, float]:
        """Step downhill in χ² at this noise. Return the position, its point and the promised fall.

        The fixed point of these steps is the likelihood's maximum. A step is Gauss–Newton's, unless
        `newton` is set and the full Hessian is positive definite.
        """
        slopes = self._slopes(position, point)
        weighted_slopes, weighted_residual = _weighted(noise, slopes, data - point.expected[0])
        hessian = add_to_diagonal(slopes.T @ weighted_slopes, self._constrained)
        score = slopes.T @ weighted_residual - self._constrained * position
        inverse = None
        if newton:
            inverse = _inverse(hessian + self._curvature(position, weighted_residual))
        step = np.linalg.solve(hessian, score) if inverse is None else inverse @ score

        def cost(trial: Array, trial_point: Point) -> float:
            misfit = chi_squared(noise, data - trial_point.expected)[0]
            return float(misfit + self._constrained @ trial**2)

        cost_before, promised = cost(position, point), float(score @ step)
        for _ in range(_MOST_HALVINGS):
            with np.errstate(all="ignore"):
                new_point = self._point(position + step)
                if cost(position + step, new_point) <= cost_before + _CHI2_SLACK:
                    return position + step, new_point, promised
            step /= 2
        return position, point, promised

    def _with_errors(self, data: Array, position: Array, point: Point, converged: bool) -> _ToyFit:
        """Return the finished fit, with the covariance from the likelihood's Hessian.

        At the bound, or where the Hessian is unusable, Fisher's information takes its place, which
        gives the errors of least squares.
        """
        system, bins, expected = self._system, self._bins, point.expected[0]
        bounded = self._poisson and bool((expected < 2 * LOWEST_EXPECTATION).any())
        exact_poisson = self._poisson and not bounded
        data_noise = system.data_noise(point.expected, LOWEST_EXPECTATION if exact_poisson else 1.0)
        slopes = self._slopes(position, point)
        sample_noise = self._with_sample_noise(0 * data_noise, position, point)
        weighted_slopes, weighted_residual = _weighted(
            add_noise(data_noise, sample_noise), slopes, data - expected
        )
        fisher = add_to_diagonal(slopes.T @ weighted_slopes, self._constrained)

        def statistical_part(covariance: Array) -> tuple[Array, Array, Array]:
            """Return ∂μ/∂data, and two figures for the covariance that the data's noise gives μ.

            The first is what the constraints and the simulations leave of the whole covariance.
            The second is the data's noise, propagated.
            """
            gain = covariance[:bins] @ weighted_slopes.T
            shifts = covariance[:bins] * self._constrained
            systematic = shifts @ shifts.T + propagate(gain[None], sample_noise)[0]
            remainder = symmetrised(covariance[:bins, :bins] - systematic)
            return gain, remainder, propagate(gain[None], data_noise)[0]

        observed = fisher
        if exact_poisson:
            # The Poisson likelihood's curvature has ν² / n in place of the variance ν.
            variances = data_noise**2 / np.maximum(data, _LEAST_COUNT)
            observed = slopes.T @ weigh(add_noise(variances, sample_noise), slopes)[0]
            observed = add_to_diagonal(observed, self._constrained)
        covariance = None
        if not bounded:
            covariance = _inverse(observed + self._curvature(position, weighted_residual))
        if covariance is not None:
            gain, data_covariance, propagated = statistical_part(covariance)
            if (np.diag(data_covariance) < _LEAST_VARIANCE_SHARE * np.diag(propagated)).any():
                covariance = None
        no_curvature = covariance is None and not bounded
        if covariance is None:
            covariance = floats(np.linalg.inv(fisher))
            gain, _, data_covariance = statistical_part(covariance)
        return _ToyFit(
            position=position,
            covariance=covariance,
            slopes=slopes,
            gain=gain,
            data_noise=data_noise[0],
            data_covariance=data_covariance,
            expected=expected,
            converged=converged,
            bounded=bounded,
            no_curvature=no_curvature,
        )


def _weighted(noise: Array, slopes: Array, residual: Array) -> tuple[Array, Array]:
    """Return N⁻¹ slopes and N⁻¹ residual for one toy's noise N, from a single solve."""
    columns = weigh(noise, np.column_stack([slopes, residual]))[0]
    return columns[:, :-1], columns[:, -1]


def _inverse(hessian: Array) -> Array | None:
    """Return the Hessian's inverse, or None unless it is positive definite."""
    if not (np.diag(hessian) > 0).all():
        return None
    scale = outer(deviations(hessian), deviations(hessian))
    try:
        np.linalg.cholesky(hessian / scale)
    except np.linalg.LinAlgError:
        return None
    return symmetrised(np.linalg.inv(hessian / scale) / scale)
