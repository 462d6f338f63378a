"""χ² tests with full correlations."""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, correlation, deviations, ratio

# An eigenvalue of the correlation matrix below this share of the largest is only rounding.
_NULL_EIGENVALUE = 1e-10
# A fit's degrees of freedom can be fractional. Up to this many round to none.
_NEGLIGIBLE_NDF = 0.5


@dataclass(frozen=True)
class ChiSquared:
    """The outcome of a χ² test, with `ndf` degrees of freedom.

    `outside_support` is how far the residual strays, in errors of single bins, along directions
    that have no uncertainty. It is not part of χ²; if it is large, the model is incompatible
    whatever the p-value says.
    """

    chi2: float
    ndf: float
    p_value: float
    outside_support: float = 0.0


def p_value(chi2: float, ndf: float) -> float:
    """Return the probability of a χ² at least this large.

    Without degrees of freedom, a χ² above 1 is a misfit, and is judged as if there were one.
    """
    from scipy.special import chdtrc

    if ndf > _NEGLIGIBLE_NDF:
        return float(chdtrc(ndf, max(chi2, 0)))
    return 1.0 if chi2 < 1 else float(chdtrc(1, chi2))


def chi_squared_test(residual: Array, covariance: Array) -> ChiSquared:
    """Test a residual against a covariance, which may be singular.

    χ² is taken on the covariance's *support*, the directions that have any uncertainty. Their
    number, the rank, is the number of degrees of freedom.

    >>> test = chi_squared_test(np.ones(2), np.array([[1, -0.9], [-0.9, 1]]))
    >>> round(test.chi2), test.ndf
    (20, 2)
    """
    eigenvalues, vectors = np.linalg.eigh(correlation(covariance))
    projections = vectors.T @ ratio(residual, deviations(covariance))
    support = eigenvalues > _NULL_EIGENVALUE * eigenvalues[-1]
    chi2 = float((projections[support] ** 2 / eigenvalues[support]).sum())
    ndf = int(support.sum())
    return ChiSquared(chi2, ndf, p_value(chi2, ndf), float(np.linalg.norm(projections[~support])))
