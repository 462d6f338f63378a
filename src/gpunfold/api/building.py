"""The building of a measurement from its channels and the `Systematic` objects of each."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold.api.axis_order import with_axes_of
from gpunfold.api.systematic import Systematic, kind_of, sizes_of
from gpunfold.basics.arrays import Array, floats
from gpunfold.errors import InputError, located, suggest
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.objects import as_covariance
from gpunfold.model.assembly.recipe import Recipe, assemble
from gpunfold.model.channel import SINGLE
from gpunfold.model.measurement import Measurement, Source
from gpunfold.model.systematics import varying
from gpunfold.model.systematics.covariance import covariance_root
from gpunfold.model.systematics.smoothing import without_noise
from gpunfold.model.systematics.varying import ChannelInput, JoinedInputs, VariedChannel

# One systematic as it was given in each channel, or under `SINGLE` for all of them.
_ByChannel = Mapping[str, Systematic]
# One name is one parameter, so these options must be equal in all its channels.
_SHARED_OPTIONS = ("marginalise", "smooth", "centre", "flux", "relative", "group")


def measurement_of(
    channels: Mapping[str, ChannelInput], systematics: Mapping[str, Mapping[str, Systematic]]
) -> Measurement:
    """Join the channels. `systematics` has those of each, and under `SINGLE` those of all."""
    nominal = JoinedInputs.of(channels)
    sources, groups = {}, {}
    for name, given in _by_name(systematics).items():
        sources[name] = _source(name, given, nominal)
        if (group := _first(given).group) is not None:
            groups[name] = group
    for channel in channels.values():
        groups |= channel.measurement.groups
    return varying.with_systematics(nominal.measurement, sources, groups)


def _by_name(systematics: Mapping[str, Mapping[str, Systematic]]) -> Mapping[str, _ByChannel]:
    by_name: dict[str, dict[str, Systematic]] = {}
    for channel, of_channel in systematics.items():
        if not isinstance(of_channel, Mapping):
            raise InputError("systematics must map names to gpunfold.Systematic.")
        for name, systematic in of_channel.items():
            if not isinstance(systematic, Systematic):
                raise InputError(f"Systematic {name!r} must be a gpunfold.Systematic.")
            by_name.setdefault(name, {})[channel] = systematic
    return by_name


def _first(given: _ByChannel) -> Systematic:
    return next(iter(given.values()))


def _source(name: str, given: _ByChannel, nominal: JoinedInputs) -> Source:
    kind = kind_of(_first(given))
    with located(f"Systematic {name!r}"):
        if len(given) > 1:
            _check_alike(given)
        if kind == "normalisation":
            return _normalisation(given)
        if kind == "covariance":
            return _covariance(given, nominal.measurement)
        if kind == "universes":
            return _universes(given, nominal)
    return _variation(name, given, nominal)


def _check_alike(given: _ByChannel) -> None:
    if SINGLE in given:
        raise InputError("Give it either for all channels, or in each that it changes.")
    first = _first(given)
    for channel, other in given.items():
        differing = [key for key in _SHARED_OPTIONS if getattr(other, key) != getattr(first, key)]
        if (other.interpolation == "histfactory") != (first.interpolation == "histfactory"):
            differing.append("interpolation")
        if kind_of(other) != kind_of(first):
            differing.append("kind")
        if not np.array_equal(other.flux_ratios, first.flux_ratios):
            differing.append("flux_ratios")
        if differing:
            raise InputError(
                f"One name is one parameter, but its {differing[0]} in {channel} is not that in "
                f"{next(iter(given))}."
            )


def _normalisation(given: _ByChannel) -> Source:
    scalings = [
        varying.GivenScaling(*sizes_of(entry), entry.applies_to, [channel] if channel else None)
        for channel, entry in given.items()
    ]
    first = _first(given)
    return varying.normalisation_source(scalings, first.marginalise, first.interpolation)


def _covariance(given: _ByChannel, nominal: Measurement) -> Source:
    first = _first(given)
    matrix = _matrix(first)
    roots: dict[tuple[str, ...], Array] = {}
    for channel, entry in given.items():
        if not np.array_equal(_matrix(entry, nominal.alone(channel).reco_edges), matrix):
            raise InputError("Its channels must have blocks of one matrix, or other names.")
        roots[(channel,)] = covariance_root(matrix, entry.block)
    return varying.covariance_source(nominal, roots, first.relative, first.marginalise)


def _matrix(systematic: Systematic, bins: Binning | None = None) -> Array:
    """Return its covariance. A histogram object must have these `bins`, unless a block is used."""
    bins = None if systematic.block else bins
    matrix = as_covariance(systematic.covariance, bins, "The covariance", [])
    return np.diag(matrix) if matrix.ndim == 1 else matrix


def _universes(given: _ByChannel, nominal: JoinedInputs) -> Source:
    first = _first(given)
    lists = [list(entry.universes or ()) for entry in given.values()]
    if len(set(map(len, lists))) > 1:
        raise InputError("Its channels have different numbers of universes.")
    universes = []
    for index, problems in enumerate(zip(*lists, strict=True)):
        ratio = None if first.flux_ratios is None else float(floats(first.flux_ratios)[index])
        with located(f"universe {index}"):
            changes = _changed_channels(dict(zip(given, problems, strict=True)), nominal)
            universes.append(
                varying.varied_side(nominal, changes, first.flux == "reference", ratio)
            )
    ensemble = varying.universes_source(
        nominal.measurement,
        universes,
        len(universes),
        about_mean=first.centre == "mean",
        marginalise=first.marginalise,
    )
    return replace(ensemble, universes=universes)


def _variation(name: str, given: _ByChannel, nominal: JoinedInputs) -> Source:
    first = _first(given)
    sides = {}
    for direction in ("up", "down"):
        problems = {channel: getattr(entry, direction) for channel, entry in given.items()}
        problems = {channel: varied for channel, varied in problems.items() if varied is not None}
        if problems:
            with located(f"Systematic {name!r}, {direction}"):
                side = varying.varied_side(nominal, _changed_channels(problems, nominal))
                sides[direction] = without_noise(side, nominal.measurement, first.smooth)
    return varying.variation_source(
        nominal.measurement, sides, first.marginalise, first.interpolation
    )


def _changed_channels(
    changes: Mapping[str, Any], nominal: JoinedInputs
) -> dict[str, VariedChannel]:
    """Return the channels of varied problems. A change is a problem, or problems by channel."""
    inputs: dict[str, ChannelInput] = {}
    for channel, change in changes.items():
        problems = change if isinstance(change, Mapping) else {channel: change}
        for name, problem in problems.items():
            if (of_problem := getattr(problem, "channel_inputs", None)) is None:
                raise InputError("It must be a gpunfold.Problem.")
            inputs |= {name: of_problem[SINGLE]} if SINGLE in of_problem else of_problem
    unknown = [name for name in inputs if name not in nominal.channels]
    if SINGLE in unknown:
        raise InputError("Say which channels it changes, as in {'ee': problem}.")
    if unknown:
        known = suggest(unknown[0], nominal.measurement.channel_names)
        raise InputError(f"There is no channel {unknown[0]!r}. {known}")
    return {
        name: _as_varied(with_axes_of(nominal.channels[name], channel))
        for name, channel in inputs.items()
    }


def _as_varied(channel: ChannelInput) -> VariedChannel:
    def build(recipe: Recipe | None) -> ChannelInput:
        if recipe is None or recipe is channel.recipe:
            return channel
        return ChannelInput(assemble(recipe), recipe)

    return VariedChannel(channel.recipe, build)
