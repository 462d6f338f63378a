"""The Gaussian processes that the evidence chooses among, as a lattice of candidates."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import LARGE, Array, correlation, deviations, floats, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.kernels.registry import KERNELS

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
# With local shapes, the rest may be a mere trend; and the reference's own structures may grow,
# move and widen all at once.
_TREND = Family("squared_exponential", "", (6, 7))
_RESHAPED = Family("matern52", "shift and width", (4, 6))
# The smooth priors that are tried with a local shape, and the prior odds of each against none.
_CARRIERS = {(_TREND, 7): 0.55, (FLEXIBLE, 3): 0.08, (_RESHAPED, 6): 0.08}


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


def amplitude_log_prior(family: Family = FLEXIBLE) -> Array:
    """Flat in the amplitude up to a typical deviation, with a Cauchy tail in its square root.

    A prior with more weight at zero lets the intervals collapse when data and reference agree
    by chance. A trend has no such tail: it would turn into a polynomial with far too small errors.
    """
    scaled = AMPLITUDES / _TYPICAL_DEVIATION**2
    return floats(np.log(scaled) - 1.5 * np.log1p(scaled) - (family == _TREND) * AMPLITUDES / 2)


class Priors:
    """Candidates for the covariance of f = ln(μ / reference) on one binning."""

    def __init__(
        self, bins: Binning, reference: Array | None, kernel: str | None = None, local: bool = False
    ) -> None:
        self.bins = bins
        self._features = {} if reference is None else shape_features(bins, reference, local)
        if local and len(self._features) == 2:
            self._features[_RESHAPED.features] = np.hstack(list(self._features.values()))
        self._families = [
            f
            for f in (*FAMILIES, *[_TREND, _RESHAPED] * local)
            if not f.features or f.features in self._features
        ]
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

    def carriers(self) -> dict[Candidate, float]:
        """The smooth candidates that are tried with a local shape, and their log priors then."""
        chosen = {key: odds for key, odds in _CARRIERS.items() if key[0] in self._families}
        if len(chosen) < 2:  # the user has chosen a kernel
            chosen = {(self._families[0], step): odds for (_, step), odds in _CARRIERS.items()}
        smooth = sum(
            sum(self._length_weight(family, step) for step in family.steps) ** self.bins.n_axes
            for family in self._families
        )
        carriers = {self._isotropic(*key): math.log(odds * smooth) for key, odds in chosen.items()}
        # A trend in x is none in ln x, so the smoothest is tried in both.
        first = next(iter(carriers))
        both = {first, first._replace(logarithmic=self._coordinates[0])}
        return carriers | dict.fromkeys(sorted(both), carriers[first] - math.log(len(both)))

    @staticmethod
    def _length_weight(family: Family, step: int) -> float:
        return (family.steps[1] - family.steps[0]) * math.exp(-_SHORT_LENGTH / LENGTHS[step])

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
        lengths = sum(math.log(self._length_weight(family, step)) for step in candidate.steps)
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

    def flexible_covariance(self, step: int) -> Array:
        return self.covariance(self._isotropic(FLEXIBLE, step))

    def covariance(self, candidate: Candidate) -> Array:
        """Without the average of f, which the free normalisation carries, and of unit variance."""
        points = self.bins.unit_positions(candidate.logarithmic)
        kernel = KERNELS[candidate.family.kernel](points, LENGTHS[list(candidate.steps)])
        if candidate.family.features:
            features = self._features[candidate.family.features]
            kernel *= 1 + features @ features.T
        means = kernel.mean(axis=0)
        kernel -= means
        kernel -= (means - means.mean())[:, None]
        kernel *= ratio(1.0, float(np.diag(kernel).mean()))
        return kernel


def low_rank_root(covariance: Array) -> Array:
    """L with L Lᵀ = covariance, without the columns that a singular one does not need."""
    return deviations(covariance)[:, None] * _low_rank_factor(correlation(covariance))


def _low_rank_factor(covariance: Array) -> Array:
    """Pivoted Cholesky, which stops where the rest is below the precision of any data.

    It overwrites the `covariance`.
    """
    from scipy.linalg.lapack import dpstrf

    triangle, pivots, rank, _ = dpstrf(covariance.T, lower=1, tol=1e-11, overwrite_a=True)
    if not rank:
        return np.zeros((len(covariance), 1))
    columns = np.triu(triangle.T[:rank]).take(np.argsort(pivots), axis=1)
    return floats(columns.T if len(pivots) > LARGE else np.ascontiguousarray(columns.T))


def _coordinate_choices(bins: Binning, axis: int) -> tuple[bool, ...]:
    """Whether ln x is tried beside x: on a positive axis, if it is a different coordinate."""
    edges = bins.edges[axis]
    widths = np.diff(edges)
    sides = np.concatenate([bins.low[:, axis], bins.high[:, axis]])
    if len(widths) < 3 or sides[np.isfinite(sides)].min() < 0:
        return (False,)
    differs = edges[-1] > 1.5 * edges[0] if edges[0] > 0 else widths[-1] > 2 * widths.min()
    return (False, True) if differs else (False,)


# In units of the axis's span.
_BLUR = 0.025


def shape_features(bins: Binning, reference: Array, blurred: bool = False) -> dict[str, Array]:
    """How ln ρ changes, for the reference's density ρ, as columns [bin, feature] of unit size.

    `shift`: structures grow (ln ρ) or move (ρ'/ρ). `width`: they widen (ρ''/ρ), or if
    `blurred`, by a finite amount, which moves a peak's flanks out. A flat reference has neither.
    """
    inside = ~bins.outside
    level = np.zeros(len(bins))
    level[inside] = np.log(reference[inside] / bins.inside.volumes)
    level[inside] -= level[inside].mean()
    positions = bins.unit_positions()
    slopes, bends = np.zeros((2, len(bins), bins.n_axes))
    for axis in range(bins.n_axes):
        for line in bins.lines(axis):
            if len(line) >= 3:
                x = positions[line, axis]
                slopes[line, axis] = slope = np.gradient(level[line], x, edge_order=2)
                bend = np.gradient(slope, x, edge_order=2) + slope**2
                bends[line, axis] = _change_by_blur(x, level[line]) if blurred else bend

    features = {}
    for name, columns in (("shift", np.column_stack([level, slopes])), ("width", bends)):
        columns = columns[bins.nearest(inside)]
        size = np.sqrt((columns**2).mean(axis=0))
        if (size > 1e-4).any():
            features[name] = columns[:, size > 1e-4] / size[size > 1e-4]
    return features


def _change_by_blur(x: Array, level: Array) -> Array:
    """Of ln ρ, which goes on straight beyond the ends."""
    steps, weights = np.polynomial.hermite_e.hermegauss(9)
    points, slopes = x[:, None] + _BLUR * steps, np.diff(level) / np.diff(x)
    beyond = np.minimum(points - x[0], 0) * slopes[0] + np.maximum(points - x[-1], 0) * slopes[-1]
    changes = np.interp(points, x, level) + beyond - level[:, None]
    return floats(np.logaddexp.reduce(changes + np.log(weights / weights.sum()), axis=1))
