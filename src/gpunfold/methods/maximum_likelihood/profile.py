"""The profile-likelihood fit: the truth and all nuisance parameters at once, by Newton's method.

Minuit needs of the order of parameters² calls for its Hessian. Here the derivatives are analytic.
The noise of the finite simulation is in the variances, which is Barlow and Beeston's "lite" method
in its Gaussian limit, with the correlations between bins.
"""

from dataclasses import dataclass, fields

import numpy as np

from gpunfold.basics.arrays import Array, add_to_diagonal, deviations, floats, outer, symmetrised
from gpunfold.methods.least_squares import least_squares_gain
from gpunfold.methods.maximum_likelihood.minuit import BOUND_NOTE, LOWEST_EXPECTATION
from gpunfold.system.fit import Fit, Parameters
from gpunfold.system.morphing import Point
from gpunfold.system.noise import add_noise, chi_squared, propagate, weigh
from gpunfold.system.system import System

_MOST_STEPS, _MOST_HALVINGS = 200, 25
# Of χ².
_TOLERANCE = 1e-9
_FAILURE = "The profile-likelihood fit did not converge."
_NO_CURVATURE = (
    "The likelihood's curvature at the fit does not give a covariance, so the errors are those of "
    "least squares. An asymmetric variation may have a second maximum."
)


@dataclass(frozen=True, eq=False)
class _Toy:
    """`covariance` is of μ and then θ, and `slopes` are ν's by those."""

    position: Array
    covariance: Array
    slopes: Array
    gain: Array
    data_noise: Array
    data_covariance: Array
    expected: Array
    converged: bool
    bounded: bool
    flat: bool


class Profile:
    """`poisson` is False for least squares with the variances of the expectation."""

    def __init__(self, system: System, poisson: bool) -> None:
        self._system, self._poisson, self._bins = system, poisson, len(system.bins)
        self._constrained = floats([0] * self._bins + list(~system.nuisances.free))

    def fit(self, data: Array, detailed: bool) -> Fit:
        toys, bins = [self._fitted(counts) for counts in data], self._bins
        found = {f.name: np.array([getattr(toy, f.name) for toy in toys]) for f in fields(_Toy)}
        position, covariance = found["position"], found["covariance"]
        return Fit(
            values=position[:, :bins],
            jacobian=found["gain"],
            data_noise=found["data_noise"],
            data_covariance=found["data_covariance"],
            parameters=Parameters(
                position[:, bins:],
                deviations(covariance)[:, bins:],
                covariance[:, :bins, bins:],
                found["expected"],
                ((found["slopes"] @ covariance) * found["slopes"]).sum(axis=-1),
            ),
            unregularised=True,
            warnings={BOUND_NOTE: found["bounded"], _NO_CURVATURE: found["flat"]},
            failures={_FAILURE: ~found["converged"]},
        )

    def _point(self, position: Array) -> Point:
        truth, theta = np.split(position[None], [self._bins], axis=1)
        return self._system.nuisances.folded(truth).at(theta)

    def _slopes(self, position: Array, point: Point) -> Array:
        return np.hstack([self._system.nuisances.response(position[self._bins :]), point.slopes[0]])

    def _with_samples(self, noise: Array, position: Array, point: Point) -> Array:
        simulation = self._system.simulation_covariance(position[None, : self._bins])
        return self._system.add_sample_noise(noise, simulation, point.factors)

    def _start(self, data: Array) -> Array:
        """Least squares, with free rates, and with the data's own variances."""
        system, bins = self._system, self._bins
        position, movable = np.zeros(len(self._constrained)), self._constrained == 0
        slopes = self._slopes(position, self._point(position))[:, movable]
        gain = least_squares_gain(slopes, system.data_noise(data[None]))[0]
        position[movable] = gain @ (data - system.background)
        position[bins:][position[bins:] == -1] += 1e-6
        return position

    def _curvature(self, position: Array, residual: Array) -> Array:
        """What the bend of ν adds to the Hessian, for the weighted `residual`."""
        truth, theta = np.split(position, [self._bins])
        return -self._system.nuisances.curvature(truth, theta, residual)

    def _fitted(self, data: Array) -> _Toy:
        position, converged = self._start(data), False
        point, own = self._point(position), self._system.data_noise(data[None])
        for step in range(_MOST_STEPS):
            floor = LOWEST_EXPECTATION if self._poisson and step > 1 else 1.0
            fitted = self._system.data_noise(point.expected, floor)
            # What has not settled in a few steps is oscillating, which averaging ends.
            own = fitted if step < 10 else (own + fitted) / 2
            noise = self._with_samples(own, position, point)
            position, point, gain = self._stepped(data, position, point, noise, newton=step > 1)
            if step > 1 and gain < _TOLERANCE and np.allclose(own, fitted, rtol=1e-3):
                converged = True
                break
        return self._with_errors(data, position, point, converged)

    def _stepped(
        self, data: Array, position: Array, point: Point, noise: Array, newton: bool
    ) -> tuple[Array, Point, float]:
        """Downhill in χ² at these variances. Its fixed point is the likelihood's maximum."""
        slopes = self._slopes(position, point)
        weighted = weigh(noise, np.column_stack([slopes, data - point.expected[0]]))[0]
        hessian = add_to_diagonal(slopes.T @ weighted[:, :-1], self._constrained)
        score = slopes.T @ weighted[:, -1] - self._constrained * position
        inverse = _inverse(hessian + self._curvature(position, weighted[:, -1])) if newton else None
        step = np.linalg.solve(hessian, score) if inverse is None else inverse @ score

        def cost(where: Array, there: Point) -> float:
            return float(
                chi_squared(noise, data - there.expected)[0] + self._constrained @ where**2
            )

        before, gain = cost(position, point), float(score @ step)
        for _ in range(_MOST_HALVINGS):
            with np.errstate(all="ignore"):
                after = self._point(position + step)
                if cost(position + step, after) <= before + 1e-6:
                    return position + step, after, gain
            step /= 2
        return position, point, gain

    def _with_errors(self, data: Array, position: Array, point: Point, converged: bool) -> _Toy:
        system, bins, expected = self._system, self._bins, point.expected[0]
        bounded = self._poisson and bool((expected < 2 * LOWEST_EXPECTATION).any())
        exact = self._poisson and not bounded
        own = system.data_noise(point.expected, LOWEST_EXPECTATION if exact else 1.0)
        slopes, samples = (
            self._slopes(position, point),
            self._with_samples(0 * own, position, point),
        )
        weighted = weigh(add_noise(own, samples), np.column_stack([slopes, data - expected]))[0]
        fisher = add_to_diagonal(slopes.T @ weighted[:, :-1], self._constrained)

        def parts(covariance: Array) -> tuple[Array, Array, Array]:
            gain, cross = (
                covariance[:bins] @ weighted[:, :-1].T,
                covariance[:bins] * self._constrained,
            )
            rest = cross @ cross.T + propagate(gain[None], samples)[0]
            return gain, symmetrised(covariance[:bins, :bins] - rest), propagate(gain[None], own)[0]

        observed = fisher
        if exact:  # the Poisson likelihood's curvature has ν² / n in place of the variance ν
            variances = own**2 / np.maximum(data, 1e-12)
            observed = slopes.T @ weigh(add_noise(variances, samples), slopes)[0]
            observed = add_to_diagonal(observed, self._constrained)
        covariance = (
            None if bounded else _inverse(observed + self._curvature(position, weighted[:, -1]))
        )
        if covariance is not None:
            gain, statistics, scatter = parts(covariance)
            if (np.diag(statistics) < np.diag(scatter) / 4).any():
                covariance = None
        flat = covariance is None and not bounded
        if covariance is None:
            covariance = floats(np.linalg.inv(fisher))
            gain, _, statistics = parts(covariance)
        return _Toy(
            position,
            covariance,
            slopes,
            gain,
            own[0],
            statistics,
            expected,
            converged,
            bounded,
            flat,
        )


def _inverse(hessian: Array) -> Array | None:
    """None unless it is positive definite."""
    if not (np.diag(hessian) > 0).all():
        return None
    scale = outer(deviations(hessian), deviations(hessian))
    try:
        np.linalg.cholesky(hessian / scale)
    except np.linalg.LinAlgError:
        return None
    return symmetrised(np.linalg.inv(hessian / scale) / scale)
