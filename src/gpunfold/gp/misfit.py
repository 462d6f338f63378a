"""A fit of data that no positive spectrum describes.

With enough events every response is wrong. The evidence then follows the misfit with ever wilder
priors, and finds no mode. Here the expectation gets an error of its own, as small as a fit allows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.gp.laplace import Laplace, Posterior
from gpunfold.system.noise import variances_of
from gpunfold.system.starts import rough_estimate

MISFIT_NOTE = "No spectrum fits the data within their errors."
_RELATIVE_ERRORS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5)
# A bin this many errors off gets its residual as a further error. At most this share do.
_OUTLYING, _MOST_OUTLIERS = 3.0, 0.2
# Of the variance.
_NEGLIGIBLE = 0.03


@dataclass(frozen=True, eq=False)
class Allowance:
    """`slack[toy, reco]` is the added variance, which has the `relative_error` of each toy."""

    posterior: Posterior
    slack: Array | None
    relative_error: Array


def fit_allowing_misfit(laplace: Laplace, data: Array) -> Allowance:
    """Only the toys whose plain fit fails get any."""
    posterior, errors = _tried(laplace, data), np.zeros(len(data))
    if posterior is None:
        posterior = laplace.unfitted(data)
        for toy in range(len(data) * (len(data) > 1)):
            if (alone := _tried(laplace, data[[toy]])) is not None:
                posterior.replace_toy(toy, alone)
    failed = np.flatnonzero(~posterior.converged).tolist()
    failed = [toy for toy in failed if _misses(laplace, data[[toy]], posterior.values[[toy]])]
    if not failed:
        return Allowance(posterior, None, errors)
    slack = np.zeros(data.shape)
    for toy in failed:
        if (found := _loosened(laplace, data[[toy]])) is not None:
            alone, slack[toy], errors[toy] = found
            posterior.replace_toy(toy, alone)
    return Allowance(posterior, slack, errors)


def _misses(laplace: Laplace, data: Array, truth: Array) -> bool:
    _, noise, expected, _ = laplace.compare(data, truth)
    squares = (data - expected) ** 2 / _own_variances(laplace, expected, noise)
    return not squares.sum() < data.size + 3 * np.sqrt(2 * data.size)


def _own_variances(laplace: Laplace, expected: Array, noise: Array) -> Array:
    """A free background makes the whole noise as large as one likes."""
    system = laplace.system
    return variances_of(system.data_noise(expected) if system.follows_nuisances else noise)


def _tried(laplace: Laplace, data: Array) -> Posterior | None:
    with np.errstate(all="ignore"):
        try:
            posterior = laplace.fit(data)
        except np.linalg.LinAlgError:
            return None
        spread = posterior.covariance.diagonal(axis1=1, axis2=2)
        sound = (np.isfinite(spread * posterior.values**2) & (spread > 0)).all(axis=1)
    return posterior if sound.all() else None


def _loosened(laplace: Laplace, data: Array) -> tuple[Posterior, Array, float] | None:
    system, best = laplace.system, None
    truth, most = rough_estimate(system, data, laplace.base), math.ceil(_MOST_OUTLIERS * data.size)
    for error in _RELATIVE_ERRORS:
        _, noise, expected, _ = laplace.compare(data, truth)
        slack, squares = (error * np.maximum(data, expected)) ** 2, (data - expected) ** 2
        noise = _own_variances(laplace, expected, noise)
        if best is not None and (slack < _NEGLIGIBLE * noise).all():
            break
        pulls = np.sqrt(squares / (noise + slack))
        outlying = pulls > max(_OUTLYING, np.sort(np.append(pulls, 0))[-most - 1])
        loose = replace(laplace, slack=slack + outlying * squares, shapes=None)
        posterior = _tried(loose, data)
        if posterior is None or not posterior.converged[0]:
            if best is not None:
                break
            continue
        if best is None or not _misses(loose, data, posterior.values):
            assert loose.slack is not None
            best = posterior, loose.slack[0], float(error)
        elif error < best[2] / 5:  # a step later, the outliers may have become clear
            break
        truth = posterior.values
    return best
