"""The response and reference of one channel on the sub-bins, and those of its variations."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats, ratio, sums_by
from gpunfold.gp.denoising import removed_noise, smoothed
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import same_boxes, sum_into
from gpunfold.model.channel import SINGLE, Channel
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import Measurement, Refinement
from gpunfold.model.response import Response, SimulationNoise
from gpunfold.model.systematics.changes import alike
from gpunfold.subdivision import layout
from gpunfold.subdivision.curves import SLICES
from gpunfold.subdivision.inferring import InferredAxis, Obstacle, infer_axis, obstacle
from gpunfold.subdivision.reweighting import continued, reweighted
from gpunfold.subdivision.slices import AxisView, Slices


@dataclass(frozen=True, eq=False)
class _Split:
    """A cutting of wider bins into the sub-bins `bins`.

    Sub-bin s has the share `shares[s]` of the events generated in the bin `sources[s]`. The model
    `response[:, s]` says only how the sub-bins of one source differ from each other.
    """

    bins: Binning
    sources: Indices
    shares: Array
    response: Array

    def response_keeping(self, counts: FineCounts) -> Array:
        """Return the response [reco, sub-bin] that keeps the sum of every cell of `counts`."""
        model = np.maximum(self.response, 0)
        # Where the model has next to nothing, a cell is shared evenly.
        model = model + 1e-12 * model.max(axis=0) + 1e-300
        sums = sum_into(model * self.shares, self.sources, len(counts.bins), axis=1)
        return floats(model * ratio(counts.matrix, sums)[:, self.sources])

    def response_to(self, shares: Array, counts: FineCounts) -> Array:
        """Return `response_keeping`, for spectra that were built on other `shares` than these.

        Such a spectrum is first reweighted to these shares, at the same sum in each source.
        """
        response, weights = self.response_keeping(counts), ratio(self.shares, shares)
        return floats(response * weights - counts.matrix[:, self.sources] * (weights - 1))

    def following(self, before: Array, sums: Array) -> _Split:
        """Return a copy with the shares of a spectrum that has these `sums` by source.

        That spectrum differs from `before[sub-bin]` by a smooth factor.
        """
        after = reweighted(self.bins, self.sources, before, sums)
        totals = sums_by(self.sources, after, len(sums))[self.sources]
        return replace(self, shares=np.where(totals > 0, ratio(after, totals), self.shares))


def _split(counts: FineCounts, parts: Indices, slices_by_axis: dict[int, Slices]) -> _Split:
    """Cut the bins into `parts[bin, axis]`, which must be 1 along an axis without slices.

    A sub-bin's share, and its column of the response, are products over the axes.
    """
    lows, highs, sources, shares, columns = [], [], [], [], []
    for source, n_parts in enumerate(parts):
        for part in itertools.product(*map(range, n_parts)):
            low, high = counts.bins.low[source].copy(), counts.bins.high[source].copy()
            share = 1.0
            column = np.ones(len(counts.matched))
            for axis, slices in slices_by_axis.items():
                slices_per_part = SLICES // n_parts[axis]
                start = slices_per_part * part[axis]
                stop = start + slices_per_part
                low[axis], high[axis] = slices.edges[source, [start, stop]]
                weights = slices.shares[source, start:stop] + 1e-300
                share *= weights.sum()
                by_interval = slices.response[:, source, start:stop] @ weights / weights.sum()
                column = column * by_interval[slices.interval_of_reco]
            lows.append(low)
            highs.append(high)
            sources.append(source)
            shares.append(share)
            columns.append(column)
    bins = Binning(floats(lows), floats(highs), counts.bins.outside[sources])
    return _Split(bins, np.array(sources), floats(shares), np.column_stack(columns))


def _counts_on_truth(measurement: Measurement) -> FineCounts:
    """Return the simulated counts of a single channel on its truth bins.

    A response without a simulation is weighted by its reference, or else by a flat density.
    """
    truth, reference = measurement.truth, measurement.reference
    if measurement.generated is not None:
        generated = measurement.generated
    elif reference is not None:
        generated = np.maximum(reference, 1e-30 * reference.max())
    else:
        generated = np.where(truth.outside, 1, truth.volumes)
    return FineCounts.of(measurement.lead_channel.response, truth, generated)


def finest(measurement: Measurement) -> FineCounts:
    """Return the simulated counts of a single channel on its input bins.

    Truth bins that the finer inputs leave out, which are empty, are appended.
    """
    fine = measurement.lead_channel.fine_counts
    coarse = _counts_on_truth(measurement)
    if fine is None:
        return coarse
    absent = ~np.isin(coarse.parents, fine.parents)
    return _joined(fine, _selected(coarse, absent)) if absent.any() else fine


def _selected(counts: FineCounts, which: Mask) -> FineCounts:
    groups = np.where(which, np.cumsum(which) - 1, -1)
    return counts.summed(groups, counts.bins[which], counts.parents[which])


def _joined(first: FineCounts, second: FineCounts) -> FineCounts:
    arrays = {
        name: None if value is None else np.concatenate([value, getattr(second, name)], axis=-1)
        for name, value in vars(first).items()
        if name != "bins"
    }
    return FineCounts(bins=first.bins.joined(second.bins), **arrays)  # type: ignore[arg-type]


class Splitter:
    """The means to put one channel, or a variation of it, on sub-bins.

    `grouped` has the nominal counts in the groups of the `grouping`. Call `cut` once to fix the
    parts of these, and then `refined` for each measurement.
    """

    def __init__(self, nominal: Measurement, grouping: layout.Grouping, adapts: bool) -> None:
        self._nominal, self._grouping, self._adapts = nominal, grouping, adapts
        self._inputs = finest(nominal)
        self.grouped = grouping.summed(self._inputs)
        self._smooth_truth, self._smooth_covariance = self._smoothed_truth(self.grouped)
        self._nominal_matrix = self.grouped.matrix

    def obstacle(self, axis: int, forced: bool) -> Obstacle | None:
        """Return why the axis cannot be cut. If the user `forced` it, reco edges are enough."""
        reco, bins = self._nominal.reco_edges, self.grouped.bins
        if forced and reco is not None and reco.n_axes == bins.n_axes:
            return None
        return obstacle(bins, reco, axis)

    def inferred(self, axis: int, like: InferredAxis | None) -> InferredAxis:
        """Infer the response along an axis, or raise `NoDetectorError`.

        It has the slices of another channel, `like`, if that is given.
        """
        reco = self._nominal.reco_edges
        assert reco is not None
        view = AxisView.of(self.grouped, reco, axis, self._adapts)
        return infer_axis(view, self._smooth_truth, like)

    def cut(self, parts: Indices, axes: dict[int, InferredAxis]) -> None:
        """Cut the groups into `parts[group, axis]`, with the response inferred along these `axes`.

        The difference that each alternative model makes is kept as an error of the response.
        """
        self._parts, self._axes = parts, axes
        n_models = max((len(inferred.models) for inferred in axes.values()), default=1)
        splits = []
        for model in range(n_models):
            slices = {
                axis: inferred.models[model if model < len(inferred.models) else 0]
                for axis, inferred in axes.items()
            }
            splits.append(_split(self.grouped, parts, slices))
        best, *alternatives = splits
        if not self._adapts:
            alternatives = [replace(each, shares=best.shares) for each in alternatives]
        response = best.response_keeping(self.grouped)
        self._errors = [
            alternative.response_to(best.shares, self.grouped) - response
            for alternative in alternatives
        ]
        self._split = replace(best, response=response)

    def _in_nominal_groups(self, measurement: Measurement) -> FineCounts | None:
        """Return a variation's counts in the nominal groups, or None if its inputs lack those.

        It must have the nominal input and truth bins, and fill every group that the nominal fills.
        """
        inputs = finest(measurement)
        counterparts = same_boxes(self._nominal.truth, measurement.truth)
        if not inputs.bins.matches(self._inputs.bins):
            return None
        if len(counterparts) != len(measurement.truth) or (counterparts < 0).any():
            return None
        grouped = self._grouping.summed(inputs)
        if not (grouped.generated[self.grouped.generated > 0] > 0).all():
            return None
        return replace(grouped, parents=counterparts[grouped.parents])

    def _split_of_truth_bins(self, measurement: Measurement, counts: FineCounts) -> _Split:
        """Return the nominal sub-bins as a split of a variation's `counts` on its truth bins.

        Sub-bins of a truth bin that it lacks are dropped. Bins that only it has stay uncut.
        """
        split = self._split
        counterparts = same_boxes(self._nominal.truth, measurement.truth)
        sources = counterparts[self._grouping.parents[split.sources]]
        weights = (np.maximum(self.grouped.generated, 0) + 1e-300)[split.sources] * split.shares
        kept = sources >= 0
        uncut = np.setdiff1d(counts.parents, sources)
        sums = sums_by(sources[kept], weights[kept])[sources[kept]]
        return _Split(
            bins=split.bins[kept].joined(counts.bins[uncut]),
            sources=np.concatenate([sources[kept], uncut]),
            shares=np.concatenate([weights[kept] / sums, np.ones(len(uncut))]),
            response=np.hstack(
                [split.response[:, kept], np.ones((len(counts.matched), len(uncut)))]
            ),
        )

    def refined(self, measurement: Measurement) -> tuple[Measurement, Array]:
        """Return one channel's signal on the sub-bins, and its smooth simulated truth there.

        It has no backgrounds, and its refinement has only the errors of the detector model.
        """
        counts = self._in_nominal_groups(measurement)
        if counts is None:
            return self._refined_from_truth_bins(measurement)
        split = self._split
        smooth, covariance = self._smooth_truth, self._smooth_covariance
        if not alike(counts.generated, self.grouped.generated):
            smooth, covariance = self._smoothed_truth(counts)
            split = split.following(self._smooth_truth[split.sources] * split.shares, smooth)
        if self._axes and not alike(counts.matrix, self._nominal_matrix):
            slices = {axis: along.varied(counts, smooth) for axis, along in self._axes.items()}
            split = replace(split, response=_split(counts, self._parts, slices).response)
        return _on_sub_bins(
            measurement, counts, split, smooth, covariance, tuple(self._errors), self._adapts
        )

    def _refined_from_truth_bins(self, measurement: Measurement) -> tuple[Measurement, Array]:
        """Return the same as `refined`, for a variation whose inputs lack the nominal groups."""
        counts = _counts_on_truth(measurement)
        split = self._split_of_truth_bins(measurement, counts)
        smooth, covariance = self._smoothed_truth(counts)
        nominal_truth = _nominal_truth_on(measurement.truth, self._nominal, fallback=smooth)
        split = split.following(split.shares * nominal_truth[split.sources], smooth)
        return _on_sub_bins(measurement, counts, split, smooth, covariance, (), self._adapts)

    def _smoothed_truth(self, counts: FineCounts) -> tuple[Array, Array | None]:
        """Return the simulated truth without its noise, and the covariance of its logarithm."""
        return smoothed(counts.bins, counts.generated, counts.generated_variances, self._adapts)


def _nominal_truth_on(bins: Binning, nominal: Measurement, fallback: Array) -> Array:
    """Return the nominal simulated truth on a variation's bins; `fallback` in those it lacks."""
    counterparts = same_boxes(bins, nominal.truth)
    return np.where(counterparts >= 0, _counts_on_truth(nominal).generated[counterparts], fallback)


def _on_sub_bins(
    measurement: Measurement,
    counts: FineCounts,
    split: _Split,
    smooth: Array,
    covariance: Array | None,
    errors: tuple[Array, ...],
    end_points: bool,
) -> tuple[Measurement, Array]:
    """Return a channel's signal on the sub-bins of `split`, and its smooth simulated truth there.

    `smooth` and `covariance` are the `_smoothed_truth` of the `counts` that are split.
    """
    matrix = split.response_keeping(counts)
    parents = counts.parents[split.sources]
    shape = smooth[split.sources] * split.shares
    reference: Array | None = shape
    removed = removed_noise(counts.generated, smooth)[split.sources]
    if covariance is not None:
        covariance = covariance[np.ix_(split.sources, split.sources)]
    if measurement.reference is None:
        reference = None
    elif not alike(measurement.reference, measurement.generated):
        reference, covariance = _given_reference(
            measurement, split.bins, parents, shape, end_points
        )
        sums = sums_by(parents, reference, len(measurement.truth))
        removed = (removed_noise(measurement.reference, sums) * ~measurement.truth.outside)[parents]
    response = Response(matrix, measurement.fake_rate, _shared_noise(measurement, counts, split))
    refined = Measurement(
        truth=split.bins,
        channels={SINGLE: Channel(measurement.reco_edges, response)},
        reference=reference,
        refinement=Refinement(measurement.truth, parents, covariance, errors, removed),
    )
    return refined, shape


def _shared_noise(
    measurement: Measurement, counts: FineCounts, split: _Split
) -> SimulationNoise | None:
    """Return the simulation's noise, which the sub-bins of one bin of `counts` share."""
    coarse_noise = measurement.lead_channel.response.noise
    if coarse_noise is None:
        return None
    noise = counts.noise(coarse_noise.fakes)
    if noise is None:
        return None
    return replace(noise, matrix=counts.matrix, columns=split.sources)


def _given_reference(
    measurement: Measurement, bins: Binning, parents: Indices, shape: Array, end_points: bool
) -> tuple[Array, Array | None]:
    """Return a reference other than the simulated truth on the sub-bins, and its ln covariance.

    Within a truth bin it keeps the finer structure of the simulated `shape`.
    """
    assert measurement.reference is not None
    variances = measurement.reference_variances
    smooth, covariance = smoothed(measurement.truth, measurement.reference, variances, end_points)
    if covariance is not None:
        covariance = covariance[np.ix_(parents, parents)]
    reference = reweighted(bins, parents, shape, np.maximum(smooth, 0))
    if _flow_follows_neighbours(measurement):
        reference = continued(bins, shape, reference)
    return reference, covariance


def _flow_follows_neighbours(measurement: Measurement) -> bool:
    """Whether the reference's flow bins just have their neighbours' ratio to the simulation."""
    truth, reference, generated = measurement.truth, measurement.reference, measurement.generated
    if reference is None or generated is None or not truth.outside.any():
        return False
    ratios = ratio(reference, generated)
    return bool(np.allclose(ratios, ratios[truth.nearest(~truth.outside & (ratios > 0))]))
