"""Several data sets that measure one truth, as one measurement with their reco bins in a row."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Indices, floats, ratio
from gpunfold.basics.findings import Finding, about, finding
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import same_boxes
from gpunfold.model.backgrounds import BackgroundTemplate
from gpunfold.model.channel import SINGLE, Channel
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import Response

# If a flow bin's size relative to its neighbour differs between two simulations by more than this
# factor, they do not mean the same by that bin.
_OTHER_FLOW = 1.5
_MIXED = finding(
    "simulated_shape",
    "Some channels have an exact response, so the shape within truth bins is not fitted in those "
    "that have a simulation.",
)


def joined(channels: Mapping[str, Measurement], lead: str | None = None) -> Measurement:
    """Join measurements of one channel each. The `SINGLE` one is returned as it is.

    The channel `lead` gives the reference. By default it is the one that knows it best.
    """
    if SINGLE in channels:
        return channels[SINGLE]
    signals = {name: single for name, single in sorted(channels.items()) if single.has_signal}
    lead = _checked_lead(signals, lead)
    leading = signals[lead]
    truth, reference = _common_truth([leading, *signals.values()])
    on_common_bins = {
        name: _on_truth_bins(single, truth, reference, leading) for name, single in channels.items()
    }
    variances = leading.reference_variances
    if variances is not None:
        variances = _taken(variances, same_boxes(truth, leading.truth))
    limits.check_bins(sum(own.n_reco for own in channels.values()), limits.MAX_RECO_BINS, "reco")
    notes = channel_notes({name: single.notes for name, single in channels.items()})
    if len({single.generated is None for single in signals.values()}) > 1:
        notes.append(_MIXED)
    return Measurement(
        truth=truth,
        channels=_with_common_fine_counts(on_common_bins),
        lead=lead,
        backgrounds={name: _background(name, channels) for name in _background_names(channels)},
        fixed_fakes=any(single.fixed_fakes for single in channels.values()),
        reference=reference,
        reference_variances=variances,
        notes=(*notes, *_unscaled_notes(channels)),
    )


def _checked_lead(signals: Mapping[str, Measurement], wanted: str | None) -> str:
    """Return the name of the lead, once all channels with a signal prove to have its truth bins."""
    if not signals:
        raise InputError("No channel has a signal. Give at least one a response.")
    if wanted is not None and wanted in signals:
        lead = wanted
    else:
        lead = max(signals, key=lambda name: _rank_as_lead(signals[name]))
    for name, single in signals.items():
        if not single.reported.matches(signals[lead].reported):
            raise InputError(
                f"The channels {lead} and {name} have different truth bins. Merge them onto "
                "common ones."
            )
    return lead


def channel_notes(notes: Mapping[str, Iterable[Finding]]) -> list[Finding]:
    """Return each finding once, with the names of the channels that have it."""
    names: dict[Finding, list[str]] = {}
    for name, findings in notes.items():
        for found in findings:
            # Rows that count within one channel mean nothing among all reco bins.
            names.setdefault(replace(found, reco_bins=()), []).append(name)
    return [about(f"In {', '.join(channels)}", found) for found, channels in names.items()]


def _rank_as_lead(measurement: Measurement) -> tuple[bool, bool, float]:
    """Return a key that is largest for the best lead.

    It says whether the channel has a reference, whether the user chose that, and how many
    effective events it has.
    """
    reference, variances = measurement.reference, measurement.reference_variances
    if reference is None:
        return False, False, 0.0
    generated = measurement.generated
    chosen = generated is not None and not np.array_equal(reference, generated)
    exact = variances is None or not variances.any()
    return True, chosen, np.inf if exact else reference.sum() ** 2 / floats(variances).sum()


def _taken(values: Array, cells: Indices) -> Array:
    """Take these `cells` along the last axis, with zero for the cell −1."""
    return np.where(cells >= 0, values[..., cells], 0)


def _relative_flow(truth: Binning, values: Array) -> tuple[Array, Indices]:
    """Return each bin's ratio to the nearest filled bin in range, and the index of that bin."""
    nearest = truth.nearest(~truth.outside & (values > 0))
    return values / values[nearest], nearest


def _common_truth(measurements: list[Measurement]) -> tuple[Binning, Array | None]:
    """Return the first one's truth bins and reference, then the flow bins that only others have."""
    truth, reference = measurements[0].truth, measurements[0].reference
    for other in measurements[1:]:
        cells = same_boxes(other.truth, truth)
        if not (extra := cells < 0).any():
            continue
        if reference is not None:
            added = np.zeros(extra.sum())
            if other.reference is not None:
                relative, nearest = _relative_flow(other.truth, other.reference)
                added = (relative * reference[cells[nearest]])[extra]
            reference = np.concatenate([reference, added])
        truth = truth.joined(other.truth[extra])
    return truth, reference


def _on_truth_bins(
    single: Measurement, truth: Binning, reference: Array | None, lead: Measurement
) -> Channel:
    """Return a measurement's one channel on the common `truth` bins.

    One parameter describes a flow bin in all channels. Where this simulation's flow bin is unlike
    the lead's, it is resized to match, and its column of the response is divided by that factor.
    """
    channel = single.lead_channel
    if not channel.has_signal:
        return Channel(channel.edges, Response.exact(np.zeros((channel.n_reco, len(truth)))))
    cells = same_boxes(truth, single.truth)
    factors = np.ones(len(truth))
    generated, counts, noise = channel.generated, channel.fine_counts, channel.response.noise
    if generated is not None:
        generated = _taken(generated, cells)
        if reference is not None and truth.outside.any():
            relative, nearest = _relative_flow(truth, _lead_truth(lead, truth, reference))
            wanted = relative * generated[nearest]
            arbitrary = single.unrecorded_flow or lead.unrecorded_flow
            factors = _flow_factors(ratio(wanted, generated), truth, arbitrary)
            generated = np.where(cells >= 0, generated * factors, wanted)
    if counts is not None:
        places = same_boxes(single.truth, truth)
        parents = np.where(counts.parents >= 0, places[counts.parents], -1)
        counts = _resized(counts, parents, np.where(parents >= 0, factors[parents], 1))
    if noise is not None:
        matched = _taken(noise.matched, cells) / factors**2
        missed = _taken(noise.missed, cells) / factors**2
        noise = replace(noise, matched=matched, missed=missed)
    matrix = _taken(channel.response.matrix, cells) / factors
    response = Response(matrix, channel.response.fake_rate, noise)
    return replace(channel, response=response, generated=generated, fine_counts=counts)


def _lead_truth(lead: Measurement, truth: Binning, reference: Array) -> Array:
    """Return the lead's simulated truth on the common bins, and the reference where it has none."""
    if lead.generated is None:
        return reference
    cells = same_boxes(truth, lead.truth)
    size = lead.generated.sum() / reference[cells >= 0].sum()
    return np.where(cells >= 0, lead.generated[cells], size * reference)


def _flow_factors(change: Array, truth: Binning, arbitrary: bool) -> Array:
    """Return the `change` that matches the lead for flow bins that need it, and 1 for all others.

    The size of a flow bin is `arbitrary` if a simulation did not record it.
    """
    differs = np.abs(np.log(np.where(change > 0, change, 1))) > np.log(_OTHER_FLOW)
    differs |= (change > 0) & arbitrary
    return np.where(truth.outside & differs, change, 1)


def _resized(counts: FineCounts, parents: Indices, factors: Array) -> FineCounts:
    """Return the counts with other `parents`, and their generated events times `factors`."""
    variances = counts.generated_variances
    return replace(
        counts,
        parents=parents,
        generated=counts.generated * factors,
        generated_variances=None if variances is None else variances * factors**2,
    )


def _with_common_fine_counts(channels: Mapping[str, Channel]) -> dict[str, Channel]:
    """Keep the finer truth bins only if every channel with a signal has the same."""
    needed = [channel.fine_counts for channel in channels.values() if channel.has_signal]
    known = [counts for counts in needed if counts is not None]
    if len(known) < len(needed) or not all(c.bins.matches(known[0].bins) for c in known):
        return {name: replace(channel, fine_counts=None) for name, channel in channels.items()}
    parents = np.max([counts.parents for counts in known], axis=0)

    def with_common_parents(channel: Channel) -> Channel:
        if (counts := channel.fine_counts) is None:
            return channel
        matched = counts.matched * (counts.parents == parents)
        return replace(channel, fine_counts=replace(counts, parents=parents, matched=matched))

    return {name: with_common_parents(channel) for name, channel in channels.items()}


def _background_names(channels: Mapping[str, Measurement]) -> list[str]:
    return list(dict.fromkeys(name for single in channels.values() for name in single.backgrounds))


def _entries(name: str, channels: Mapping[str, Measurement]) -> dict[str, BackgroundTemplate]:
    """Return the background of this name in each channel that has it."""
    return {
        channel: single.backgrounds[name]
        for channel, single in channels.items()
        if name in single.backgrounds
    }


def _background(name: str, channels: Mapping[str, Measurement]) -> BackgroundTemplate:
    """Return the background of this name on the reco bins of all channels in a row."""
    entries = _entries(name, channels)
    free = [channel for channel, entry in entries.items() if entry.free]
    if free and len(free) < len(entries):
        other = next(channel for channel in entries if channel not in free)
        raise InputError(
            f"The background {name!r} is free in {free[0]}, but not in {other}. One name is one "
            "parameter: make it free in both, or give them different names."
        )
    interpolations = {entry.interpolation for entry in entries.values()} - {None}
    if len(interpolations) > 1:
        raise InputError(f"The background {name!r} has two kinds of interpolation. Choose one.")

    def stacked(key: str) -> Array:
        """Return this field on all reco bins, with zeros in channels without the background."""
        return np.concatenate(
            [
                np.zeros(single.n_reco) + getattr(entries.get(channel), key, 0)
                for channel, single in channels.items()
            ]
        )

    control_regions = [entries[channel] for channel in entries if not channels[channel].has_signal]
    return BackgroundTemplate(
        stacked("values"),
        stacked("variances"),
        stacked("uncertainty"),
        free=bool(free),
        marginalise=any(entry.marginalise for entry in entries.values()),
        controlled=any(entry.shift.any() for entry in control_regions),
        interpolation=next(iter(interpolations), None),
    )


def _unscaled_notes(channels: Mapping[str, Measurement]) -> list[Finding]:
    """Warn of each background that has an uncertainty in only some of its channels."""
    notes = []
    for name in _background_names(channels):
        entries = _entries(name, channels)
        fixed = [channel for channel, entry in entries.items() if not np.any(entry.uncertainty)]
        if 0 < len(fixed) < len(entries):
            notes.append(
                finding(
                    "partly_fixed_background",
                    f"The background {name!r} has no uncertainty in {', '.join(fixed)}, so its "
                    "parameter does not scale it there.",
                )
            )
    return notes
