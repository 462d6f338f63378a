"""An efficiency that is given apart from the response."""

from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats, ratio
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.lookup import EDGE_TOLERANCE, BinLookup
from gpunfold.model.assembly.simulation import Simulation, cell_variances
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY

# Two efficiencies count as the same if they differ by less than this share of the events that
# pass, or of those that fail if they are fewer.
_SAME_EFFICIENCY = 0.1
# The most efficient half of the truth loses nothing if it loses less than this share. More may be
# smeared out of range if all events have a reco value. Beyond that, some values are placeholders.
_NO_LOSS, _SMEARED_OUT = 0.001, 0.03


def efficiency_of(columns: Binning, efficiency: Histogram, reported: Mask, bounded: bool) -> Array:
    """Return the efficiency of each of a response's `columns`.

    Each `reported` column must lie within one bin of the histogram. A flow bin without an
    efficiency gets that of the nearest bin. If `bounded`, values far above 1 are refused.
    """
    assert efficiency.bins is not None
    if (efficiency.values < 0).any():
        raise InputError("It is negative in some bins.")
    if bounded and (largest := efficiency.in_range().values.max()) > IMPOSSIBLE_EFFICIENCY:
        raise InputError(f"It reaches {largest:.3g}. If it is in per cent, give `scale: 0.01`.")
    lookup = BinLookup(efficiency.bins)
    if lookup.bins.n_axes != columns.n_axes:
        raise InputError(f"It has {lookup.bins.n_axes} axes, but the truth {columns.n_axes}.")
    slack = EDGE_TOLERANCE * (columns.inside.high - columns.inside.low).min(axis=0)
    cells, last = lookup.locate(columns.low + slack), lookup.locate(columns.high - slack)
    if (wrong := reported & ((cells != last) | lookup.bins.outside[cells])).any():
        raise InputError(
            f"None of its bins holds all of the truth bin {columns.name_bins(wrong, 3)}. It needs "
            "the response's own truth bins, or wider ones."
        )
    values = efficiency.merged(lookup).values
    known = ~lookup.bins.outside | (values > 0)
    return np.asarray(values[lookup.bins.nearest(known)][cells])


def error_notes(efficiency: Histogram) -> list[Finding]:
    """Return a warning if the efficiency has errors, since they are not propagated."""
    in_range = efficiency.in_range()
    if in_range.variances is None or not in_range.variances.any():
        return []
    largest = ratio(np.sqrt(in_range.variances), in_range.values).max()
    return [
        finding(
            "unused_errors",
            f"The errors of the efficiency, up to {largest:.1%} of it, are not propagated. To "
            "include them, vary `efficiency` in a systematic.",
        )
    ]


def loses_nothing(simulation: Simulation) -> bool:
    """Whether all generated events have a reco value, be it in range or not."""
    assert simulation.truth is not None
    return bool(np.allclose(simulation.migration.values.sum(axis=0), simulation.truth.values, 1e-6))


def seems_preselected(simulation: Simulation) -> bool:
    """Whether a simulation loses only events that are smeared out of the reco range."""
    assert simulation.truth is not None
    inside = ~simulation.truth_bins.outside
    generated = simulation.truth.values[inside]
    found = simulation.migration.values[~simulation.reco_bins.outside].sum(axis=0)[inside]
    order = np.argsort(-ratio(found, generated))
    better_half = order[: np.argmax(np.cumsum(generated[order]) >= generated.sum() / 2) + 1]
    lost = 1 - ratio(found[better_half].sum(), generated[better_half].sum())
    return bool(abs(lost) < (_SMEARED_OUT if loses_nothing(simulation) else _NO_LOSS))


def doubling_notes(simulation: Simulation, factors: Array) -> list[Finding]:
    """Return a failure if the `factors` are the efficiency that a simulation already has."""
    if simulation.truth is None or loses_nothing(simulation):
        return []
    inside, cells = ~simulation.truth_bins.outside, simulation.migration.values
    generated = simulation.truth.values[inside]
    passing = (factors * simulation.truth.values)[inside]
    # An efficiency may or may not count the events that are smeared out of the reco range.
    counts = cells.sum(axis=0)[inside], cells[~simulation.reco_bins.outside].sum(axis=0)[inside]
    own = counts[0].sum() / generated.sum()
    allowed = _SAME_EFFICIENCY * min(passing.sum(), generated.sum() - passing.sum())
    if any(np.abs(matched - passing).sum() < allowed for matched in counts):
        text = (
            f"`efficiency` is about the {own:.2g} that the simulation already has, and so counts "
            "twice. Leave it out, or else the simulated truth."
        )
        return [finding("efficiency_twice", text)]
    return []


def with_efficiency(
    simulation: Simulation, factors: Array, lookup: BinLookup, probabilities: bool
) -> Simulation:
    """Return a simulation whose response is multiplied by `factors[truth]`.

    The share of fakes in each reco bin of the `lookup` stays as it is.
    """
    matrix, truth, reco = simulation.migration, simulation.truth, simulation.reco
    matrix = replace(matrix, variances=cell_variances(matrix, probabilities))
    if truth is None:  # then the matched events are those that the efficiency has let through
        generated = matrix.values.sum(axis=0) / np.where(factors > 0, factors, 1)
        truth = Histogram(generated, None, matrix.columns)
        factors = floats(factors > 0)
    scaled = matrix.scaled(factors)
    if reco is not None:
        before = matrix.row_sums().merged(lookup).values
        after = scaled.row_sums().merged(lookup).values
        reco = reco.merged(lookup).scaled(np.where(before != 0, ratio(after, before), 1))
    return Simulation(scaled, truth, reco)
