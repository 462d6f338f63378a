"""The Gaussian processes that the evidence chooses among, as a lattice of candidates."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpunfold.arrays import Array, floats, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.kernels.registry import KERNELS
from gpunfold.methods.log_gp.features import shape_features

# In units of the axis's span.
LENGTHS = np.geomspace(0.03, 3.0, 8)
# Every kernel is scaled so that its amplitude is the mean square of f about its average.
AMPLITUDES = np.exp(np.arange(-15.0, 10.5, 1.0))
# The hyperpriors' scales. They were chosen on the family of spectra in benchmarks/.
_SHORT_LENGTH = 0.1
_TYPICAL_DEVIATION = 0.5
_CACHE_BYTES = 300e6


class Family(NamedTuple):
    """A kernel, the features of the reference that it multiplies, and its indices in `LENGTHS`."""

    kernel: str
    features: str
    steps: tuple[int, ...]


FLEXIBLE = Family("matern52", "", tuple(range(len(LENGTHS))))
FAMILIES = (
    FLEXIBLE,
    Family("squared_exponential", "", (1, 2, 3, 4)),
    Family("matern52", "shift", (2, 4, 6)),
    Family("matern52", "width", (2, 4, 6)),
)


class Candidate(NamedTuple):
    """A family, whether each axis is logarithmic, and an index in `LENGTHS` for each axis."""

    family: Family
    logarithmic: tuple[bool, ...]
    steps: tuple[int, ...]

    @property
    def label(self) -> str:
        axes = ", ".join("ln x" if log else "x" for log in self.logarithmic)
        features = f" × {self.family.features}" if self.family.features else ""
        return f"{self.family.kernel}{features} in {axes}"


def amplitude_log_prior() -> Array:
    """Flat in the amplitude up to a typical deviation, with a Cauchy tail in its square root.

    A prior with more weight at zero lets the intervals collapse when data and reference agree
    by chance.
    """
    scaled = AMPLITUDES / _TYPICAL_DEVIATION**2
    return floats(np.log(scaled) - 1.5 * np.log1p(scaled))


class Priors:
    """Candidates for the covariance of f = ln(μ / reference) on one binning."""

    def __init__(self, bins: Binning, reference: Array | None, kernel: str | None = None) -> None:
        self.bins = bins
        self._features = {} if reference is None else shape_features(bins, reference)
        self._families = [f for f in FAMILIES if not f.features or f.features in self._features]
        if kernel is not None:
            matern = [family for family in self._families if family.kernel == FLEXIBLE.kernel]
            self._families = [family._replace(kernel=kernel) for family in matern]
        self._coordinates = list(
            itertools.product(*[_coordinate_choices(bins, axis) for axis in range(bins.n_axes)])
        )
        self._factors: dict[Candidate, Array] = {}
        self._cached_bytes = 0

    def _isotropic(self, family: Family, step: int) -> Candidate:
        """With one length for all axes, and logarithmic axes where there can be."""
        return Candidate(family, self._coordinates[-1], (step,) * self.bins.n_axes)

    def pilots(self) -> list[Candidate]:
        """Two flexible candidates, enough to find where to linearise."""
        return [self._isotropic(self._families[0], step) for step in (2, 5)]

    def seeds(self) -> list[Candidate]:
        """Where the search starts: everywhere on one axis, and sparsely on several."""
        return [
            Candidate(family, coordinates, (step,) * self.bins.n_axes)
            for family in self._families
            for coordinates in self._coordinates_of(family)
            for step in (family.steps if self.bins.n_axes == 1 else family.steps[1::3])
        ]

    def _coordinates_of(self, family: Family) -> list[tuple[bool, ...]]:
        return self._coordinates[-1:] if family.features else self._coordinates

    def neighbours(self, candidate: Candidate) -> Iterator[Candidate]:
        allowed = candidate.family.steps
        for axis, change in itertools.product(range(self.bins.n_axes), (-1, 1)):
            steps = list(candidate.steps)
            if 0 <= (place := allowed.index(steps[axis]) + change) < len(allowed):
                steps[axis] = allowed[place]
                yield candidate._replace(steps=tuple(steps))

    def log_prior(self, candidate: Candidate) -> float:
        """Flat in ln l, and fading for short lengths, which data can seldom rule out."""
        family = candidate.family
        spacing = family.steps[1] - family.steps[0]
        lengths = sum(math.log(spacing) - _SHORT_LENGTH / LENGTHS[s] for s in candidate.steps)
        return float(lengths - math.log(len(self._coordinates_of(family))))

    def length_scales(self, candidate: Candidate) -> Array:
        """In the axes' units. On a logarithmic axis, as seen at its geometric middle."""
        inside = self.bins.inside
        centres = inside.positions(candidate.logarithmic)
        lengths = LENGTHS[list(candidate.steps)] * np.ptp(centres, axis=0)
        for axis in np.flatnonzero(candidate.logarithmic):
            lengths[axis] *= np.exp((centres[:, axis].min() + centres[:, axis].max()) / 2)
        return floats(np.where(lengths > 0, lengths, (inside.high - inside.low).max(axis=0)))

    def factor(self, candidate: Candidate) -> Array:
        """Φ[bin, rank], with Φ Φᵀ the candidate's covariance at unit amplitude."""
        if candidate in self._factors:
            return self._factors[candidate]
        factor = _low_rank_factor(self.covariance(candidate))
        if self._cached_bytes < _CACHE_BYTES:
            self._factors[candidate] = factor
            self._cached_bytes += factor.nbytes
        return factor

    def covariance(self, candidate: Candidate) -> Array:
        """Without the average of f, which the free normalisation carries, and of unit variance."""
        points = self.bins.unit_positions(candidate.logarithmic)
        kernel = KERNELS[candidate.family.kernel](points, LENGTHS[list(candidate.steps)])
        if candidate.family.features:
            features = self._features[candidate.family.features]
            kernel = kernel * (1 + features @ features.T)
        centred = kernel - kernel.mean(axis=0) - kernel.mean(axis=1)[:, None] + kernel.mean()
        return ratio(centred, float(np.diag(centred).mean()))


def _low_rank_factor(covariance: Array) -> Array:
    """Pivoted Cholesky, which stops where the rest is below the precision of any data."""
    from scipy.linalg.lapack import dpstrf

    triangle, pivots, rank, _ = dpstrf(covariance, lower=1, tol=1e-11)
    factor = np.zeros((len(covariance), max(rank, 1)))
    factor[pivots - 1, :rank] = np.tril(triangle[:, :rank])
    return factor


def _coordinate_choices(bins: Binning, axis: int) -> tuple[bool, ...]:
    """Whether ln x is tried beside x: on a positive axis, if it is a different coordinate."""
    edges = bins.edges[axis]
    widths = np.diff(edges)
    sides = np.concatenate([bins.low[:, axis], bins.high[:, axis]])
    if len(widths) < 3 or sides[np.isfinite(sides)].min() < 0:
        return (False,)
    differs = edges[-1] > 1.5 * edges[0] if edges[0] > 0 else widths[-1] > 2 * widths.min()
    return (False, True) if differs else (False,)
