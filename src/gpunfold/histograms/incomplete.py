"""Tables that leave something out: the edges of an axis, or the bins that are empty."""

import numpy as np

from gpunfold.basics.arrays import Mask
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.lookup import BinLookup, overlap


def check_points(points: Binning | None, bins: Binning) -> None:
    """What a table says of its bins must fit those that it is given. Numbers need only count."""
    if points is None or points.n_axes != bins.n_axes:
        return
    for low, high, start, stop in zip(
        points.low.T, points.high.T, bins.low.T, bins.high.T, strict=True
    ):
        slack = 1e-3 * np.where(np.isfinite(stop - start), stop - start, 0)
        counting = (low == high).all() and (np.diff(np.unique(low)) == 1).all()
        wrong = (low < start - slack) | (high > stop + slack)
        wrong |= (low != high) & ((low > start + slack) | (high < stop - slack))
        if wrong.any() and not counting:
            at = int(wrong.argmax())
            own = f"{low[at]:g}" + f" to {high[at]:g}" * bool(low[at] != high[at])
            raise InputError(
                f"Its bin at {own} would have to be {bins.label(at)}. Correct the binning, or give "
                "`ignore_edges: true`."
            )


def with_omitted(
    histogram: Histogram, lookup: BinLookup, label: str, notes: list[str]
) -> Histogram:
    """With the bins that lie within its range, but of which it lists no part."""
    own, bins = histogram.bins, lookup.bins.inside
    if not histogram.may_omit or own is None or own.n_axes != bins.n_axes:
        return histogram
    slack = 1e-3 * (bins.high - bins.low)
    first, last = ([edges[end] for edges in own.edges] for end in (0, -1))
    absent: Mask = np.asarray(((bins.low + slack > first) & (bins.high - slack < last)).all(axis=1))
    listed = lookup.locate((own.inside.low + own.inside.high) / 2)
    absent[listed[listed < len(bins)]] = False
    if absent.any() and not overlap(own):
        absent &= BinLookup(own).locate((bins.low + bins.high) / 2) >= len(own.inside)
    if not absent.any() or overlap(own):
        return histogram
    notes.append(f"{label}: It omits {bins.name_bins(absent)}, which counts as empty.")
    padding = (0, int(absent.sum()))
    variances = None if histogram.variances is None else np.pad(histogram.variances, padding)
    return Histogram(np.pad(histogram.values, padding), variances, own.joined(bins[absent]))
