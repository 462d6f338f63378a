"""The χ² of a folded prediction, with the systematics' parameters fitted to the data."""

from collections.abc import Callable

import numpy as np

from gpunfold.basics.arrays import Array, correlation, deviations, floats, ratio, sandwich
from gpunfold.inference.chi_squared import ChiSquared, p_value
from gpunfold.system.nuisances.morphing import Morphing
from gpunfold.system.nuisances.remainder import IN_TESTS, Remainder

# Combinations of free directions with a smaller relative singular value count as zero.
_RANK_TOLERANCE = 1e-9
# The floor on the eigenvalues of a correlation matrix, which rounding can make zero or negative.
_LEAST_EIGENVALUE = 1e-14
# The most Gauss–Newton steps. They end sooner once no parameter moves by more than the tolerance.
_MOST_STEPS = 12
_PULL_TOLERANCE = 0.01
# The expansion stays within this many σ, where templates mean something. It goes on linearly.
_LARGEST_PULL = 3.5


def profiled(
    excess: Array,
    morphing: Morphing,
    covariance_at: Callable[[Array], Array],
    free: Array,
    merging: Array,
) -> tuple[ChiSquared, Array]:
    """Test whether the data's `excess` over the backgrounds is the signal of a folded `morphing`.

    `covariance_at` gives the covariance for a signal, without the systematics. The signal may also
    change by any amount along the columns of `free`. `merging` sums reco bins into the tested ones.
    Return the test, and the fitted amounts of those columns.
    """
    theta, variances = np.zeros(len(morphing)), np.ones(len(morphing))
    remainder, bends = Remainder(morphing, IN_TESTS), np.add(*morphing.common_changes())[0]
    for _ in range(_MOST_STEPS):
        point = morphing.at(theta[None])
        expected, slopes = point.expected[0], point.slopes[0]
        # What θ² adds within the error of θ, which a tangent lacks.
        columns = np.hstack([slopes, bends * variances])
        covariance = (
            covariance_at(expected) + columns @ columns.T + remainder.unknown(theta[None])[0]
        )
        covariance = sandwich(merging, covariance)
        if (deviations(covariance) == 0).any():  # nothing at all is expected
            return ChiSquared(np.inf, len(covariance), 0.0), np.zeros(free.shape[1])
        whitener, amounts_of, ndf = _whitener(covariance, merging @ free)
        left = merging @ (excess - expected + slopes @ theta)
        residual = whitener @ left
        white_slopes = whitener @ merging @ slopes
        fitted = np.clip(residual @ white_slopes, -_LARGEST_PULL, _LARGEST_PULL)
        settled = np.abs(fitted - theta).max(initial=0) < _PULL_TOLERANCE
        theta, before, variances = fitted, variances, 1 - (white_slopes**2).sum(axis=0)
        if settled and np.abs(variances - before).max(initial=0) < _PULL_TOLERANCE:
            break
    chi2 = float(residual @ residual)
    return ChiSquared(chi2, ndf, p_value(chi2, ndf)), amounts_of @ left


def _whitener(covariance: Array, free: Array) -> tuple[Array, Array, int]:
    """Return W, A and the degrees of freedom, for a fit of the `free` columns to a residual r.

    |W r|² is the χ² after that fit, and A r are the columns' amounts.
    """
    eigenvalues, vectors = np.linalg.eigh(correlation(covariance))
    widths = np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))
    whitener = vectors.T / deviations(covariance) / widths[:, None]
    directions = whitener @ free
    norms = np.linalg.norm(directions, axis=0)
    unit = ratio(directions, norms)
    amounts, _, rank, _ = np.linalg.lstsq(unit, whitener, rcond=_RANK_TOLERANCE)
    ndf = len(covariance) - int(rank)
    return floats(whitener - unit @ amounts), ratio(amounts, norms[:, None]), ndf
