"""Putting inputs whose axes have names into the order of the nominal response's axes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import are_permuted
from gpunfold.histograms.lookup import BinLookup
from gpunfold.histograms.objects import is_uhi, with_axes_in_order
from gpunfold.model.assembly.background import Background
from gpunfold.model.assembly.recipe import assemble
from gpunfold.model.assembly.simulation import Simulation
from gpunfold.model.systematics.varying import ChannelInput


def backgrounds_in_order(backgrounds: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Return the backgrounds with their named axes in this order."""
    ordered = {}
    for name, entry in backgrounds.items():
        if isinstance(entry, Background):
            ordered[name] = replace(entry, values=with_axes_in_order(entry.values, names))
        else:
            ordered[name] = with_axes_in_order(entry, names)
    return ordered


def with_axes_of(nominal: ChannelInput, varied: ChannelInput) -> ChannelInput:
    """Return a varied channel with its named axes in the order of the nominal one's."""
    reco_order, truth_order = map(_order, varied.axis_names, nominal.axis_names)
    if reco_order is None and truth_order is None:
        return varied
    recipe = varied.recipe
    backgrounds = {} if recipe is None else recipe.backgrounds
    contents = (b.values if isinstance(b, Background) else b for b in backgrounds.values())
    if recipe is None or (reco_order is not None and not all(map(is_uhi, contents))):
        own, wanted = (
            ", ".join([*each.axis_names[0], *each.axis_names[1]]) for each in (varied, nominal)
        )
        raise InputError(
            f"Its axes are {own}, but the nominal ones {wanted}. With arrays among its inputs, or "
            "without a simulation, give them in the nominal order."
        )
    recipe = replace(
        recipe,
        simulation=_reordered(recipe.simulation, reco_order, truth_order),
        fine=recipe.fine and _reordered(recipe.fine, reco_order, truth_order),
        backgrounds=backgrounds_in_order(backgrounds, nominal.axis_names[0]),
    )
    return ChannelInput(assemble(recipe), recipe, axis_names=nominal.axis_names)


def with_one_truth_order(channels: Mapping[str, ChannelInput]) -> dict[str, ChannelInput]:
    """Return the channels with their named truth axes in the order of the first that has any."""
    first = next((own.axis_names[1] for own in channels.values() if any(own.axis_names[1])), ())
    ordered = {}
    for name, own in channels.items():
        with located(f"Channel {name}"):
            ordered[name] = with_axes_of(replace(own, axis_names=(own.axis_names[0], first)), own)
    return ordered


def _order(given: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Return the places of the `wanted` axes among the `given` ones, or None to leave those."""
    if not are_permuted(given, wanted):
        return None
    return [list(given).index(name) for name in wanted]


def _reordered(
    simulation: Simulation, reco_order: list[int] | None, truth_order: list[int] | None
) -> Simulation:
    reco = _with_axes(simulation.reco_bins, reco_order)
    truth = _with_axes(simulation.truth_bins, truth_order)
    relabelled = Simulation(
        replace(simulation.migration, rows=reco, columns=truth),
        simulation.truth and replace(simulation.truth, bins=truth),
        simulation.reco and replace(simulation.reco, bins=reco),
    )
    return relabelled.merged(_sorted(truth), _sorted(reco))


def _with_axes(bins: Binning, order: list[int] | None) -> Binning:
    return bins if order is None else Binning(bins.low[:, order], bins.high[:, order], bins.outside)


def _sorted(bins: Binning) -> BinLookup:
    """Return the lookup of the same bins, with the last axis fastest."""
    return BinLookup(bins[np.lexsort(bins.low.T[::-1])])
