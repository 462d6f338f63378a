"""Likelihoods of the expectation ν, and their minimisation over μ by MIGRAD and HESSE."""

from collections.abc import Callable

import numpy as np

from gpunfold.basics.arrays import Array, floats, sandwich
from gpunfold.basics.findings import finding
from gpunfold.system.system import System

# A cost takes ν, and returns −2 ln L and its gradient.
Cost = Callable[[Array], tuple[float, Array]]
# The bound, in events, on a reco bin's expectation in a Poisson fit. It stands in for zero, where
# the likelihood's logarithm has no derivative.
LOWEST_EXPECTATION = 1e-3
# Minuit's `tol`, far below its default of 0.1, so that MIGRAD stops a negligible share of an error
# from the minimum.
_MIGRAD_TOLERANCE = 1e-5
BOUND_NOTE = finding(
    "approximate_errors",
    "The maximum lies on the bound at which a reco bin expects no events, so the covariance is "
    "approximate: it is that of least squares.",
)


def gaussian_cost(data: Array, noise: Array) -> Cost:
    """Return the χ² of the paper's eq. (3), for one toy's variances or covariance."""
    precision = np.diag(1 / noise) if noise.ndim == 1 else floats(np.linalg.inv(noise))

    def cost(expected: Array) -> tuple[float, Array]:
        weighted = precision @ (expected - data)
        return float((expected - data) @ weighted), 2 * weighted

    return cost


def poisson_cost(data: Array) -> Cost:
    """Return the Poisson deviance. Below `LOWEST_EXPECTATION` it goes on as a steep parabola."""

    def cost(expected: Array) -> tuple[float, Array]:
        safe = np.maximum(expected, LOWEST_EXPECTATION)
        below, slope = expected - safe, 1 - data / safe
        excess = np.where(data > 0, (safe - data) / np.where(data > 0, data, 1), 0)
        deviance = safe - data - data * np.log1p(excess)
        stiffness = (data + LOWEST_EXPECTATION) / LOWEST_EXPECTATION**2
        value = (deviance + slope * below + stiffness * below**2 / 2).sum()
        return float(2 * value), 2 * (slope + stiffness * below)

    return cost


def minimise(cost: Cost, system: System, start: Array, axes: Array) -> tuple[Array, Array, bool]:
    """Return the estimate that minimises the cost, its covariance, and whether both are valid.

    Minuit moves in μ = start + axes · z. With `axes` a root of the expected covariance the
    parameters are uncorrelated, whereas bins are far too correlated for HESSE.
    """
    from iminuit import Minuit

    origin, slopes = system.fold(start), system.response @ axes
    minuit = Minuit(
        lambda z: cost(origin + slopes @ z)[0],
        np.zeros(len(start)),
        grad=lambda z: slopes.T @ cost(origin + slopes @ z)[1],
    )
    minuit.errordef = Minuit.LEAST_SQUARES
    minuit.errors = 1.0
    minuit.tol = _MIGRAD_TOLERANCE
    minuit.migrad()
    minuit.hesse()
    values = start + axes @ floats(minuit.values)
    if minuit.covariance is None:
        return values, axes @ axes.T, False
    return values, sandwich(axes, floats(minuit.covariance)), minuit.valid and minuit.accurate
