"""χ² tests with full correlations."""

from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, correlation, deviations, ratio

# Below this eigenvalue of the correlation matrix, relative to the largest, lies rounding.
_NULL = 1e-10


@dataclass(frozen=True)
class ChiSquared:
    """`outside_support` is how far the residual strays, in errors of single bins, along
    directions that have no uncertainty. It is not part of χ²; if it is large, the model is
    incompatible whatever the p-value says.
    """

    chi2: float
    ndf: float
    p_value: float
    outside_support: float = 0.0


def p_value(chi2: float, ndf: float) -> float:
    """Without degrees of freedom, a χ² above 1 counts as if there were one: it is a misfit."""
    from scipy.special import chdtrc

    if ndf > 0.5:
        return float(chdtrc(ndf, max(chi2, 0)))
    return 1.0 if chi2 < 1 else float(chdtrc(1, chi2))


def chi_squared_test(residual: Array, covariance: Array) -> ChiSquared:
    """On the support of the covariance, whose rank is the number of degrees of freedom.

    >>> test = chi_squared_test(np.ones(2), np.array([[1, -0.9], [-0.9, 1]]))
    >>> round(test.chi2), test.ndf
    (20, 2)
    """
    eigenvalues, vectors = np.linalg.eigh(correlation(covariance))
    projections = vectors.T @ ratio(residual, deviations(covariance))
    support = eigenvalues > _NULL * eigenvalues[-1]
    chi2, ndf = float((projections[support] ** 2 / eigenvalues[support]).sum()), int(support.sum())
    return ChiSquared(chi2, ndf, p_value(chi2, ndf), float(np.linalg.norm(projections[~support])))
