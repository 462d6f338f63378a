"""A Gaussian likelihood in the eigenbasis of one prior, which serves all amplitudes at once.

The prior covariance of f is A K, for an amplitude A and K = Φ Φᵀ. Φ is called its *factor*.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpunfold.basics.arrays import (
    Array,
    Indices,
    add_to_diagonal,
    floats,
    matvec,
    sandwich,
    solve,
    symmetrised,
)
from gpunfold.gp.priors import AMPLITUDES

Rows = slice | Indices
# Beyond this information, the subtraction that reco space needs loses too many digits.
_MOST_INFORMATION = 1e10


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The posterior of a part Z c of f that was integrated out, where c is standard normal.

    Z is the `factor`. Given the rest r = f − Z c, the mean of c is `fitted` − `following` r, and
    its covariance times Zᵀ is `gain`.
    """

    factor: Array
    gain: Array
    following: Array
    fitted: Array

    def mean(self, rest: Array) -> Array:
        """Return the posterior mean of f, given that of the rest."""
        return rest + matvec(self.factor, self.fitted - matvec(self.following, rest))

    def covariance(self, rest: Array) -> Array:
        """Return the posterior covariance of f, given that of the rest."""
        half = rest - self.factor @ (self.following @ rest)
        return symmetrised(half + (self.gain.mT - half @ self.following.mT) @ self.factor.mT)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A Gaussian likelihood of f for each toy: exp(gᵀf − fᵀHf/2).

    H is the `information[toy, bin, bin]`, and g the `linear[toy, bin]` term. With few reco bins it
    is also kept as exp(−|y − J f|²/2), for J the `slopes[toy, reco, bin]` and y the `target`.
    """

    information: Array
    linear: Array
    slopes: Array | None = None
    target: Array | None = None

    def __getitem__(self, toys: Rows) -> Likelihood:
        in_reco = (None if part is None else part[toys] for part in (self.slopes, self.target))
        return Likelihood(self.information[toys], self.linear[toys], *in_reco)

    def along(self, columns: Array) -> Array:
        """Return the information bᵀHb on the height of each column b, as [toy, column]."""
        if self.slopes is not None:
            return floats(((self.slopes @ columns) ** 2).sum(axis=1))
        return floats(((self.information @ columns) * columns).sum(axis=1))

    def without(self, fixed: Array) -> tuple[Likelihood, Absorbed]:
        """Integrate out a part of f whose prior covariance is Z Zᵀ, for Z the factor `fixed`.

        Returns the likelihood of the rest of f, and the record that adds the part back.
        """
        coupling = fixed.mT @ self.information
        precision = add_to_diagonal(coupling @ fixed, 1.0)
        gain = solve(precision, np.broadcast_to(fixed.mT, coupling.shape))
        absorbed = Absorbed(fixed, gain, gain @ self.information, matvec(gain, self.linear))
        too_precise = np.abs(self.information).max() > _MOST_INFORMATION
        if self.slopes is None or self.target is None or too_precise:
            information = symmetrised(self.information - coupling.mT @ absorbed.following)
            linear = self.linear - matvec(coupling.mT, absorbed.fitted)
            return Likelihood(information, linear), absorbed
        # In reco space, the part is further noise.
        folded = self.slopes @ fixed
        whitener = np.linalg.inv(np.linalg.cholesky(add_to_diagonal(folded @ folded.mT, 1.0)))
        slopes, target = whitener @ self.slopes, matvec(whitener, self.target)
        # Both forms must have the same rounding, since their difference is taken.
        return Likelihood(slopes.mT @ slopes, matvec(slopes.mT, target), slopes, target), absorbed


@dataclass(frozen=True, eq=False)
class Modes:
    """The posterior of f under one prior, in directions that the data measure independently.

    Each mode has an eigenvalue λ and a projection c of the data, both [toy, mode]. At the amplitude
    A, `shrink[toy, amplitude, mode]` is s = A / (1 + Aλ), and the posterior mean is B (s · c), for
    the `basis` B. The smaller of two eigenproblems is solved:

    - That of the prior's factor, ΦᵀHΦ. `prior` is None, `frame` is Φ, and the posterior covariance
      is B diag(s) Bᵀ.
    - That of reco space, J K Jᵀ. `prior` is K, `frame` is K Jᵀ, and the posterior covariance is
      A (K − B diag(s) Bᵀ).
    """

    frame: Array
    vectors: Array
    eigenvalues: Array
    projections: Array
    shrink: Array
    prior: Array | None

    @classmethod
    def of(cls, likelihood: Likelihood, factor: Array) -> Modes:
        """Diagonalise the likelihood for the prior whose factor is Φ[bin, rank]."""
        slopes, target = likelihood.slopes, likelihood.target
        if slopes is None or target is None or factor.shape[1] <= slopes.shape[1]:
            values, vectors = np.linalg.eigh(sandwich(factor.T, likelihood.information))
            frame, unrotated, prior = factor[None], matvec(factor.T, likelihood.linear), None
        else:
            prior = factor @ factor.T
            frame, unrotated = prior @ slopes.mT, target
            values, vectors = np.linalg.eigh(slopes @ frame)
        values = np.maximum(values, 0)
        shrink = 1 / (1 / AMPLITUDES[:, None] + values[:, None, :])
        return cls(frame, vectors, values, matvec(vectors.mT, unrotated), shrink, prior)

    def __getitem__(self, toys: Rows) -> Modes:
        frame = self.frame if self.prior is None else self.frame[toys]
        parts = (self.vectors, self.eigenvalues, self.projections, self.shrink)
        return Modes(frame, *(part[toys] for part in parts), self.prior)  # type: ignore[call-arg]

    @cached_property
    def basis(self) -> Array:
        """The modes as vectors of f, [toy, bin, mode]."""
        return self.frame @ self.vectors

    @property
    def strengths(self) -> Array | float:
        """The factor on each squared projection in the evidence: λ in reco space, or else 1."""
        return 1.0 if self.prior is None else self.eigenvalues

    def log_evidence(self) -> Array:
        """Return the log evidence [toy, amplitude], up to a term that all priors share.

        It is ½ Σ [A c² / (1 + Aλ) − ln(1 + Aλ)] over the modes, with c² times its `strengths`.
        """
        log_determinant = -np.log(self.shrink / AMPLITUDES[:, None]).sum(axis=-1)
        fitted = matvec(self.shrink, self.strengths * self.projections**2)
        return floats((fitted - log_determinant) / 2)

    def covariance(self, weights: Array) -> Array:
        """Return the sum of the posterior covariances, with `weights[toy, amplitude]`."""
        basis = self.basis
        if self.prior is None:
            return (basis * (weights[:, None, :] @ self.shrink)) @ basis.mT
        scaled = weights * AMPLITUDES
        total = (basis * -(scaled[:, None, :] @ self.shrink)) @ basis.mT
        total += scaled.sum(axis=1)[:, None, None] * self.prior
        return floats(total)

    def projector(self, likelihood: Likelihood) -> Array:
        """Return the map [toy, mode, bin] from any f to the projections of its expected data."""
        if self.prior is None:
            return self.basis.mT @ likelihood.information
        assert likelihood.slopes is not None
        return self.vectors.mT @ likelihood.slopes
