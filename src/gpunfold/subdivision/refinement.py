"""A measurement, with all its channels and variations, on the finer bins."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, Indices
from gpunfold.model.channel import Channel
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import Response
from gpunfold.model.systematics.changes import alike
from gpunfold.subdivision import layout
from gpunfold.subdivision.discrete import is_discrete
from gpunfold.subdivision.residual import first_order_error
from gpunfold.subdivision.splitter import Splitter, finest
from gpunfold.subdivision.splitting import DISCRETE, Inferred, NoDetectorError


def _signals(measurement: Measurement) -> dict[str, Measurement]:
    """Its channels that have a signal, with the one that gives the reference first."""
    names = dict.fromkeys([measurement.lead, *measurement.channels])
    return {
        name: measurement.alone(name) for name in names if measurement.channels[name].has_signal
    }


def _stacked(nominal: Measurement, atoms: dict[str, FineCounts]) -> FineCounts:
    """As if one simulation had filled all channels, with the precision of the poorest."""
    first = next(iter(atoms.values()))
    if not nominal.has_named_channels:
        return first
    matched, variances = np.zeros((nominal.n_reco, len(first.bins))), []
    for name, own in atoms.items():
        matched[nominal.rows[name]] = own.matrix * first.generated
        if own.generated_variances is not None:
            scale = first.generated.sum() / own.generated.sum()
            variances.append(own.generated_variances * scale**2)
    spread = np.max(variances, axis=0) if variances else None
    return replace(first, matched=matched, matched_variances=None, generated_variances=spread)


class Subdivision:
    """The finer bins of a nominal measurement, which its channels and variations share.

    `parts` is their number along each axis of a bin. If it is the data's precision instead (see
    `statistics`), they are chosen for that. A `generous` one may have twice the bins that a fit
    can afford.
    """

    def __init__(self, nominal: Measurement, parts: int | Array, generous: bool = False) -> None:
        self._nominal, self._signals = nominal, _signals(nominal)
        atoms = _stacked(nominal, {name: finest(own) for name, own in self._signals.items()})
        base = layout.with_hidden_bins(atoms, nominal.truth)
        counts = atoms.summed(base.groups, base.bins, base.parents)
        if not isinstance(parts, int):
            needed = layout.needed_parts(counts, parts @ counts.matched, generous)
            budget = (1 + generous) * layout.most_bins(base.bins)
            wanted = layout.affordable(base.bins, needed, budget)
        else:
            wanted = np.full(base.bins.low.shape, parts)
            limits.check_bins(int(wanted.prod(axis=1).sum()), limits.MAX_TRUTH_BINS, "fitted")
        grouping, remaining = layout.cut_finer(atoms, base, wanted)
        self._splitters = {name: Splitter(own, grouping) for name, own in self._signals.items()}
        units = next(iter(self._splitters.values())).units
        remaining[units.generated <= 0] = 1
        self.notes: list[str] = []
        self._continuous = [a for a in range(units.bins.n_axes) if not is_discrete(atoms, a)]
        remaining[:, np.setdiff1d(range(units.bins.n_axes), self._continuous).astype(int)] = 1
        axes = {
            a: self._inferred(units, remaining, a, isinstance(parts, int)) for a in self._continuous
        }
        unresolved = np.zeros(len(nominal.truth), bool)
        for name, splitter in self._splitters.items():
            splitter.cut(remaining, found := {a: own[name] for a, own in axes.items() if own})
            for own in found.values():
                unresolved[units.parents[own.unresolved]] = True
        if unresolved.any():
            self.notes.append(_too_sharp(nominal.truth.name_bins(unresolved)))
        self._nominal_parts: dict[str, tuple[Measurement, Array]] = {}

    def _inferred(
        self, units: FineCounts, parts: Indices, axis: int, forced: bool
    ) -> dict[str, Inferred]:
        """By channel. Unless that works in all of them, `parts` becomes 1."""
        found: dict[str, Inferred] = {}
        for name, splitter in self._splitters.items():
            reason = splitter.obstacle(axis, forced)
            if reason is None and parts[:, axis].max() > 1:
                try:
                    found[name] = splitter.inferred(axis, next(iter(found.values()), None))
                except NoDetectorError as error:
                    reason = str(error)
            if reason is not None:
                parts[:, axis] = 1
                resolved = units.bins.shape[axis] > self._nominal.truth.shape[axis]
                if not resolved or reason == DISCRETE:
                    reason = f"in {name}, {reason}" if name else reason
                    self.notes.append(_not_inferred(reason, axis, units.bins.n_axes))
                return {}
        return found

    def refined(self, measurement: Measurement) -> Measurement:
        """The nominal measurement with its systematics, or one of its variations."""
        refined = self._refined(measurement)

        def on_these_bins(other: Measurement) -> Measurement:
            if other.channels is measurement.channels and other.reference is measurement.reference:
                return refined.with_backgrounds(other.backgrounds)
            return self._refined(other)

        sources = {n: s.on_finer_bins(on_these_bins) for n, s in measurement.systematics.items()}
        notes = (*measurement.notes, *self.notes)
        return replace(refined, systematics=sources, groups=measurement.groups, notes=notes)

    def _part(self, name: str, own: Measurement) -> tuple[Measurement, Array]:
        """Most variations leave most channels as they are."""
        nominal = self._signals[name]
        unchanged = name and all(
            alike(mine, theirs)
            for mine, theirs in (
                (own.folding, nominal.folding),
                (own.generated, nominal.generated),
                (own.reference, nominal.reference),
            )
        )
        if not unchanged:
            return self._splitters[name].refined(own)
        if name not in self._nominal_parts:
            self._nominal_parts[name] = self._splitters[name].refined(nominal)
        return self._nominal_parts[name]

    def _refined(self, measurement: Measurement) -> Measurement:
        found = {name: self._part(name, own) for name, own in _signals(measurement).items()}
        lead, shape = next(iter(found.values()))
        assert lead.refinement is not None
        size = len(lead.truth)
        errors = [np.zeros((measurement.n_reco, size)) for _ in lead.refinement.errors]
        channels = {}
        for name, channel in measurement.channels.items():
            if name not in found:  # a control region
                empty = Response.exact(np.zeros((channel.n_reco, size)))
                channels[name] = Channel(channel.edges, empty)
                continue
            signal = found[name][0]
            assert signal.refinement is not None
            channels[name] = Channel(channel.edges, signal.lead_channel.response)
            for error, block in zip(errors, signal.refinement.errors, strict=False):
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
        first = first_order_error(refined.response_matrix, lead.truth, shape, self._continuous)
        return replace(refined, refinement=replace(lead.refinement, errors=(first, *errors)))


def _too_sharp(bins: str) -> str:
    return (
        f"The simulated spectrum or efficiency changes abruptly in or beside {bins}. Its shape "
        "within those bins is a guess, which can bias the result beyond `response_within_bins`. "
        "Give a finer migration."
    )


def _not_inferred(reason: str, axis: int, n_axes: int) -> str:
    along = f" along axis {axis}" if n_axes > 1 else ""
    return (
        f"How the response varies within truth bins{along} cannot be inferred: {reason}. The "
        "simulated shape is assumed there, and the source `response_within_bins` estimates the "
        "bias. Give finer inputs; or for a discrete variable, `subdivide: 1`."
    )
