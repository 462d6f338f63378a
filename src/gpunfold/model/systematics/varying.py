"""Sources of uncertainty, built from a user's inputs. The library and the config both use this."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, finite_array
from gpunfold.basics.findings import finding
from gpunfold.errors import InputError, located
from gpunfold.model.assembly.channels import joined
from gpunfold.model.assembly.data import joined_observations
from gpunfold.model.assembly.recipe import Recipe
from gpunfold.model.channel import SINGLE
from gpunfold.model.interpolation import mirrored
from gpunfold.model.measurement import Measurement, Side, Source
from gpunfold.model.observation import Observation
from gpunfold.model.source_names import DATA, check_group_names, check_source_names
from gpunfold.model.systematics.changes import compared, with_equal_sides_noted
from gpunfold.model.systematics.covariance import covariance_modes
from gpunfold.model.systematics.flux import in_real_flux, in_reference_flux
from gpunfold.model.systematics.kinds.ensemble import Ensemble
from gpunfold.model.systematics.kinds.normalisation import SIGNAL, Normalisation, Scaling
from gpunfold.model.systematics.kinds.overall_scale import OverallScale
from gpunfold.model.systematics.kinds.variation import Variation
from gpunfold.model.systematics.reconciling import reconciled
from gpunfold.model.systematics.universes import ModeFinder

OVERRULED = finding(
    "refitted_instead", "It changes the data or the reference, so it is refitted, not marginalised."
)


@dataclass(frozen=True, eq=False)
class ChannelInput:
    """One channel as the user gave it, without systematics."""

    measurement: Measurement
    # The simulated histograms that it was assembled from, if it was.
    recipe: Recipe | None = None
    # A config names the data beside the simulation. The library gets them later.
    observation: Observation | None = None
    # The names of the reco axes and of the truth axes, if the library was given any.
    axis_names: tuple[Sequence[str], Sequence[str]] = ((), ())


class VariedChannel(NamedTuple):
    """A channel of a variation, which is built once its recipe is reconciled with the nominal."""

    recipe: Recipe | None
    build: Callable[[Recipe | None], ChannelInput]


@dataclass(frozen=True, eq=False)
class JoinedInputs:
    """All `channels`, and the `measurement` and data that they make together."""

    channels: Mapping[str, ChannelInput]
    measurement: Measurement
    observation: Observation | None

    @classmethod
    def of(cls, channels: Mapping[str, ChannelInput], lead: str | None = None) -> JoinedInputs:
        measurement = joined({name: given.measurement for name, given in channels.items()}, lead)
        data = {name: given.observation for name, given in channels.items() if given.observation}
        if not data:
            return cls(channels, measurement, None)
        observation = joined_observations(data)
        return cls(channels, measurement.with_scaling(observation.scaling), observation)


def varied_side(
    nominal: JoinedInputs,
    changes: Mapping[str, VariedChannel],
    reference_flux: bool = False,
    flux_ratio: float | None = None,
) -> Side:
    """Return one side of a variation, or one universe, from the channels that it changes.

    A varied simulation is first scaled to the size of the nominal one. A universe of the flux has
    either `reference_flux` or a `flux_ratio`, which the module `flux.py` explains.
    """
    channels = dict(nominal.channels)
    for name, change in changes.items():
        with located(name):
            channels[name] = _varied_channel(change, nominal.channels[name], reference_flux)
    varied = JoinedInputs.of(channels, nominal.measurement.lead)
    measurement = varied.measurement
    if flux_ratio is not None:
        measurement = in_real_flux(measurement, flux_ratio)
    if varied.observation is None or nominal.observation is None:
        return compared(measurement, nominal.measurement)
    return compared(measurement, nominal.measurement, (varied.observation, nominal.observation))


def _varied_channel(
    change: VariedChannel, nominal: ChannelInput, reference_flux: bool
) -> ChannelInput:
    recipe = change.recipe
    if recipe is not None and nominal.recipe is not None:
        recipe = reconciled(recipe, nominal.recipe, resize=not reference_flux)
    varied = change.build(recipe)
    measurement = varied.measurement
    if measurement.has_signal != nominal.measurement.has_signal:
        raise InputError("Only one of it and the nominal is a control region.")
    if reference_flux and measurement.has_signal:
        return replace(varied, measurement=in_reference_flux(measurement, nominal.measurement))
    return varied


def variation_source(
    nominal: Measurement, sides: Mapping[str, Side], marginalise: bool, interpolation: str
) -> Variation:
    """Return the variation with these sides. One that no fit can have is refitted, and says so."""
    sides = with_equal_sides_noted(sides)
    variation = Variation(nominal, sides, marginalise=marginalise, interpolation=interpolation)
    if not marginalise or variation.can_be_fitted:
        return variation
    sides = {key: replace(side, remarks=(*side.remarks, OVERRULED)) for key, side in sides.items()}
    return replace(variation, sides=sides, marginalise=False)


def universes_source(
    nominal: Measurement,
    universes: Iterable[Side],
    count: int,
    *,
    about_mean: bool,
    marginalise: bool = False,
    bootstrap: bool = False,
    place: str = "",
) -> Ensemble:
    """Return the ensemble of `count` universes, which are looked at once and not kept.

    Errors about the ensemble as a whole start with `place`.
    """
    with located(place):
        finder = ModeFinder(nominal, count, about_mean or bootstrap)
    for universe in universes:
        finder.add(universe)
    with located(place):
        return finder.ensemble(marginalise, bootstrap)


def covariance_source(
    nominal: Measurement, roots: Mapping[tuple[str, ...], Array], relative: bool, marginalise: bool
) -> Ensemble:
    """Return the source with the covariance L Lᵀ in reco.

    `roots` maps channels to their rows of L, in a row. `SINGLE` stands for all channels, and L
    is zero in those that are not named.
    """
    all_rows = np.arange(nominal.n_reco)
    spans = {SINGLE: slice(None)} | nominal.rows
    root = np.zeros((nominal.n_reco, next(iter(roots.values())).shape[1]))
    for names, block in roots.items():
        rows = np.concatenate([all_rows[spans[name]] for name in names])
        if len(block) != len(rows):
            raise InputError(f"It has {len(block)} rows, but there are {len(rows)} reco bins.")
        root[rows] = block
    return Ensemble(
        "covariance", nominal, covariance_modes(root, relative), marginalise=marginalise
    )


class GivenScaling(NamedTuple):
    """A normalisation as users write it. By default it is symmetric, and scales all the signal."""

    up: float
    down: float | None
    processes: Sequence[str] | None
    channels: Sequence[str] | None


def normalisation_source(
    given: Iterable[GivenScaling], marginalise: bool, interpolation: str
) -> Normalisation | OverallScale:
    """Return the source that moves all these scalings together."""
    scalings: list[Scaling] = []
    all_channels: Sequence[str | None] = [None]
    for up, down, processes, channels in given:
        if down is None:
            down = float(mirrored(up, interpolation))
        if interpolation == "histfactory" and min(up, down) <= -1:
            raise InputError("A log-normal normalisation cannot fall by 100 % or more.")
        scalings += [
            Scaling(None if process == SIGNAL else process, channel, up, down)
            for process in processes or [SIGNAL]
            for channel in channels or all_channels
        ]
    size = scalings[0].up
    if interpolation != "histfactory" and scalings == [Scaling(None, None, size, -size)]:
        return OverallScale(size, marginalise=marginalise)
    return Normalisation(tuple(scalings), marginalise=marginalise, interpolation=interpolation)


def with_systematics(
    nominal: Measurement, sources: Mapping[str, Source], groups: Mapping[str, str] | None = None
) -> Measurement:
    """Return the measurement with these sources, once they and their names are checked."""
    names, groups = [*nominal.backgrounds, *sources], {**nominal.groups, **(groups or {})}
    check_source_names(names)
    check_group_names(groups, names)
    for name, source in sources.items():
        with located(f"Systematic {name!r}"):
            source.check(nominal)
    return replace(nominal, systematics=dict(sources), groups=groups)


def with_replicas(measurement: Measurement, data: Array, replicas: Any) -> Measurement:
    """Return the measurement with a further source: bootstrap replicas of the data."""
    values = finite_array(replicas, "replicas")
    if values.ndim < 2 or values[0].size != len(data):
        raise InputError(
            f"replicas must have the shape (replicas, {len(data)}), not {values.shape}."
        )
    nominal = replace(measurement, systematics={})
    universes = [Side(nominal, replica.ravel() - data) for replica in values]
    source = universes_source(nominal, universes, len(universes), about_mean=True, bootstrap=True)
    sources = {**measurement.systematics, DATA: replace(source, universes=universes)}
    return replace(measurement, systematics=sources)
