"""One channel's response and reference on the finer bins, and those of its variations."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask, floats, ratio, sums_by
from gpunfold.gp.denoising import smoothed
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import same_boxes, sum_into
from gpunfold.model.channel import SINGLE, Channel
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import Measurement, Refinement
from gpunfold.model.response import Response
from gpunfold.model.systematics.changes import alike
from gpunfold.subdivision import layout
from gpunfold.subdivision.curves import SLICES
from gpunfold.subdivision.reweighting import continued, reweighted
from gpunfold.subdivision.splitting import (
    Inferred,
    Slices,
    infer_slices,
    obstacle,
)


@dataclass(frozen=True, eq=False)
class _Split:
    """Sub-bin s has the share `shares[s]` of the bin `sources[s]`, and about `response[:, s]`."""

    bins: Binning
    sources: Indices
    shares: Array
    response: Array

    def shared(self, counts: FineCounts) -> Array:
        """The response of the sub-bins that keeps the sum of every cell."""
        model = np.maximum(self.response, 0)
        # Where the model has next to nothing, a cell is shared evenly.
        model = model + 1e-12 * model.max(axis=0) + 1e-300
        sums = sum_into(model * self.shares, self.sources, len(counts.bins), axis=1)
        return floats(model * ratio(counts.matrix, sums)[:, self.sources])


def _split(counts: FineCounts, parts: Indices, slices: dict[int, Slices]) -> _Split:
    """Along each axis for which there are `slices`."""
    lows, highs, sources, shares, columns = [], [], [], [], []
    for source, numbers in enumerate(parts):
        for place in itertools.product(*map(range, numbers)):
            low, high = counts.bins.low[source].copy(), counts.bins.high[source].copy()
            share, column = 1.0, np.ones(len(counts.matched))
            for axis, cut in slices.items():
                first, last = (SLICES // numbers[axis] * (place[axis] + end) for end in (0, 1))
                low[axis], high[axis] = cut.edges[source, [first, last]]
                own = cut.shares[source, first:last] + 1e-300
                share *= own.sum()
                column = column * (cut.found[:, source, first:last] @ own / own.sum())[cut.rows]
            lows.append(low)
            highs.append(high)
            sources.append(source)
            shares.append(share)
            columns.append(column)
    bins = Binning(floats(lows), floats(highs), counts.bins.outside[sources])
    return _Split(bins, np.array(sources), floats(shares), np.column_stack(columns))


def _counts(measurement: Measurement) -> FineCounts:
    """On its own truth bins. A response without a simulation is weighted by its reference."""
    generated = measurement.reference if measurement.generated is None else measurement.generated
    if measurement.generated is None:
        sizes = np.where(measurement.truth.outside, 1, measurement.truth.volumes)
        generated = sizes if generated is None else np.maximum(generated, 1e-30 * generated.max())
    assert generated is not None
    return FineCounts.of(measurement.lead_channel.response, measurement.truth, generated)


def finest(measurement: Measurement) -> FineCounts:
    """With the bins of the measurement that its finer inputs leave out, which are empty."""
    detail, own = measurement.lead_channel.fine_counts, _counts(measurement)
    if detail is None:
        return own
    absent = ~np.isin(own.parents, detail.parents)
    return _joined(detail, _taken(own, absent)) if absent.any() else detail


def _taken(counts: FineCounts, which: Mask) -> FineCounts:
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
    """One channel's nominal measurement on the bins of a `grouping`, ready to cut them further."""

    def __init__(self, nominal: Measurement, grouping: layout.Grouping) -> None:
        self._nominal, self._atoms, self._grouping = nominal, finest(nominal), grouping
        self.units = units = self._units(self._atoms)
        self._smooth = smoothed(units.bins, units.generated, units.generated_variances)
        self._generated, self._matrix = units.generated, units.matrix

    def _units(self, atoms: FineCounts) -> FineCounts:
        grouping = self._grouping
        return atoms.summed(grouping.groups, grouping.bins, grouping.parents)

    def obstacle(self, axis: int, forced: bool) -> str | None:
        reco, bins = self._nominal.reco_edges, self.units.bins
        possible = forced and reco is not None and reco.n_axes == bins.n_axes
        return None if possible else obstacle(bins, reco, axis)

    def inferred(self, axis: int, like: Inferred | None) -> Inferred:
        """With the slices of another channel, if it is given. Raises `NoDetectorError`."""
        reco = self._nominal.reco_edges
        assert reco is not None
        return infer_slices(
            self.units, self._smooth[0], reco, axis, like.models[0] if like else None
        )

    def cut(self, parts: Indices, axes: dict[int, Inferred]) -> None:
        self._parts, self._axes, units = parts, axes, self.units
        first, *others = (
            _split(units, parts, {axis: own.models[model] for axis, own in axes.items()})
            for model in range(max((len(own.models) for own in axes.values()), default=1))
        )
        best = first.shared(units)
        self._errors = [replace(o, shares=first.shares).shared(units) - best for o in others]
        self._split = replace(first, response=best)

    def _units_of(self, measurement: Measurement) -> tuple[FineCounts, _Split]:
        """Its counts on the nominal bins if its inputs have those, or else on its own."""
        atoms, split = finest(measurement), self._split
        theirs = same_boxes(self._nominal.truth, measurement.truth)
        if atoms.bins.matches(self._atoms.bins) and len(theirs) == len(measurement.truth):
            units = self._units(atoms)
            if (theirs >= 0).all() and ((units.generated > 0) >= (self._generated > 0)).all():
                return replace(units, parents=theirs[units.parents]), split
        own = _counts(measurement)
        sources = theirs[self._grouping.parents[split.sources]]
        weights = (np.maximum(self._generated, 0) + 1e-300)[split.sources] * split.shares
        kept, extra = sources >= 0, np.setdiff1d(own.parents, sources)
        sums = sums_by(sources[kept], weights[kept])[sources[kept]]
        return own, _Split(
            split.bins[kept].joined(own.bins[extra]),
            np.concatenate([sources[kept], extra]),
            np.concatenate([weights[kept] / sums, np.ones(len(extra))]),
            np.hstack([split.response[:, kept], np.ones((len(own.matched), len(extra)))]),
        )

    def refined(self, measurement: Measurement) -> tuple[Measurement, Array]:
        """Return one channel's signal on the finer bins, and its smooth simulated truth there.

        It has no backgrounds, and its refinement has only the errors of the detector model.
        """
        units, split = self._units_of(measurement)
        own_bins, nominal = split is not self._split, self._nominal
        smooth, covariance = self._smooth
        if own_bins or not alike(units.generated, self._generated):
            smooth, covariance = smoothed(units.bins, units.generated, units.generated_variances)
            before = self._smooth[0][self._split.sources] * self._split.shares
            if own_bins:
                before = split.shares * _nominal_on(nominal, measurement, smooth)[split.sources]
            split = _following(split, before, smooth)
        if not own_bins and self._axes and not alike(units.matrix, self._matrix):
            slices = {axis: own.varied(units, smooth) for axis, own in self._axes.items()}
            split = replace(split, response=_split(units, self._parts, slices).response)
        matrix, parents = split.shared(units), units.parents[split.sources]
        shape = smooth[split.sources] * split.shares
        reference: Array | None = shape
        if covariance is not None:
            covariance = covariance[np.ix_(split.sources, split.sources)]
        if measurement.reference is None:
            reference = None
        elif not alike(measurement.reference, measurement.generated):
            reference, covariance = _own_reference(measurement, split.bins, parents, shape)
        noise = measurement.lead_channel.response.noise
        if noise is not None and (noise := units.noise(noise.fakes)) is not None:
            noise = replace(noise, matrix=units.matrix, columns=split.sources)
        response = Response(matrix, measurement.fake_rate, noise)
        errors = [] if own_bins else self._errors
        return Measurement(
            truth=split.bins,
            channels={SINGLE: Channel(measurement.reco_edges, response)},
            reference=reference,
            refinement=Refinement(measurement.truth, parents, covariance, tuple(errors)),
        ), shape


def _nominal_on(nominal: Measurement, measurement: Measurement, fallback: Array) -> Array:
    """The nominal simulated truth on the bins of a variation."""
    ours = same_boxes(measurement.truth, nominal.truth)
    return np.where(ours >= 0, _counts(nominal).generated[ours], fallback)


def _following(split: _Split, before: Array, sums: Array) -> _Split:
    """With the shares of a spectrum that differs smoothly from `before`, and has these sums."""
    after = reweighted(split.bins, split.sources, before, sums)
    totals = sums_by(split.sources, after, len(sums))[split.sources]
    return replace(split, shares=np.where(totals > 0, ratio(after, totals), split.shares))


def _own_reference(
    measurement: Measurement, bins: Binning, parents: Indices, shape: Array
) -> tuple[Array, Array | None]:
    """A prior shape that is not the simulated truth keeps the simulation's finer structure."""
    assert measurement.reference is not None
    variances = measurement.reference_variances
    smooth, covariance = smoothed(measurement.truth, measurement.reference, variances)
    spread = None if covariance is None else covariance[np.ix_(parents, parents)]
    reference = reweighted(bins, parents, shape, np.maximum(smooth, 0))
    return continued(bins, shape, reference) if _follows(measurement) else reference, spread


def _follows(measurement: Measurement) -> bool:
    """Whether the reference's flow bins just have their neighbours' ratio to the simulation."""
    truth, reference, generated = measurement.truth, measurement.reference, measurement.generated
    if reference is None or generated is None or not truth.outside.any():
        return False
    ratios = ratio(reference, generated)
    return bool(np.allclose(ratios, ratios[truth.nearest(~truth.outside & (ratios > 0))]))
