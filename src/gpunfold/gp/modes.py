"""A Gaussian likelihood in the eigenbasis of one prior, which serves all amplitudes at once."""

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
    """The part Z c of f. Given the rest g, c has the mean `fitted` − `following` g.

    `gain` is its covariance times Zᵀ.
    """

    factor: Array
    gain: Array
    following: Array
    fitted: Array

    def mean(self, rest: Array) -> Array:
        """Of f, from that of the rest."""
        return rest + matvec(self.factor, self.fitted - matvec(self.following, rest))

    def covariance(self, rest: Array) -> Array:
        """Likewise."""
        half = rest - self.factor @ (self.following @ rest)
        return symmetrised(half + (self.gain.mT - half @ self.following.mT) @ self.factor.mT)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """exp(gᵀf − fᵀHf/2), with the `information` H and the `linear` term g, for each toy.

    With few reco bins it is also kept as exp(−|y − J f|²/2), for J the `slopes` and y the `target`.
    """

    information: Array
    linear: Array
    slopes: Array | None = None
    target: Array | None = None

    def __getitem__(self, toys: Rows) -> Likelihood:
        in_reco = (None if part is None else part[toys] for part in (self.slopes, self.target))
        return Likelihood(self.information[toys], self.linear[toys], *in_reco)

    def along(self, columns: Array) -> Array:
        """bᵀHb for each column b, as [toy, column]."""
        if self.slopes is not None:
            return floats(((self.slopes @ columns) ** 2).sum(axis=1))
        return floats(((self.information @ columns) * columns).sum(axis=1))

    def without(self, fixed: Array) -> tuple[Likelihood, Absorbed]:
        """Without a part of f of covariance Z Zᵀ."""
        seen = fixed.mT @ self.information
        inner = add_to_diagonal(seen @ fixed, 1.0)
        gain = solve(inner, np.broadcast_to(fixed.mT, seen.shape))
        absorbed = Absorbed(fixed, gain, gain @ self.information, matvec(gain, self.linear))
        too_precise = np.abs(self.information).max() > _MOST_INFORMATION
        if self.slopes is None or self.target is None or too_precise:
            information = symmetrised(self.information - seen.mT @ absorbed.following)
            return Likelihood(information, self.linear - matvec(seen.mT, absorbed.fitted)), absorbed
        moved = self.slopes @ fixed
        whitener = np.linalg.inv(np.linalg.cholesky(add_to_diagonal(moved @ moved.mT, 1.0)))
        slopes, target = whitener @ self.slopes, matvec(whitener, self.target)
        # Both forms must have the same rounding, since their difference is taken.
        return Likelihood(slopes.mT @ slopes, matvec(slopes.mT, target), slopes, target), absorbed


@dataclass(frozen=True, eq=False)
class Modes:
    """At the amplitude a, the posterior mean is `basis` (`shrink[a]` · `projections`).

    Given the `prior` K, the modes are those of reco space, J K Jᵀ, and the covariance is
    A (K − basis diag(shrink) basisᵀ). Otherwise they are those of the prior's factor, ΦᵀHΦ, and
    it is basis diag(shrink) basisᵀ. The basis is `frame` times `vectors`.
    """

    frame: Array
    vectors: Array
    eigenvalues: Array
    projections: Array
    shrink: Array
    prior: Array | None

    @classmethod
    def of(cls, likelihood: Likelihood, factor: Array) -> Modes:
        slopes, target = likelihood.slopes, likelihood.target
        if slopes is None or target is None or factor.shape[1] <= slopes.shape[1]:
            values, vectors = np.linalg.eigh(sandwich(factor.T, likelihood.information))
            frame, seen, prior = factor[None], matvec(factor.T, likelihood.linear), None
        else:
            prior = factor @ factor.T
            frame, seen = prior @ slopes.mT, target
            values, vectors = np.linalg.eigh(slopes @ frame)
        values = np.maximum(values, 0)
        shrink = 1 / (1 / AMPLITUDES[:, None] + values[:, None, :])
        return cls(frame, vectors, values, matvec(vectors.mT, seen), shrink, prior)

    def __getitem__(self, toys: Rows) -> Modes:
        frame = self.frame if self.prior is None else self.frame[toys]
        parts = (self.vectors, self.eigenvalues, self.projections, self.shrink)
        return Modes(frame, *(part[toys] for part in parts), self.prior)  # type: ignore[call-arg]

    @cached_property
    def basis(self) -> Array:
        return self.frame @ self.vectors

    @property
    def strengths(self) -> Array | float:
        """What turns the square of a projection into the data's information."""
        return 1.0 if self.prior is None else self.eigenvalues

    def log_evidence(self) -> Array:
        """ln Z(A) = ½ Σ [A c² / (1 + Aλ) − ln(1 + Aλ)], as [toy, amplitude]."""
        log_determinant = -np.log(self.shrink / AMPLITUDES[:, None]).sum(axis=-1)
        fitted = matvec(self.shrink, self.strengths * self.projections**2)
        return floats((fitted - log_determinant) / 2)

    def covariance(self, weights: Array) -> Array:
        """Summed over the amplitudes with `weights[toy, amplitude]`."""
        basis = self.basis
        if self.prior is None:
            return (basis * (weights[:, None, :] @ self.shrink)) @ basis.mT
        scaled = weights * AMPLITUDES
        total = (basis * -(scaled[:, None, :] @ self.shrink)) @ basis.mT
        total += scaled.sum(axis=1)[:, None, None] * self.prior
        return floats(total)

    def projector(self, likelihood: Likelihood) -> Array:
        """[toy, mode, bin]: from any f to the projections that its data would have."""
        if self.prior is None:
            return self.basis.mT @ likelihood.information
        assert likelihood.slopes is not None
        return self.vectors.mT @ likelihood.slopes
