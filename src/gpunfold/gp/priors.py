"""The Gaussian processes that the evidence chooses among, as a lattice of candidates.

A *family* is a kind of kernel. A *candidate* is a family with a coordinate, x or ln x, and a length
scale for each axis. Every candidate is weighed at all `AMPLITUDES`. A *carrier* is a candidate that
is also tried with a local shape on top.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import LARGE, Array, correlation, deviations, floats, ratio
from gpunfold.histograms.binning import Binning
from gpunfold.kernels.registry import KERNELS

# The length scales that are tried, in units of the axis's span. A "step" is an index into them.
LENGTHS = np.geomspace(0.03, 3.0, 8)
# Every kernel is scaled so that its amplitude is the mean square of f about its average.
AMPLITUDES = np.exp(np.arange(-15.0, 10.5, 1.0))
# The prior on a length fades below this, in spans. It was chosen on the spectra in benchmarks/.
_SHORT_LENGTH = 0.1
# The prior on the amplitude falls beyond this root mean square of f. It was chosen in the same way.
_TYPICAL_DEVIATION = 0.5
# The steps of the pilots, one fairly short and one long, so that either kind of f can be followed.
_PILOT_STEPS = (2, 5)
# Factors are kept until they fill this much memory. Later ones are computed each time.
_CACHE_BYTES = 300e6
# A factor leaves out variances below this, which are beyond the precision of any data.
_RANK_TOLERANCE = 1e-11
# ln x differs enough from x to be tried if the last edge is above this many times the first.
_LOG_AXIS_EDGE_RATIO = 1.5
# From an edge at zero, ln x is tried if the last bin is over this many times the narrowest.
_LOG_AXIS_WIDTH_RATIO = 2
# The standard deviation of the blur that widens the reference's structures, in spans.
_BLUR = 0.025
# The Gauss–Hermite points that integrate over the blur.
_BLUR_POINTS = 9
# A feature with a smaller root mean square is dropped, since scaling it up would magnify noise.
_LEAST_FEATURE_SIZE = 1e-4


class Family(NamedTuple):
    """A kernel, the features of the reference that it multiplies, and its indices in `LENGTHS`.

    `features` names a set of columns from `shape_features`, or is empty.
    """

    kernel: str
    features: str
    steps: tuple[int, ...]


# The general-purpose family, which has every length scale.
FLEXIBLE = Family("matern52", "", tuple(range(len(LENGTHS))))
# The families that are tried with or without local shapes, if the reference has their features.
FAMILIES = (
    FLEXIBLE,
    Family("squared_exponential", "", (1, 2, 3, 4)),
    Family("matern52", "shift", (2, 4, 6)),
    Family("matern52", "width", (2, 4, 6)),
)
# Only with local shapes: beside a shape, the rest of f may be a mere trend.
_TREND = Family("squared_exponential", "", (6, 7))
# Only with local shapes: the reference's own structures may grow, move and widen all at once.
_RESHAPED = Family("matern52", "shift and width", (4, 6))
# Each carrier's family and step, and the prior odds of it with a shape against no shape at all.
_CARRIERS = {(_TREND, 7): 0.55, (FLEXIBLE, 3): 0.08, (_RESHAPED, 6): 0.08}


class Candidate(NamedTuple):
    """A family, whether each axis is logarithmic, and an index in `LENGTHS` for each axis."""

    family: Family
    logarithmic: tuple[bool, ...]
    steps: tuple[int, ...]

    @property
    def label(self) -> str:
        """The family and the coordinates in words, without the length scales."""
        axes = ", ".join("ln x" if log else "x" for log in self.logarithmic)
        features = f" × {self.family.features}" if self.family.features else ""
        return f"{self.family.kernel}{features} in {axes}"


def amplitude_log_prior(family: Family = FLEXIBLE) -> Array:
    """Return the log prior of each of the `AMPLITUDES`, unnormalised.

    It is flat in the amplitude up to a typical deviation, with a Cauchy tail in its square root.
    A prior with more weight at zero lets the intervals collapse when data and reference agree
    by chance. A trend has no such tail: it would turn into a polynomial with far too small errors.
    """
    scaled = AMPLITUDES / _TYPICAL_DEVIATION**2
    log_prior = np.log(scaled) - 1.5 * np.log1p(scaled)
    if family == _TREND:
        log_prior -= AMPLITUDES / 2
    return floats(log_prior)


class Priors:
    """The candidates for the covariance of f = ln(μ / reference) on one binning.

    `kernel` restricts them to one kernel. `local` adds the families that go with local shapes.
    """

    def __init__(
        self, bins: Binning, reference: Array | None, kernel: str | None = None, local: bool = False
    ) -> None:
        self.bins = bins
        self._features = {} if reference is None else shape_features(bins, reference, local)
        if local and len(self._features) == 2:
            self._features[_RESHAPED.features] = np.hstack(list(self._features.values()))
        families = (*FAMILIES, _TREND, _RESHAPED) if local else FAMILIES
        self._families = [
            family
            for family in families
            if not family.features or family.features in self._features
        ]
        if kernel is not None:
            matern = [family for family in self._families if family.kernel == FLEXIBLE.kernel]
            self._families = [family._replace(kernel=kernel) for family in matern]
        # Each entry says which axes are logarithmic: none in the first, and most in the last.
        self._coordinates = list(
            itertools.product(*[_coordinate_choices(bins, axis) for axis in range(bins.n_axes)])
        )
        self._factors: dict[Candidate, Array] = {}
        self._cached_bytes = 0

    def _isotropic(self, family: Family, step: int) -> Candidate:
        """Return the candidate with one length for all axes, and ln x wherever that is tried."""
        return Candidate(family, self._coordinates[-1], (step,) * self.bins.n_axes)

    def pilots(self) -> list[Candidate]:
        """Return two flexible candidates, enough to find where to linearise."""
        return [self._isotropic(self._families[0], step) for step in _PILOT_STEPS]

    def seeds(self) -> list[Candidate]:
        """Return where the search starts: every length on one axis, or every third on several."""
        return [
            Candidate(family, coordinates, (step,) * self.bins.n_axes)
            for family in self._families
            for coordinates in self._coordinates_of(family)
            for step in (family.steps if self.bins.n_axes == 1 else family.steps[1::3])
        ]

    def carriers(self) -> dict[Candidate, float]:
        """Return the carriers, each with the log prior that it has together with a local shape."""
        chosen = {
            (family, step): odds
            for (family, step), odds in _CARRIERS.items()
            if family in self._families
        }
        if len(chosen) < 2:  # the user has chosen a kernel
            chosen = {(self._families[0], step): odds for (_, step), odds in _CARRIERS.items()}
        smooth_total = sum(
            sum(self._length_weight(family, step) for step in family.steps) ** self.bins.n_axes
            for family in self._families
        )
        carriers = {
            self._isotropic(family, step): math.log(odds * smooth_total)
            for (family, step), odds in chosen.items()
        }
        # A trend in x is none in ln x, so the smoothest is tried in both, which share its prior.
        smoothest = next(iter(carriers))
        versions = {smoothest, smoothest._replace(logarithmic=self._coordinates[0])}
        shared_log_prior = carriers[smoothest] - math.log(len(versions))
        return carriers | dict.fromkeys(sorted(versions), shared_log_prior)

    @staticmethod
    def _length_weight(family: Family, step: int) -> float:
        """Return the prior weight of one length, which stands for all up to the family's next."""
        spacing = family.steps[1] - family.steps[0]
        return spacing * math.exp(-_SHORT_LENGTH / LENGTHS[step])

    def _coordinates_of(self, family: Family) -> list[tuple[bool, ...]]:
        """Return a family's choices of coordinates. With features, it has only the last."""
        return self._coordinates[-1:] if family.features else self._coordinates

    def neighbours(self, candidate: Candidate) -> Iterator[Candidate]:
        """Yield the candidates with the family's next shorter or longer length on one axis."""
        allowed = candidate.family.steps
        for axis, change in itertools.product(range(self.bins.n_axes), (-1, 1)):
            steps = list(candidate.steps)
            if 0 <= (place := allowed.index(steps[axis]) + change) < len(allowed):
                steps[axis] = allowed[place]
                yield candidate._replace(steps=tuple(steps))

    def log_prior(self, candidate: Candidate) -> float:
        """Return a candidate's log prior, unnormalised.

        It is flat in ln l, and fades for short lengths l, which data can seldom rule out.
        """
        family = candidate.family
        lengths = sum(math.log(self._length_weight(family, step)) for step in candidate.steps)
        return float(lengths - math.log(len(self._coordinates_of(family))))

    def length_scales(self, candidate: Candidate) -> Array:
        """Return a candidate's length scales in the axes' units.

        On a logarithmic axis, the length is the one at its geometric middle.
        """
        inside = self.bins.inside
        centres = inside.positions(candidate.logarithmic)
        lengths = LENGTHS[list(candidate.steps)] * np.ptp(centres, axis=0)
        for axis in np.flatnonzero(candidate.logarithmic):
            lengths[axis] *= np.exp((centres[:, axis].min() + centres[:, axis].max()) / 2)
        return floats(np.where(lengths > 0, lengths, (inside.high - inside.low).max(axis=0)))

    def factor(self, candidate: Candidate) -> Array:
        """Return Φ[bin, rank], with Φ Φᵀ the candidate's covariance at unit amplitude."""
        if candidate in self._factors:
            return self._factors[candidate]
        factor = _low_rank_factor(self.covariance(candidate))
        if self._cached_bytes < _CACHE_BYTES:
            self._factors[candidate] = factor
            self._cached_bytes += factor.nbytes
        return factor

    def flexible_covariance(self, step: int) -> Array:
        """Return the `covariance` of the flexible family, with one length for all axes."""
        return self.covariance(self._isotropic(FLEXIBLE, step))

    def covariance(self, candidate: Candidate) -> Array:
        """Return a candidate's covariance [bin, bin], scaled to a mean variance of 1.

        The average of f is projected out, since the free normalisation carries it.
        """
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
    """Return L with L Lᵀ = covariance, without the columns that a singular one does not need."""
    return deviations(covariance)[:, None] * _low_rank_factor(correlation(covariance))


def _low_rank_factor(covariance: Array) -> Array:
    """Return the pivoted Cholesky factor [bin, rank], and overwrite the `covariance`.

    The factor stops where the rest is below the precision of any data.
    """
    from scipy.linalg.lapack import dpstrf

    triangle, pivots, rank, _ = dpstrf(covariance.T, lower=1, tol=_RANK_TOLERANCE, overwrite_a=True)
    if not rank:
        return np.zeros((len(covariance), 1))
    columns = np.triu(triangle.T[:rank]).take(np.argsort(pivots), axis=1)
    return floats(columns.T if len(pivots) > LARGE else np.ascontiguousarray(columns.T))


def _coordinate_choices(bins: Binning, axis: int) -> tuple[bool, ...]:
    """Return the values of `logarithmic` to try on an axis.

    ln x is tried beside x on a positive axis, if it is a different enough coordinate.
    """
    edges = bins.edges[axis]
    widths = np.diff(edges)
    sides = np.concatenate([bins.low[:, axis], bins.high[:, axis]])
    if len(widths) < 3 or sides[np.isfinite(sides)].min() < 0:
        return (False,)
    if edges[0] > 0:
        differs = edges[-1] > _LOG_AXIS_EDGE_RATIO * edges[0]
    else:
        differs = widths[-1] > _LOG_AXIS_WIDTH_RATIO * widths.min()
    return (False, True) if differs else (False,)


def shape_features(bins: Binning, reference: Array, blurred: bool = False) -> dict[str, Array]:
    """Return the ways in which ln ρ may be wrong, for ρ the reference's density.

    Each is a set of columns [bin, feature] with a root mean square of 1. In `shift`, structures
    grow (ln ρ) or move (ρ'/ρ). In `width`, they widen: slightly (ρ''/ρ) or, if `blurred`, by a
    finite amount, which moves a peak's flanks out. A flat reference has neither.
    """
    inside = ~bins.outside
    log_density = np.zeros(len(bins))
    log_density[inside] = np.log(reference[inside] / bins.inside.volumes)
    log_density[inside] -= log_density[inside].mean()
    positions = bins.unit_positions()
    slopes, bends = np.zeros((2, len(bins), bins.n_axes))
    for axis in range(bins.n_axes):
        for line in bins.lines(axis):
            if len(line) >= 3:
                x = positions[line, axis]
                slopes[line, axis] = slope = np.gradient(log_density[line], x, edge_order=2)
                bend = np.gradient(slope, x, edge_order=2) + slope**2
                bends[line, axis] = _change_by_blur(x, log_density[line]) if blurred else bend

    features = {}
    for name, columns in (("shift", np.column_stack([log_density, slopes])), ("width", bends)):
        columns = columns[bins.nearest(inside)]
        size = np.sqrt((columns**2).mean(axis=0))
        present = size > _LEAST_FEATURE_SIZE
        if present.any():
            features[name] = columns[:, present] / size[present]
    return features


def _change_by_blur(x: Array, log_density: Array) -> Array:
    """Return how a Gaussian blur of ρ changes ln ρ, which goes on straight beyond the ends."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_BLUR_POINTS)
    points, slopes = x[:, None] + _BLUR * nodes, np.diff(log_density) / np.diff(x)
    beyond = np.minimum(points - x[0], 0) * slopes[0] + np.maximum(points - x[-1], 0) * slopes[-1]
    changes = np.interp(points, x, log_density) + beyond - log_density[:, None]
    return floats(np.logaddexp.reduce(changes + np.log(weights / weights.sum()), axis=1))
