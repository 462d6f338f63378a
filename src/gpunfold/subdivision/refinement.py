"""A measurement, with all its channels and variations, on sub-bins."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.basics.findings import Finding, finding
from gpunfold.histograms.binning import Binning
from gpunfold.model.channel import SINGLE, Channel
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import Response
from gpunfold.model.systematics.changes import alike
from gpunfold.subdivision import layout
from gpunfold.subdivision.discrete import is_discrete, is_index
from gpunfold.subdivision.inferring import InferredAxis, Obstacle
from gpunfold.subdivision.residual import first_order_error
from gpunfold.subdivision.slices import NoDetectorError
from gpunfold.subdivision.splitter import Splitter, finest


def _signal_channels(measurement: Measurement) -> dict[str, Measurement]:
    """Return each channel that has a signal as a measurement, with the lead channel first."""
    names = dict.fromkeys([measurement.lead, *measurement.channels])
    return {
        name: measurement.alone(name) for name in names if measurement.channels[name].has_signal
    }


def _stacked_inputs(nominal: Measurement, signals: dict[str, Measurement]) -> FineCounts:
    """Return the counts on the input bins, as if one simulation had filled all channels.

    In each bin, that simulation has the statistical precision of the poorest channel's.
    """
    counts_by_channel = {name: finest(signal) for name, signal in signals.items()}
    lead = next(iter(counts_by_channel.values()))
    if len(nominal.channels) == 1:
        return lead
    matched = np.zeros((nominal.n_reco, len(lead.bins)))
    variances = []
    for name, counts in counts_by_channel.items():
        matched[nominal.rows[name]] = counts.matrix * lead.generated
        if counts.generated_variances is not None:
            scale = lead.generated.sum() / counts.generated.sum()
            variances.append(counts.generated_variances * scale**2)
    largest = np.max(variances, axis=0) if variances else None
    return replace(lead, matched=matched, matched_variances=None, generated_variances=largest)


def _wanted_parts(counts: FineCounts, parts: int | Array, generous: bool) -> Indices:
    """Return the parts [bin, axis] of the bins of `counts`, for the arguments of `Subdivision`."""
    if isinstance(parts, int):
        wanted = np.full(counts.bins.low.shape, parts)
        limits.check_bins(int(wanted.prod(axis=1).sum()), limits.MAX_TRUTH_BINS, "fitted")
        return wanted
    events = parts @ counts.matched
    needed = layout.needed_parts(counts, events, ignore_noise=generous)
    budget = layout.most_bins(counts.bins)
    if generous:
        budget *= 2
    return layout.affordable(counts.bins, needed, budget)


class Subdivision:
    """The sub-bins of a nominal measurement, which its channels and variations share.

    `parts` is their number along each axis of a bin. If it is the data's `statistics.precision`
    instead, they are chosen for that. A `generous` choice ignores the simulation's noise, and may
    have twice the bins that a fit can afford. `adapts` is `LogGP.adaptive_reference`. `notes` are
    findings for the user.
    """

    def __init__(
        self, nominal: Measurement, parts: int | Array, generous: bool = False, adapts: bool = True
    ) -> None:
        self._nominal = nominal
        self._signals = _signal_channels(nominal)
        self._refined_nominal: dict[str, tuple[Measurement, Array]] = {}
        self.notes: list[Finding] = []

        # The edges of the inputs give as many of the wanted parts as they can.
        inputs = _stacked_inputs(nominal, self._signals)
        coarse = layout.with_flow_cut_up(inputs, nominal.truth)
        wanted = _wanted_parts(coarse.summed(inputs), parts, generous)
        grouping, remaining = layout.cut_finer(inputs, coarse, wanted)
        self._splitters = {
            name: Splitter(signal, grouping, adapts) for name, signal in self._signals.items()
        }

        # The remaining parts are inferred, except in empty groups and along discrete axes.
        grouped = next(iter(self._splitters.values())).grouped
        remaining[grouped.generated <= 0] = 1
        self._continuous_axes: list[int] = []
        for axis in range(grouped.bins.n_axes):
            if is_discrete(inputs, axis):
                remaining[:, axis] = 1
            elif is_index(inputs.bins, axis) and not isinstance(parts, int):
                remaining[:, axis] = 1
                self.notes.append(_taken_as_index(axis, grouped.bins.n_axes))
            else:
                self._continuous_axes.append(axis)
        self._cut_groups(grouped, remaining, forced=isinstance(parts, int))

    def _cut_groups(self, grouped: FineCounts, parts: Indices, forced: bool) -> None:
        """Cut every channel's groups into `parts[group, axis]`, and warn of abrupt structure.

        `parts` is set to 1 along an axis on which the response is not inferred.
        """
        axes_by_channel: dict[str, dict[int, InferredAxis]] = {name: {} for name in self._splitters}
        unresolved = np.zeros(len(self._nominal.truth), bool)
        for axis in self._continuous_axes:
            by_channel = self._infer(grouped, axis, parts[:, axis].max() > 1, forced)
            if not by_channel:
                parts[:, axis] = 1
            for name, inferred in by_channel.items():
                axes_by_channel[name][axis] = inferred
                unresolved[grouped.parents[inferred.unresolved]] = True
        for name, splitter in self._splitters.items():
            splitter.cut(parts, axes_by_channel[name])
        if unresolved.any():
            self.notes.append(_too_sharp(self._nominal.truth, unresolved))

    def _infer(
        self, grouped: FineCounts, axis: int, needed: bool, forced: bool
    ) -> dict[str, InferredAxis]:
        """Return each channel's inferred response along an axis, if it is `needed`.

        If any channel has an obstacle, the result is empty and the notes may say why.
        """
        by_channel: dict[str, InferredAxis] = {}
        for name, splitter in self._splitters.items():
            obstacle = splitter.obstacle(axis, forced)
            if obstacle is None and needed:
                first = next(iter(by_channel.values()), None)
                try:
                    by_channel[name] = splitter.inferred(axis, like=first)
                except NoDetectorError as error:
                    obstacle = Obstacle(str(error))
            if obstacle is not None:
                cut_by_inputs = grouped.bins.shape[axis] > self._nominal.truth.shape[axis]
                if obstacle.discrete or not cut_by_inputs:
                    self.notes.append(_not_inferred(obstacle, name, axis, grouped.bins.n_axes))
                return {}
        return by_channel

    def refined(self, measurement: Measurement) -> Measurement:
        """Return the nominal measurement or a variation on the sub-bins, with its systematics."""
        refined = self._without_systematics(measurement)

        def on_sub_bins(other: Measurement) -> Measurement:
            if other.channels is measurement.channels and other.reference is measurement.reference:
                return refined.with_backgrounds(other.backgrounds)
            return self._without_systematics(other)

        sources = {
            name: source.on_finer_bins(on_sub_bins)
            for name, source in measurement.systematics.items()
        }
        notes = (*measurement.notes, *self.notes)
        return replace(refined, systematics=sources, groups=measurement.groups, notes=notes)

    def _refined_channel(self, name: str, signal: Measurement) -> tuple[Measurement, Array]:
        """Return `Splitter.refined` of one channel.

        Most variations leave most of several channels as they are, so the nominal result is kept.
        """
        nominal = self._signals[name]
        unchanged = (
            len(self._nominal.channels) > 1
            and alike(signal.folding, nominal.folding)
            and alike(signal.generated, nominal.generated)
            and alike(signal.reference, nominal.reference)
        )
        if not unchanged:
            return self._splitters[name].refined(signal)
        if name not in self._refined_nominal:
            self._refined_nominal[name] = self._splitters[name].refined(nominal)
        return self._refined_nominal[name]

    def _without_systematics(self, measurement: Measurement) -> Measurement:
        """Return all channels and backgrounds on the sub-bins, with the errors of the response."""
        signals = {
            name: self._refined_channel(name, signal)
            for name, signal in _signal_channels(measurement).items()
        }
        lead, shape = next(iter(signals.values()))
        assert lead.refinement is not None
        n_truth = len(lead.truth)
        n_errors = max(len(own.refinement.errors) for own, _ in signals.values() if own.refinement)
        model_errors = [np.zeros((measurement.n_reco, n_truth)) for _ in range(n_errors)]
        channels = {}
        for name, channel in measurement.channels.items():
            if name not in signals:  # a control region
                empty = Response.exact(np.zeros((channel.n_reco, n_truth)))
                channels[name] = Channel(channel.edges, empty)
                continue
            signal, _ = signals[name]
            assert signal.refinement is not None
            channels[name] = Channel(channel.edges, signal.lead_channel.response)
            for error, block in zip(model_errors, signal.refinement.errors, strict=False):
                error[measurement.rows[name]] = block
        refined = Measurement(
            truth=lead.truth,
            channels=channels,
            lead=measurement.lead,
            backgrounds=measurement.backgrounds,
            fixed_fakes=measurement.fixed_fakes,
            scaling=measurement.scaling,
            reference=lead.reference,
            notes=measurement.notes,
        )
        slope_error = first_order_error(
            refined.response_matrix, lead.truth, shape, self._continuous_axes
        )
        errors = (slope_error, *model_errors)
        return replace(refined, refinement=replace(lead.refinement, errors=errors))


def _too_sharp(truth: Binning, unresolved: Mask) -> Finding:
    bins = truth.name_bins(unresolved)
    return finding(
        "sharp_structure",
        f"The simulated spectrum or efficiency changes abruptly in or beside {bins}. Its shape "
        "within those bins is a guess, which can bias the result beyond `response_within_bins`. "
        "Give a finer migration.",
        bins=truth.rows(unresolved),
    )


def _taken_as_index(axis: int, n_axes: int) -> Finding:
    along = f" along axis {axis}" if n_axes > 1 else ""
    return finding(
        "discrete_axis",
        f"The truth bins{along} are taken to be discrete, or to number the bins, with no shape "
        "within them. If the variable is continuous, give `subdivide` a number.",
    )


def _not_inferred(obstacle: Obstacle, channel: str, axis: int, n_axes: int) -> Finding:
    reason = obstacle.reason if channel == SINGLE else f"in {channel}, {obstacle.reason}"
    along = f" along axis {axis}" if n_axes > 1 else ""
    return finding(
        "simulated_shape",
        f"How the response varies within truth bins{along} cannot be inferred: {reason}. The "
        "simulated shape is assumed there, and the source `response_within_bins` estimates the "
        "bias. Give finer inputs; or for a discrete variable, `subdivide: 1`.",
    )
