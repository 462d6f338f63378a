"""A smooth detector on one axis, fitted to all columns of a migration at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats, ratio
from gpunfold.subdivision.curves import SLICES

# Of the square root of a cell's probability: no smooth model is expected to do better.
_MODEL_ERROR = 0.003
_MOVES = 4
# The parameters: scale; the shift's offset, slope and bend; four terms of ln width; and the
# tail's share, width, place and the slope of its share. These are their prior widths.
_PRIOR = floats([1, 3, 3, 0.3, 3, 2, 0.7, 0.4, 2, 0.7, 1.5, 1])


@dataclass(frozen=True, eq=False)
class Columns:
    """A migration seen along one axis. The reco `intervals` are [row, 2], and may overlap.

    `counts[row, column]` are known where `known`. A column's events have the `shares` of the
    slices between its `edges`. `events` is their effective number.
    """

    intervals: Array
    counts: Array
    known: Mask
    edges: Array
    shares: Array
    events: Array


@dataclass(frozen=True, eq=False)
class Detector:
    """A core and a tail, in y or ln y, whose place and width follow low polynomials.

    Their variable is the bin number, since users choose bins to suit the detector. `misfit` is
    the typical Hellinger distance between a column and its model, beyond its noise.
    """

    logarithmic: bool
    heavy: bool
    knots: Array
    # The first guess of the mean, as slope and offset, and of ln width at the knots.
    line: Array
    log_widths: Array
    parameters: Array
    misfit: float = np.inf

    def _warped(self, x: Array) -> Array:
        return np.log(np.maximum(x, 1e-300)) if self.logarithmic else x

    def _core(self, x: Array, p: Array) -> tuple[Array, Array, Array]:
        """Mean, width and the polynomials' variable, for parameters p[..., 12] and points x."""
        u = np.interp(x, self.knots, np.linspace(-1, 1, len(self.knots)))
        bend, guess = 1.5 * u**2 - 0.5, np.exp(np.interp(x, self.knots, self.log_widths))
        q = np.moveaxis(p, -1, 0)[..., None]
        t = self.line[0] * self._warped(x)
        centre = self.line[0] * self._warped(floats(np.median(self.knots)))
        mean = (
            t + self.line[1] + 0.1 * q[0] * (t - centre) + guess * (q[1] + q[2] * u + q[3] * bend)
        )
        log_width = q[4] + q[5] * u + q[6] * bend + q[7] * (2.5 * u**3 - 1.5 * u)
        return mean, guess * np.exp(np.clip(log_width, -12, 6)), u

    def width(self, x: Array) -> Array:
        """The core's, in units of the truth."""
        width = self._core(x, self.parameters)[1] / abs(self.line[0])
        return floats(width * x if self.logarithmic else width)

    def probabilities(
        self, intervals: Array, x: Array, blur: Array, parameters: Array | None = None
    ) -> Array:
        """[..., interval, point], for truth values spread about x by the deviation `blur`."""
        from scipy.special import expit, ndtr

        p = self.parameters if parameters is None else parameters
        mean, width, u = self._core(x, p)
        q = np.moveaxis(p, -1, 0)[..., None]
        blur = self.line[0] * (blur / np.maximum(x, 1e-300) if self.logarithmic else blur)
        ends, places = np.unique(intervals, return_inverse=True)
        ends = self._warped(ends)[:, None]

        def below(centre: Array, sigma: Array, heavy: bool) -> Array:
            z = (ends - centre[..., None, :]) / np.hypot(sigma, blur)[..., None, :]
            return floats(expit(1.8 * z) if heavy else ndtr(z))

        share = 0.6 * expit(q[8] - 1.5 + q[11] * u)[..., None, :]
        tail = below(mean + q[10] * width, width * (1 + np.exp(np.minimum(q[9], 4))), self.heavy)
        cumulative = (1 - share) * below(mean, width, False) + share * tail
        low, high = places.reshape(-1, 2).T
        return floats(np.maximum(cumulative[..., high, :] - cumulative[..., low, :], 0))


def nodes(edges: Array, shares: Array, count: int) -> tuple[Array, Array, Array]:
    """The slices in `count` groups: each one's mean, deviation and share, as [bin, group]."""
    centres, widths = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges, axis=1)
    x, h, w = (a.reshape(len(edges), count, -1) for a in (centres, widths, shares + 1e-300))
    total = w.sum(axis=2)
    mean = (w * x).sum(axis=2) / total
    variance = (w * ((x - mean[..., None]) ** 2 + h**2 / 12)).sum(axis=2) / total
    return mean, np.sqrt(variance), total


def first_guess(columns: Columns, logarithmic: bool, heavy: bool) -> Detector:
    """From the columns' moments, less what the widths of the bins add to them."""
    knots = np.unique(columns.edges[:, [0, -1]])
    warp = np.log if logarithmic else floats
    bounded = np.isfinite(columns.intervals).all(axis=1)
    y, size = warp(columns.intervals[bounded].mean(axis=1)), np.ptp(columns.intervals[bounded], 1)
    size = size / columns.intervals[bounded].mean(axis=1) if logarithmic else size
    counts = np.maximum(columns.counts[bounded], 0) + 1e-300
    seen = counts / counts.sum(axis=0)
    x, blur, _ = (a[:, 0] for a in nodes(columns.edges, columns.shares, 1))
    t, blur = warp(x), blur / x if logarithmic else blur
    mean = y @ seen
    spread = np.sqrt(((y[:, None] - mean) ** 2 * seen).sum(axis=0) + size**2 @ seen / 12)
    # Columns at the ends of the reco range are cut off, so their moments mislead.
    whole = (mean - y.min() > spread) & (y.max() - mean > spread)
    whole = whole if whole.sum() >= 2 else np.ones(len(x), bool)
    line = floats([1, 0])
    if np.median(np.abs(mean - t)[whole] / spread[whole]) > 0.5:
        line = floats(np.polyfit(t[whole], mean[whole], 1, w=1 / spread[whole]))
    excess = spread**2 - (line[0] * blur) ** 2 - size**2 @ seen / 6
    logs = np.log(np.maximum(excess, (0.15 * spread) ** 2))[whole] / 2
    ranks = np.interp(x[whole], knots, np.arange(len(knots)))
    trend = np.polyval(np.polyfit(ranks, logs, int(np.ptp(ranks) > 1.5)), np.arange(len(knots)))
    return Detector(logarithmic, heavy, knots, line, floats(trend), np.zeros(len(_PRIOR)))


class _Misses:
    """Of the shape of each column. Its sum is left to the efficiency."""

    def __init__(self, detector: Detector, columns: Columns, count: int | None = None) -> None:
        if count is None:
            widths = detector.width(columns.edges[:, SLICES // 2])
            needed = np.quantile(1.5 * np.ptp(columns.edges, axis=1) / widths, 0.8)
            count = next((n for n in (2, 4, 8, 12) if n >= needed), SLICES)
        self._detector, self._columns, self.count = detector, columns, count
        self._nodes = nodes(columns.edges, columns.shares, count)
        counts = np.maximum(columns.counts, 0)
        self._observed = np.sqrt(ratio(counts, counts.sum(axis=0)))
        self._noise = 1 / (4 * columns.events)
        self._weights = 1 / np.sqrt(self._noise + _MODEL_ERROR**2)

    def _distances(self, parameters: Array) -> Array:
        (x, blur, shares), columns = self._nodes, self._columns
        cells = self._detector.probabilities(columns.intervals, x.ravel(), blur.ravel(), parameters)
        model = (cells.reshape(*cells.shape[:-1], *x.shape) * shares).sum(axis=-1) * columns.known
        model = model + 1e-14
        return floats(np.sqrt(model / model.sum(axis=-2, keepdims=True)) - self._observed)

    def residuals(self, parameters: Array) -> Array:
        misses = (self._distances(parameters) * self._weights).reshape(*parameters.shape[:-1], -1)
        return np.concatenate([misses, parameters / _PRIOR], axis=-1)

    def jacobian(self, parameters: Array) -> Array:
        values = self.residuals(parameters + 1e-6 * np.eye(len(_PRIOR) + 1, len(_PRIOR), -1))
        return floats((values[1:] - values[0]).T / 1e-6)

    def misfit(self, parameters: Array) -> float:
        # Each filled cell adds about the same to the distance by its noise alone.
        by_noise = 2 * self._noise * (self._observed > 0).sum(axis=0)
        squares = (self._distances(parameters) ** 2).sum(axis=0) - by_noise
        return float(np.sqrt(max(np.average(squares, weights=self._weights**2), 0) / 2))


def fitted(start: Detector, columns: Columns) -> Detector:
    from scipy.optimize import least_squares

    misses = _Misses(start, columns)
    fit = least_squares(misses.residuals, start.parameters, misses.jacobian, ftol=1e-4, max_nfev=60)
    return replace(start, parameters=fit.x, misfit=misses.misfit(fit.x))


def moved(detector: Detector, nominal: Columns, varied: Columns) -> Detector:
    """So that it misses the varied columns as it does the nominal ones.

    Unlike a new fit, that moves it little for a small variation.
    """
    before = _Misses(detector, nominal)
    after, best = _Misses(detector, varied, before.count), detector.parameters
    target, inverse = before.residuals(best), np.linalg.pinv(before.jacobian(best))
    gap = after.residuals(best) - target
    for _ in range(_MOVES):
        tried = best - inverse @ gap
        new_gap = after.residuals(tried) - target
        if not new_gap @ new_gap < gap @ gap:
            break
        best, gap = tried, new_gap
    return replace(detector, parameters=best)
