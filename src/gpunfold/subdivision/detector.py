"""A smooth model of the detector along one axis, fitted to all columns of a migration at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats, ratio
from gpunfold.subdivision.curves import SLICES


class _Parameters(NamedTuple):
    """The model's parameters by name. With all at zero, the core is that of the first guess."""

    # The change of the reco scale, in units of 10 %.
    scale: Array
    # The shift of the mean in units of the guessed width, as coefficients of Legendre polynomials.
    shift_offset: Array
    shift_slope: Array
    shift_bend: Array
    # The change of ln width, as coefficients of Legendre polynomials.
    width_offset: Array
    width_slope: Array
    width_bend: Array
    width_cubic: Array
    # The logit of the tail's share of the events.
    tail_share: Array
    # The logarithm of the tail's extra width, and the tail's place, in widths of the core.
    tail_width: Array
    tail_place: Array
    tail_share_slope: Array

    @classmethod
    def of(cls, vectors: Array) -> _Parameters:
        """Split `vectors` [..., parameter] into arrays [..., 1], which broadcast over points."""
        return cls(*np.moveaxis(vectors, -1, 0)[..., None])


# The widths of the Gaussian priors on the `_Parameters`, in their order.
_PRIOR_WIDTHS = floats([1, 3, 3, 0.3, 3, 2, 0.7, 0.4, 2, 0.7, 1.5, 1])
# The tail holds at most this share of the events, so that there is always a core. The offset of
# its logit centres the prior on a share of 11 %.
_LARGEST_TAIL = 0.6
_TAIL_LOGIT_OFFSET = 1.5
# About π / √3, which gives a logistic distribution unit variance.
_LOGISTIC_SCALE = 1.8
# An error on the square root of each cell's probability: no smooth model is expected to do better.
MODEL_ERROR = 0.003
# The first guess takes reco = truth, unless the columns' means are typically further from that
# than this share of their spread.
_LARGEST_IGNORED_SHIFT = 0.5
# The first guess of a width is at least this share of the column's spread, since subtracting the
# effect of wide bins can leave nothing.
_NARROWEST_GUESS = 0.15
# The fit integrates over a column with the fewest nodes that give this many to each width of the
# detector, in this share of the columns. Each number of nodes divides `SLICES`.
_NODES_PER_WIDTH = 1.5
_RESOLVED_COLUMNS = 0.8
_NODE_COUNTS = (2, 4, 8, 12)
# The step of the finite differences, in every parameter.
_DERIVATIVE_STEP = 1e-6
# The fit stops at this relative change of χ², or after this many evaluations to bound its time.
_FIT_TOLERANCE = 1e-4
_MOST_EVALUATIONS = 60
# The most Gauss–Newton steps towards a variation, which starts close to its goal.
_MOST_MOVES = 4


@dataclass(frozen=True, eq=False)
class Columns:
    """A migration seen along one axis: a column for each truth interval, a row for each reco one.

    The reco `intervals` are [row, 2], and may overlap. `counts[row, column]` are known where
    `known`. A column's events have the `shares[column, slice]` of the slices between its `edges`.
    `events[column]` is their effective number. Truth bin b is in the column `of_bin[b]`, or for −1
    in none.
    """

    intervals: Array
    counts: Array
    known: Mask
    edges: Array
    shares: Array
    events: Array
    of_bin: Indices

    def on_bins(self, factors: Array) -> Array:
        """Return `factors` [column, slice] as [bin, slice], with 1 in the bins without a column."""
        return np.where(self.of_bin[:, None] >= 0, factors[self.of_bin], 1.0)


@dataclass(frozen=True, eq=False)
class Detector:
    """The distribution of the reco value y for a truth value x: a Gaussian core and a tail.

    Their place and width follow low polynomials. The variable of those is the truth bin's number,
    since users choose bins to suit the detector.
    """

    # Whether the model relates ln y to ln x, rather than y to x.
    logarithmic: bool
    # Whether the tail is logistic, rather than Gaussian.
    heavy_tail: bool
    # The edges of the truth bins.
    knots: Array
    # The first guess of the mean, as slope and offset, and of ln width at the knots.
    line: Array
    log_widths: Array
    # The `_Parameters` as a vector.
    parameters: Array
    # The typical Hellinger distance between a column and its model, beyond the column's noise.
    misfit: float = np.inf
    # That of the fit, with its priors.
    chi2: float = np.inf
    # Whether y is a magnitude, so that a value below zero is found at its mirror image.
    mirrored: bool = False

    def _warped(self, x: Array) -> Array:
        """Return values in the model's coordinate."""
        return np.log(np.maximum(x, 1e-300)) if self.logarithmic else x

    def _core(self, x: Array, p: _Parameters) -> tuple[Array, Array, Array]:
        """Return the core's mean and width [..., point], and the bin number u from −1 to 1."""
        u = np.interp(x, self.knots, np.linspace(-1, 1, len(self.knots)))
        bend = 1.5 * u**2 - 0.5
        cubic = 2.5 * u**3 - 1.5 * u
        guessed_width = np.exp(np.interp(x, self.knots, self.log_widths))
        slope, offset = self.line
        scaled = slope * self._warped(x)
        pivot = slope * self._warped(floats(np.median(self.knots)))
        shift = p.shift_offset + p.shift_slope * u + p.shift_bend * bend
        mean = scaled + offset + 0.1 * p.scale * (scaled - pivot) + guessed_width * shift
        log_width = p.width_offset + p.width_slope * u + p.width_bend * bend + p.width_cubic * cubic
        # The limits keep the width positive and finite, whatever parameters the fit tries.
        return mean, guessed_width * np.exp(np.clip(log_width, -12, 6)), u

    def width(self, x: Array) -> Array:
        """Return the width of the core at the truth values x, in units of the truth."""
        width = self._core(x, _Parameters.of(self.parameters))[1] / abs(self.line[0])
        return floats(width * x if self.logarithmic else width)

    def probabilities(
        self, intervals: Array, x: Array, blur: Array, parameters: Array | None = None
    ) -> Array:
        """Return the probability [..., interval, point] to be reconstructed in each reco interval.

        The truth values are spread about the points x with the standard deviation `blur`.
        `parameters` [..., parameter] replace those of the detector.
        """
        from scipy.special import expit, ndtr

        p = _Parameters.of(self.parameters if parameters is None else parameters)
        mean, width, u = self._core(x, p)
        if self.logarithmic:
            blur = blur / np.maximum(x, 1e-300)
        blur = self.line[0] * blur
        ends, end_indices = np.unique(intervals, return_inverse=True)
        ends = self._warped(ends)[:, None]

        def below_ends(centre: Array, sigma: Array, heavy: bool) -> Array:
            share = below(ends, centre, sigma, heavy)
            return share - below(-ends, centre, sigma, heavy) if self.mirrored else share

        def below(limits: Array, centre: Array, sigma: Array, heavy: bool) -> Array:
            z = (limits - centre[..., None, :]) / np.hypot(sigma, blur)[..., None, :]
            return floats(expit(_LOGISTIC_SCALE * z) if heavy else ndtr(z))

        logit = p.tail_share - _TAIL_LOGIT_OFFSET + p.tail_share_slope * u
        tail_share = _LARGEST_TAIL * expit(logit)[..., None, :]
        tail_width = width * (1 + np.exp(np.minimum(p.tail_width, 4)))
        tail = below_ends(mean + p.tail_place * width, tail_width, self.heavy_tail)
        cumulative = (1 - tail_share) * below_ends(mean, width, heavy=False) + tail_share * tail
        low, high = end_indices.reshape(-1, 2).T
        return floats(np.maximum(cumulative[..., high, :] - cumulative[..., low, :], 0))


def nodes(edges: Array, shares: Array, count: int) -> tuple[Array, Array, Array]:
    """Merge the slices of each bin into `count` nodes of integration.

    Return the mean truth value, its standard deviation and the share of events, as [bin, node].
    """
    by_node = (len(edges), count, -1)
    centres = ((edges[:, 1:] + edges[:, :-1]) / 2).reshape(by_node)
    widths = np.diff(edges, axis=1).reshape(by_node)
    weights = (shares + 1e-300).reshape(by_node)
    total = weights.sum(axis=2)
    mean = (weights * centres).sum(axis=2) / total
    variance = (weights * ((centres - mean[..., None]) ** 2 + widths**2 / 12)).sum(axis=2) / total
    return mean, np.sqrt(variance), total


def first_guess(columns: Columns, logarithmic: bool) -> Detector:
    """Return a detector with a Gaussian tail, from the mean and the spread of each column.

    What the widths of the truth and reco bins add to the spread is subtracted.
    """
    knots = np.unique(columns.edges[:, [0, -1]])
    bounded = np.isfinite(columns.intervals).all(axis=1)
    y = columns.intervals[bounded].mean(axis=1)
    y_widths = np.ptp(columns.intervals[bounded], axis=1)
    centres, blur, _ = (array[:, 0] for array in nodes(columns.edges, columns.shares, 1))
    x = centres
    if logarithmic:
        y, y_widths = np.log(y), y_widths / y
        x, blur = np.log(x), blur / x
    counts = np.maximum(columns.counts[bounded], 0) + 1e-300
    shapes = counts / counts.sum(axis=0)
    mean = y @ shapes
    spread = np.sqrt(((y[:, None] - mean) ** 2 * shapes).sum(axis=0) + y_widths**2 @ shapes / 12)

    # Columns at the ends of the reco range are cut off, so their moments mislead.
    trusted = (mean - y.min() > spread) & (y.max() - mean > spread)
    if trusted.sum() < 2:
        trusted = np.ones(len(x), bool)
    line = floats([1, 0])
    if np.median(np.abs(mean - x)[trusted] / spread[trusted]) > _LARGEST_IGNORED_SHIFT:
        line = floats(np.polyfit(x[trusted], mean[trusted], 1, w=1 / spread[trusted]))

    variances = spread**2 - (line[0] * blur) ** 2 - y_widths**2 @ shapes / 6
    log_widths = np.log(np.maximum(variances, (_NARROWEST_GUESS * spread) ** 2))[trusted] / 2
    knot_numbers = np.arange(len(knots))
    bin_numbers = np.interp(centres[trusted], knots, knot_numbers)
    # Two neighbouring bins are too close to give ln width a slope.
    degree = 1 if np.ptp(bin_numbers) > 1.5 else 0
    trend = np.polyval(np.polyfit(bin_numbers, log_widths, degree), knot_numbers)
    return Detector(
        logarithmic=logarithmic,
        heavy_tail=False,
        knots=knots,
        line=line,
        log_widths=floats(trend),
        parameters=np.zeros(len(_PRIOR_WIDTHS)),
    )


def _needed_nodes(detector: Detector, columns: Columns) -> int:
    """Return the number of nodes in a column that resolves the detector's width."""
    widths = detector.width(columns.edges[:, SLICES // 2])
    by_column = _NODES_PER_WIDTH * np.ptp(columns.edges, axis=1) / widths
    needed = np.quantile(by_column, _RESOLVED_COLUMNS)
    return next((count for count in _NODE_COUNTS if count >= needed), SLICES)


class ShapeComparison:
    """The least-squares problem of a detector's parameters, given the shapes of the columns.

    It compares square roots of probabilities, whose variance is 1 / (4 events) in every cell. The
    sum of a column is left to the efficiency.
    """

    def __init__(self, detector: Detector, columns: Columns, n_nodes: int = 0) -> None:
        self._detector, self._columns = detector, columns
        n_nodes = n_nodes or _needed_nodes(detector, columns)
        self._nodes = nodes(columns.edges, columns.shares, n_nodes)
        counts = np.maximum(columns.counts, 0)
        self._observed = np.sqrt(ratio(counts, counts.sum(axis=0)))
        self._noise = 1 / (4 * columns.events)
        self._weights = 1 / np.sqrt(self._noise + MODEL_ERROR**2)

    def _distances(self, parameters: Array) -> Array:
        """Return √model − √observed as [..., row, column]."""
        x, blur, shares = self._nodes
        columns = self._columns
        cells = self._detector.probabilities(columns.intervals, x.ravel(), blur.ravel(), parameters)
        model = (cells.reshape(*cells.shape[:-1], *x.shape) * shares).sum(axis=-1) * columns.known
        model = model + 1e-14
        return floats(np.sqrt(model / model.sum(axis=-2, keepdims=True)) - self._observed)

    def pulls(self, parameters: Array) -> Array:
        """Return the pulls of the cells, as [..., row, column]."""
        return floats(self._distances(parameters) * self._weights)

    def residuals(self, parameters: Array) -> Array:
        """Return the pulls of all cells, followed by those of the parameters' priors."""
        pulls = self.pulls(parameters).reshape(*parameters.shape[:-1], -1)
        return np.concatenate([pulls, parameters / _PRIOR_WIDTHS], axis=-1)

    def jacobian(self, parameters: Array) -> Array:
        # The first row is not shifted, and each other row in one parameter.
        shifts = _DERIVATIVE_STEP * np.eye(len(_PRIOR_WIDTHS) + 1, len(_PRIOR_WIDTHS), -1)
        values = self.residuals(parameters + shifts)
        return floats((values[1:] - values[0]).T / _DERIVATIVE_STEP)

    def misfit(self, parameters: Array) -> float:
        # Each filled cell adds about the same to the distance by its noise alone.
        by_noise = 2 * self._noise * (self._observed > 0).sum(axis=0)
        squares = (self._distances(parameters) ** 2).sum(axis=0) - by_noise
        return float(np.sqrt(max(np.average(squares, weights=self._weights**2), 0) / 2))


def fitted(start: Detector, columns: Columns) -> Detector:
    """Return the detector with the parameters that describe the columns best, and its misfit."""
    from scipy.optimize import least_squares

    comparison = ShapeComparison(start, columns)
    fit = least_squares(
        comparison.residuals,
        start.parameters,
        comparison.jacobian,
        ftol=_FIT_TOLERANCE,
        max_nfev=_MOST_EVALUATIONS,
    )
    return replace(start, parameters=fit.x, misfit=comparison.misfit(fit.x), chi2=2 * fit.cost)


def moved(detector: Detector, nominal: Columns, varied: Columns) -> Detector:
    """Return a detector with the residuals on `varied` that this one has on the `nominal` columns.

    Unlike a new fit, that changes the detector little for a small variation.
    """
    n_nodes = _needed_nodes(detector, nominal)
    before = ShapeComparison(detector, nominal, n_nodes)
    after = ShapeComparison(detector, varied, n_nodes)
    best = detector.parameters
    target = before.residuals(best)
    inverse = np.linalg.pinv(before.jacobian(best))
    gap = after.residuals(best) - target
    for _ in range(_MOST_MOVES):
        tried = best - inverse @ gap
        new_gap = after.residuals(tried) - target
        if not new_gap @ new_gap < gap @ gap:
            break
        best, gap = tried, new_gap
    return replace(detector, parameters=best)
