"""A fit of data that no positive spectrum describes.

With enough events every response is wrong. The evidence then follows the misfit with ever wilder
priors, and finds no mode. Here the expectation gets an error of its own, as small as a fit allows.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.gp.laplace import Laplace, Posterior
from gpunfold.system.noise import variances_of
from gpunfold.system.starts import rough_estimate

MISFIT_NOTE = "No spectrum fits the data within their errors."
# The relative errors of the expectation that are tried in turn. Each fit gives the next its
# expectation, so they go from the easiest to the tightest.
_RELATIVE_ERRORS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5)
# A bin that is this many errors off is an outlier, and gets its residual as a further error.
_OUTLYING_PULL = 3.0
# At most this share of the bins are outliers, so that the others still constrain the fit.
_MOST_OUTLIERS = 0.2
# An added variance below this share of the noise changes little, so no smaller one is tried.
_NEGLIGIBLE_SLACK = 0.03
# A fit misses the data if its χ² is this many standard deviations above the number of bins.
_MISS_SIGMAS = 3
# A fit that misses ends the search only if its error is this many times below the last good one.
# That allows one more step, in which the outliers may become clear.
_GIVE_UP_RATIO = 5


@dataclass(frozen=True, eq=False)
class Allowance:
    """A posterior, and the errors that the expectation was allowed in order to find it.

    `slack[toy, reco]` is the added variance, or None if no toy needed any. `relative_error[toy]`
    is the error of the expectation that it stands for, or zero.
    """

    posterior: Posterior
    slack: Array | None
    relative_error: Array


class _LooseFit(NamedTuple):
    """The fit of one toy with the added variances `slack[reco]`."""

    posterior: Posterior
    slack: Array
    relative_error: float


def fit_allowing_misfit(laplace: Laplace, data: Array) -> Allowance:
    """Fit all toys, and refit with added variance those that neither converge nor fit the data."""
    posterior, errors = _plain_fit(laplace, data), np.zeros(len(data))
    unconverged = np.flatnonzero(~posterior.converged).tolist()
    failed = [toy for toy in unconverged if _misses(laplace, data[[toy]], posterior.values[[toy]])]
    if not failed:
        return Allowance(posterior, None, errors)
    slack = np.zeros(data.shape)
    for toy in failed:
        if (loose := _tightest_loose_fit(laplace, data[[toy]])) is not None:
            slack[toy], errors[toy] = loose.slack, loose.relative_error
            posterior.replace_toy(toy, loose.posterior)
    return Allowance(posterior, slack, errors)


def _plain_fit(laplace: Laplace, data: Array) -> Posterior:
    """Fit the toys together or, if that breaks down, singly. The rest keep a rough estimate."""
    posterior = _try_fit(laplace, data)
    if posterior is not None:
        return posterior
    posterior = laplace.unfitted(data)
    if len(data) > 1:
        for toy in range(len(data)):
            if (alone := _try_fit(laplace, data[[toy]])) is not None:
                posterior.replace_toy(toy, alone)
    return posterior


def _try_fit(laplace: Laplace, data: Array) -> Posterior | None:
    """Return the fit, or None if it breaks down numerically for any toy."""
    with np.errstate(all="ignore"):
        try:
            posterior = laplace.fit(data)
        except np.linalg.LinAlgError:
            return None
        variances = posterior.covariance.diagonal(axis1=1, axis2=2)
        sound = (np.isfinite(variances * posterior.values**2) & (variances > 0)).all(axis=1)
    return posterior if sound.all() else None


def _misses(laplace: Laplace, data: Array, truth: Array) -> bool:
    """Return whether the χ² of `truth` for one toy's data is too large, or NaN."""
    comparison = laplace.compare(data, truth)
    squares = (data - comparison.expected) ** 2 / variances_of(comparison.noise_at_fixed_nuisances)
    return not squares.sum() < data.size + _MISS_SIGMAS * np.sqrt(2 * data.size)


def _tightest_loose_fit(laplace: Laplace, data: Array) -> _LooseFit | None:
    """Return one toy's fit with the smallest relative error that lets it describe the data.

    The `_RELATIVE_ERRORS` are tried from the largest down, and outlying bins get their residual as
    a further error. The search stops once the added variance is negligible, or a fit after a good
    one fails. The first fit that converges counts even if it misses. None means that none did.
    """
    best: _LooseFit | None = None
    truth = rough_estimate(laplace.system, data, laplace.base)
    for error in _RELATIVE_ERRORS:
        comparison = laplace.compare(data, truth)
        expected, variances = comparison.expected, variances_of(comparison.noise_at_fixed_nuisances)
        slack = (error * np.maximum(data, expected)) ** 2
        if best is not None and (slack < _NEGLIGIBLE_SLACK * variances).all():
            break
        slack = slack + _outlier_slack(data - expected, variances + slack)
        loose = replace(laplace, slack=slack, shapes=None)
        posterior = _try_fit(loose, data)
        if posterior is None or not posterior.converged[0]:
            if best is not None:
                break
            continue
        if best is None or not _misses(loose, data, posterior.values):
            best = _LooseFit(posterior, slack[0], float(error))
        elif error < best.relative_error / _GIVE_UP_RATIO:
            break
        truth = posterior.values
    return best


def _outlier_slack(residual: Array, variances: Array) -> Array:
    """Return one toy's squared residual in its outlying bins, and zero in the others."""
    squares = residual**2
    pulls = np.sqrt(squares / variances)
    most = math.ceil(_MOST_OUTLIERS * residual.size)
    # The appended zero is the bar if every bin may be an outlier.
    largest_ordinary_pull = np.sort(np.append(pulls, 0))[-most - 1]
    outlying = pulls > max(_OUTLYING_PULL, largest_ordinary_pull)
    return floats(outlying * squares)
