"""From the systematics that a user specifies, channel by channel, to a measurement's sources."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunfold.api.systematic import Systematic, kind_of, sizes_of
from gpunfold.basics.arrays import Array, floats
from gpunfold.errors import InputError, located, suggest
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.objects import as_covariance
from gpunfold.model.assembly.channels import joined
from gpunfold.model.assembly.recipe import Recipe, assemble
from gpunfold.model.channel import SINGLE
from gpunfold.model.measurement import Measurement
from gpunfold.model.sources import Side, Source, Variation
from gpunfold.model.systematics import ensembles, variations
from gpunfold.model.systematics.normalisations import normalisation, scalings_of

_SHARED = ("marginalise", "interpolation", "smooth", "centre", "flux", "relative", "group")


@dataclass(frozen=True, eq=False)
class Made:
    """One channel without systematics. Its recipe lets it be reconciled with another."""

    measurement: Measurement
    recipe: Recipe | None = None


# By channel, or only `SINGLE`.
Channels = Mapping[str, Made]


def measurement_of(
    channels: Channels, given: Mapping[str, Mapping[str, Systematic]]
) -> Measurement:
    """`given` has the systematics of each channel, and under `SINGLE` those of all."""
    builder, entries = _Builder(channels), dict[str, dict[str, Systematic]]()
    for channel, systematics in given.items():
        if not isinstance(systematics, Mapping):
            raise InputError("systematics must map names to gpunfold.Systematic.")
        for name, systematic in systematics.items():
            if not isinstance(systematic, Systematic):
                raise InputError(f"Systematic {name!r} must be a gpunfold.Systematic.")
            entries.setdefault(name, {})[channel] = systematic
    sources = {name: builder.source(name, own) for name, own in entries.items()}
    groups = {n: group for n, own in entries.items() if (group := _first(own).group) is not None}
    for made in channels.values():
        groups |= made.measurement.groups
    return variations.with_systematics(builder.nominal, sources, groups)


def _first(entries: Mapping[str, Systematic]) -> Systematic:
    return next(iter(entries.values()))


class _Builder:
    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._nominals = {name: made.measurement for name, made in channels.items()}
        self.nominal = self._nominals[SINGLE] if SINGLE in channels else joined(self._nominals)

    def source(self, name: str, entries: Mapping[str, Systematic]) -> Source:
        first = _first(entries)
        with located(f"Systematic {name!r}"):
            if len(entries) > 1:
                _check_alike(entries)
            if kind_of(first) == "normalisation":
                return self._normalisation(entries)
            if kind_of(first) == "covariance":
                return self._covariance(entries)
            if kind_of(first) == "universes":
                return self._ensemble(entries)
        sides = {}
        for direction in ("up", "down"):
            changes = {c: p for c, s in entries.items() if (p := getattr(s, direction)) is not None}
            if changes:
                with located(f"Systematic {name!r}, {direction}"):
                    varied = self._varied(changes)
                    sides[direction] = variations.without_noise(varied, self.nominal, first.smooth)
        variation = Variation(self.nominal, sides, first.marginalise, first.interpolation)
        exact = all(made.recipe is None for made in self._channels.values())
        if first.marginalise and exact and variations.varies_only_the_reference(variation):
            raise InputError(
                f"Systematic {name!r} varies only the reference: do not marginalise it."
            )
        return variation

    def _normalisation(self, entries: Mapping[str, Systematic]) -> Source:
        first = _first(entries)
        scalings = [
            scaling
            for channel, own in entries.items()
            for scaling in scalings_of(
                *sizes_of(own), own.applies_to, [channel] if channel else None, own.interpolation
            )
        ]
        return normalisation(scalings, first.marginalise, first.interpolation)

    def _covariance(self, entries: Mapping[str, Systematic]) -> Source:
        first, whole = _first(entries), self.nominal
        matrix = _matrix(first)
        root = np.zeros((whole.n_reco, len(matrix)))
        for name, own in entries.items():
            if not np.array_equal(
                _matrix(own, whole.channels[name].edges if name else whole.reco_edges), matrix
            ):
                raise InputError("Its channels must have blocks of one matrix, or other names.")
            rows = root[whole.rows[name]] if name else root
            block = ensembles.covariance_root(matrix, own.block)
            if len(block) != len(rows):
                raise InputError(f"It has {len(block)} rows, but there are {len(rows)} reco bins.")
            rows[:] = block
        return ensembles.covariance_source(self.nominal, root, first.relative, first.marginalise)

    def _ensemble(self, entries: Mapping[str, Systematic]) -> Source:
        first = _first(entries)
        lists = [list(own.universes or ()) for own in entries.values()]
        if len({len(own) for own in lists}) > 1:
            raise InputError("Its channels have different numbers of universes.")
        universes = []
        for index, problems in enumerate(zip(*lists, strict=True)):
            size = None if first.flux_ratios is None else float(floats(first.flux_ratios)[index])
            with located(f"universe {index}"):
                changes = dict(zip(entries, problems, strict=True))
                universes.append(self._varied(changes, first.flux == "reference", size))
        about_mean = first.centre == "mean"
        return ensembles.ensemble_of(self.nominal, universes, about_mean, first.marginalise)

    def _varied(
        self, changes: Mapping[str, Any], reference_flux: bool = False, flux: float | None = None
    ) -> Side:
        changed = {}
        for name, made in self._by_channel(changes).items():
            before, other = self._channels[name], made.measurement
            if before.recipe is not None and made.recipe is not None:
                recipe = variations.reconciled(made.recipe, before.recipe, not reference_flux)
                other = assemble(recipe)
            if other.has_signal != before.measurement.has_signal:
                raise InputError(f"In {name}, only one of it and the nominal is a control region.")
            if reference_flux and other.has_signal:
                other = ensembles.in_reference_flux(other, before.measurement)
            changed[name] = other
        whole = changed.get(SINGLE) or joined(self._nominals | changed, self.nominal.lead)
        whole = whole if flux is None else ensembles.in_real_flux(whole, flux)
        return variations.compared(whole, self.nominal)

    def _by_channel(self, changes: Mapping[str, Any]) -> dict[str, Made]:
        found: dict[str, Made] = {}
        for channel, change in changes.items():
            for name, problem in (
                change.items() if isinstance(change, Mapping) else [(channel, change)]
            ):
                own = getattr(problem, "made", None)
                if own is None:
                    raise InputError("It must be a gpunfold.Problem.")
                found |= {name: own[SINGLE]} if SINGLE in own else own
        if SINGLE in found.keys() - self._channels.keys():
            raise InputError("Say which channels it changes, as in {'ee': problem}.")
        for name in found.keys() - self._channels.keys():
            known = suggest(name, self._channels.keys() - {SINGLE})
            raise InputError(f"There is no channel {name!r}. {known}")
        return found


def _matrix(source: Systematic, bins: Binning | None = None) -> Array:
    matrix = as_covariance(source.covariance, None if source.block else bins, "The covariance", [])
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def _check_alike(entries: Mapping[str, Systematic]) -> None:
    if SINGLE in entries:
        raise InputError("Give it either for all channels, or in each that it changes.")
    first = _first(entries)
    for channel, own in entries.items():
        differs = [key for key in _SHARED if getattr(own, key) != getattr(first, key)]
        differs += ["kind"] * (kind_of(own) != kind_of(first))
        differs += ["flux_ratios"] * (not np.array_equal(own.flux_ratios, first.flux_ratios))
        if differs:
            raise InputError(
                f"One name is one parameter, but its {differs[0]} in {channel} is not that in "
                f"{next(iter(entries))}."
            )


def changed(made: Made, **parts: Any) -> Made:
    """It no longer follows from a recipe."""
    return Made(replace(made.measurement, **parts).with_channel(fine_counts=None))
