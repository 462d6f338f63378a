"""Tables that leave something out: the edges of an axis, or the bins that are empty."""

import numpy as np

from gpunfold.basics.arrays import Mask
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.lookup import EDGE_TOLERANCE, BinLookup, overlap


def check_points(points: Binning | None, bins: Binning) -> None:
    """Refuse `points`, the values or edges of a table's rows, that do not fit the given `bins`.

    A value must lie in its bin, and edges must be the bin's. Values in steps of one are taken to
    number the bins, and always fit.
    """
    if points is None or points.n_axes != bins.n_axes:
        return
    for low, high, start, stop in zip(
        points.low.T, points.high.T, bins.low.T, bins.high.T, strict=True
    ):
        slack = EDGE_TOLERANCE * np.where(np.isfinite(stop - start), stop - start, 0)
        numbers_the_bins = (low == high).all() and (np.diff(np.unique(low)) == 1).all()
        wrong = (low < start - slack) | (high > stop + slack)
        wrong |= (low != high) & ((low > start + slack) | (high < stop - slack))
        if wrong.any() and not numbers_the_bins:
            at = int(wrong.argmax())
            listed = f"{low[at]:g}"
            if low[at] != high[at]:
                listed += f" to {high[at]:g}"
            raise InputError(
                f"Its bin at {listed} would have to be {bins.label(at)}. Correct the binning, or "
                "give `ignore_edges: true`."
            )


def with_omitted(
    histogram: Histogram, lookup: BinLookup, label: str, notes: list[Finding]
) -> Histogram:
    """Return the histogram with the lookup's bins that it omits added as empty, and note them.

    A bin is omitted if it lies within the histogram's range, but no part of it is listed.
    """
    listed, bins = histogram.bins, lookup.bins.inside
    if not histogram.may_omit or listed is None or listed.n_axes != bins.n_axes:
        return histogram
    slack = EDGE_TOLERANCE * (bins.high - bins.low)
    first, last = ([edges[end] for edges in listed.edges] for end in (0, -1))
    absent: Mask = np.asarray(((bins.low + slack > first) & (bins.high - slack < last)).all(axis=1))
    covered = lookup.locate((listed.inside.low + listed.inside.high) / 2)
    absent[covered[covered < len(bins)]] = False
    if absent.any() and not overlap(listed):
        absent &= BinLookup(listed).locate((bins.low + bins.high) / 2) >= len(listed.inside)
    if not absent.any() or overlap(listed):
        return histogram
    notes.append(
        finding(
            "omitted_bins", f"{label}: It omits {bins.name_bins(absent)}, which counts as empty."
        )
    )
    padding = (0, int(absent.sum()))
    variances = None if histogram.variances is None else np.pad(histogram.variances, padding)
    return Histogram(np.pad(histogram.values, padding), variances, listed.joined(bins[absent]))
