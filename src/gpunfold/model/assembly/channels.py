"""Several data sets that measure one truth, as one measurement with their reco bins in a row."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, Indices, floats, ratio
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import same_boxes
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import BackgroundTemplate, Channel, Measurement, Part
from gpunfold.model.response import Response

# Beyond this factor, two simulations do not mean the same by a flow bin.
_OTHER_FLOW = 1.5
_MIXED = (
    "Some channels have an exact response, so the shape within truth bins is not fitted in those "
    "that have a simulation."
)


def has_signal(measurement: Measurement) -> bool:
    return bool(measurement.response.matrix.any())


def joined(channels: Mapping[str, Measurement], lead: str | None = None) -> Measurement:
    """The channel `lead` gives the reference. By default it is the one that knows it best."""
    signal = {name: own for name, own in sorted(channels.items()) if has_signal(own)}
    if not signal:
        raise InputError("No channel has a signal. Give at least one a response.")
    lead = lead if lead in signal else max(signal, key=lambda name: _standing(signal[name]))
    assert lead is not None
    first = signal[lead]
    for name, own in signal.items():
        if not own.reported.matches(first.reported):
            raise InputError(
                f"The channels {lead} and {name} have different truth bins. Merge them onto "
                "common ones."
            )
    truth, reference = _common_truth([first, *signal.values()])
    simulated = all(own.generated is not None for own in signal.values())
    parts = _with_common_detail(
        [_part(name, own, truth, reference, first) for name, own in channels.items()]
    )
    channel = Channel(
        edges=None,
        response=first.response,
        backgrounds=_backgrounds(channels),
        fixed_fakes=any(own.channel.fixed_fakes for own in channels.values()),
        lead=lead,
    ).with_parts(parts)
    cells, variances = same_boxes(truth, first.truth), first.reference_variances
    notes = channel_notes({name: own.notes for name, own in channels.items()})
    notes += [_MIXED] * (not simulated and any(m.generated is not None for m in signal.values()))
    return Measurement(
        truth=truth,
        channel=channel,
        reference=reference,
        reference_variances=None if variances is None else _taken(variances, cells),
        generated=next(p.generated for p in parts if p.name == lead) if simulated else None,
        notes=(*notes, *_unscaled_notes(channels)),
    )


def channel_notes(notes: Mapping[str, Iterable[str]]) -> list[str]:
    """Each text once, with the channels that have it."""
    names: dict[str, list[str]] = {}
    for name, texts in notes.items():
        for text in texts:
            names.setdefault(text, []).append(name)
    return [f"In {', '.join(own)}: {text}" for text, own in names.items()]


def _standing(measurement: Measurement) -> tuple[bool, bool, float]:
    """A reference that the user chose comes first, then the most precise."""
    reference, variances = measurement.reference, measurement.reference_variances
    if reference is None:
        return False, False, 0.0
    generated = measurement.generated
    chosen = generated is not None and not np.array_equal(reference, generated)
    exact = variances is None or not variances.any()
    return True, chosen, np.inf if exact else reference.sum() ** 2 / floats(variances).sum()


def _taken(values: Array, cells: Indices) -> Array:
    """Along the last axis, with zero for the cell −1."""
    return np.where(cells >= 0, values[..., cells], 0)


def _relative_flow(truth: Binning, values: Array) -> tuple[Array, Indices]:
    """Each bin over the nearest filled one in range, and that one."""
    nearest = truth.nearest(~truth.outside & (values > 0))
    return values / values[nearest], nearest


def _common_truth(measurements: list[Measurement]) -> tuple[Binning, Array | None]:
    """The first one's bins and reference, and then the flow bins that only others have."""
    truth, reference = measurements[0].truth, measurements[0].reference
    for own in measurements[1:]:
        cells = same_boxes(own.truth, truth)
        if not (extra := cells < 0).any():
            continue
        if reference is not None:
            added = np.zeros(extra.sum())
            if own.reference is not None:
                relative, nearest = _relative_flow(own.truth, own.reference)
                added = (relative * reference[cells[nearest]])[extra]
            reference = np.concatenate([reference, added])
        truth = truth.joined(own.truth[extra])
    return truth, reference


def _part(
    name: str, own: Measurement, truth: Binning, reference: Array | None, lead: Measurement
) -> Part:
    channel = own.channel
    if not has_signal(own):
        return Part(name, channel.edges, Response.exact(np.zeros((len(channel), len(truth)))))
    cells, factors = same_boxes(truth, own.truth), np.ones(len(truth))
    generated, detail, noise = own.generated, own.detail, own.response.noise
    if generated is not None:
        generated = _taken(generated, cells)
        if reference is not None and truth.outside.any():
            # A flow bin that a simulation did not record has an arbitrary size.
            theirs = reference
            if lead.generated is not None:
                known = same_boxes(truth, lead.truth)
                size = lead.generated.sum() / reference[known >= 0].sum()
                theirs = np.where(known >= 0, lead.generated[known], size * reference)
            relative, nearest = _relative_flow(truth, theirs)
            wanted = relative * generated[nearest]
            change = ratio(wanted, generated)
            other = np.abs(np.log(np.where(change > 0, change, 1))) > np.log(_OTHER_FLOW)
            other |= (change > 0) & (own.unrecorded_flow or lead.unrecorded_flow)
            factors = np.where(truth.outside & other, change, 1)
            generated = np.where(cells >= 0, generated * factors, wanted)
    if detail is not None:
        parents = np.where(detail.parents >= 0, same_boxes(own.truth, truth)[detail.parents], -1)
        detail = _resized(detail, parents, np.where(parents >= 0, factors[parents], 1))
    if noise is not None:
        matched, missed = (_taken(a, cells) / factors**2 for a in (noise.matched, noise.missed))
        noise = replace(noise, matched=matched, missed=missed)
    response = Response(_taken(own.response.matrix, cells) / factors, own.response.fake_rate, noise)
    return Part(name, channel.edges, response, generated, detail, channel.simulated_reco)


def _resized(detail: FineCounts, parents: Indices, factors: Array) -> FineCounts:
    variances = detail.generated_variances
    return replace(
        detail,
        parents=parents,
        generated=detail.generated * factors,
        generated_variances=None if variances is None else variances * factors**2,
    )


def _with_common_detail(parts: list[Part]) -> list[Part]:
    """Finer truth bins are of use only if every channel has the same."""
    details = [part.detail for part in parts if part.response.matrix.any()]
    known = [detail for detail in details if detail is not None]
    if len(known) < len(details) or not all(d.bins.matches(known[0].bins) for d in known):
        return [replace(part, detail=None) for part in parts]
    parents = np.max([detail.parents for detail in known], axis=0)

    def shared(detail: FineCounts) -> FineCounts:
        fed = detail.parents == parents
        return replace(detail, parents=parents, matched=detail.matched * fed)

    return [replace(part, detail=part.detail and shared(part.detail)) for part in parts]


def _backgrounds(channels: Mapping[str, Measurement]) -> dict[str, BackgroundTemplate]:
    names = dict.fromkeys(name for own in channels.values() for name in own.channel.backgrounds)
    return {name: _background(name, channels) for name in names}


def _entries(name: str, channels: Mapping[str, Measurement]) -> dict[str, BackgroundTemplate]:
    return {
        channel: own.channel.backgrounds[name]
        for channel, own in channels.items()
        if name in own.channel.backgrounds
    }


def _background(name: str, channels: Mapping[str, Measurement]) -> BackgroundTemplate:
    entries = _entries(name, channels)
    free = [channel for channel, entry in entries.items() if entry.free]
    if free and len(free) < len(entries):
        other = next(channel for channel in entries if channel not in free)
        raise InputError(
            f"The background {name!r} is free in {free[0]}, but not in {other}. One name is one "
            "parameter: make it free in both, or give them different names."
        )
    ways = {entry.interpolation for entry in entries.values()} - {None}
    if len(ways) > 1:
        raise InputError(f"The background {name!r} has two kinds of interpolation. Choose one.")

    def stacked(key: str) -> Array:
        return np.concatenate(
            [
                np.zeros(len(own.channel)) + getattr(entries.get(channel), key, 0)
                for channel, own in channels.items()
            ]
        )

    return BackgroundTemplate(
        stacked("values"),
        stacked("variances"),
        stacked("uncertainty"),
        free=bool(free),
        marginalise=any(entry.marginalise for entry in entries.values()),
        controlled=any(e.shift.any() and not has_signal(channels[c]) for c, e in entries.items()),
        interpolation=next(iter(ways), None),
    )


def _unscaled_notes(channels: Mapping[str, Measurement]) -> list[str]:
    notes = []
    for name in dict.fromkeys(n for own in channels.values() for n in own.channel.backgrounds):
        entries = _entries(name, channels)
        fixed = [channel for channel, entry in entries.items() if not np.any(entry.uncertainty)]
        if 0 < len(fixed) < len(entries):
            notes.append(
                f"The background {name!r} has no uncertainty in {', '.join(fixed)}, so its "
                "parameter does not scale it there."
            )
    return notes
