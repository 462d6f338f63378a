"""From simulated histograms to a problem: efficiencies, misses, fakes, flow and their noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunfold.arrays import Array, Mask, are_counts, floats, ratio
from gpunfold.checks import check_choice
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix, as_histogram, as_matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.consistency import check_simulation
from gpunfold.model.problem import (
    IMPOSSIBLE_EFFICIENCY,
    Background,
    Problem,
    SimulationNoise,
    Systematic,
)

# Sums of float32 cells differ from a separately filled histogram by about this much.
_ROUNDING = 2e-6
FIXED_FAKES = "fakes"


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated histograms on common bins, flow bins included. `migration` is [reco, truth]."""

    migration: Matrix
    truth: Histogram | None = None
    reco: Histogram | None = None

    def merged(self, truth: BinLookup, reco: BinLookup) -> Simulation:
        with located("the migration's reco axis"):
            migration = self.migration.merged_rows(reco)
        with located("the migration's truth axis"):
            migration = migration.merged_columns(truth)
        with located("the simulated truth"):
            generated = None if self.truth is None else self.truth.merged(truth)
        with located("the simulated reco"):
            return Simulation(migration, generated, self.reco and self.reco.merged(reco))


def problem_from_simulation(
    migration: Any,
    mc_truth: Any = None,
    mc_reco: Any = None,
    *,
    truth_axis: str,
    background: Any = None,
    systematics: Mapping[str, Systematic] | None = None,
) -> Problem:
    """A problem from histograms of hist, boost-histogram or uproot, with their statistical noise.

    Parameters
    ----------
    migration
        Counts of matched events: a histogram with the truth axes and the reco axes.
    mc_truth
        All generated events. Without it, the migration's reco flow bins must hold the misses.
    mc_reco
        All reconstructed events. What exceeds the migration's projection is fakes.
    truth_axis
        "x" if the truth axes come first, "y" if they come last.
    """
    check_choice("truth_axis", truth_axis, ("x", "y"))
    matrix = as_matrix(migration, "migration")
    matrix = matrix.transposed() if truth_axis == "x" else matrix
    if matrix.rows is None or matrix.columns is None:
        raise InputError("migration must be a histogram with axes. For arrays, use Problem.")
    simulation = Simulation(
        matrix,
        None if mc_truth is None else as_histogram(mc_truth, "mc_truth"),
        None if mc_reco is None else as_histogram(mc_reco, "mc_reco"),
    )
    check_orientation(simulation)
    merged = simulation.merged(BinLookup(matrix.columns), BinLookup(matrix.rows))
    problem = build_problem(merged, background=background)
    return problem._with(_systematics=dict(systematics or {}))


def check_orientation(simulation: Simulation) -> None:
    """Refuse a migration whose axes fit the other histograms only the other way round."""
    matrix = simulation.migration

    def fits(histogram: Histogram | None, axis: Binning | None, count: int) -> bool:
        if histogram is None:
            return True
        if histogram.bins is None or axis is None or histogram.bins.n_axes != axis.n_axes:
            return len(histogram.in_range().values) == (count if axis is None else len(axis.inside))
        try:
            BinLookup(axis).merge_map(histogram.bins)
        except InputError:
            return False
        return True

    def both_fit(m: Matrix) -> bool:
        rows, columns = m.values.shape
        return fits(simulation.truth, m.columns, columns) and fits(simulation.reco, m.rows, rows)

    if not both_fit(matrix) and both_fit(matrix.transposed()):
        raise InputError(
            "The matrix looks transposed: its axes fit the other histograms only when swapped. "
            "Check truth_axis."
        )


def build_problem(
    simulation: Simulation,
    *,
    background: Any = None,
    reco_used: Mask | None = None,
    truth_flow: str = "fit",
    fakes: str = "scaled",
    statistics: bool = True,
    probabilities: bool = False,
) -> Problem:
    """Divide the migration by the generated truth.

    Events in unused reco bins (by default the flow bins) are misses. With `probabilities`, the
    migration is a response times `simulation.truth`, so its contents are no counts.
    """
    matrix = simulation.migration
    assert matrix.rows is not None and matrix.columns is not None
    used = ~matrix.rows.outside if reco_used is None else reco_used
    bins, matched = matrix.columns, matrix.values[used]
    notes = check_simulation(matrix, simulation.truth, simulation.reco, probabilities)
    truth = simulation.truth or _projection(matrix)
    generated = truth.values.copy()

    # Matched events from a flow bin in which nothing was generated were not signal: this is where
    # TUnfold's convention keeps fakes. A truth without any flow content just did not record it.
    flow = bins.outside & (matched != 0).any(axis=0)
    unrecorded = flow & (generated <= 0)
    as_fakes = flow if truth_flow == "fakes" else unrecorded & generated[bins.outside].any()
    unrecorded &= ~as_fakes
    generated[unrecorded] = np.abs(matrix.values[:, unrecorded]).sum(axis=0)
    keep = ~bins.outside | (flow & ~as_fakes)
    if (orphans := ~bins.outside & (generated <= 0) & (matched != 0).any(axis=0)).any():
        notes.append(
            f"The simulated truth is not positive in {bins.name_bins(orphans)}, though the "
            "migration has events there. Those count as fakes."
        )
        as_fakes = as_fakes | orphans
    generated[as_fakes] = 0
    found = matched.sum(axis=0)
    if (
        sparse := ~bins.outside
        & ~as_fakes
        & (found > IMPOSSIBLE_EFFICIENCY * generated)
        & (generated > 0)
    ).any():
        notes.append(
            f"The few simulated events in {bins.name_bins(sparse)} give efficiencies far above 1. "
            "An efficiency of 1 is assumed there; consider wider bins."
        )
        generated[sparse] = found[sparse]

    excess = _excess(simulation.reco, matrix)[used]
    fake_counts = excess + matched[:, as_fakes].sum(axis=1)
    divisor = np.maximum(generated, 0)
    signal = float(matched[:, ~as_fakes].sum())
    noise = None
    variances = _cell_variances(matrix, probabilities) if statistics else None
    if variances is not None:
        cells, weight = variances[used], _mean_weight(matrix.values, variances)
        missed = np.maximum(generated - matched.sum(axis=0), 0)
        total = cells.sum(axis=0) + missed * weight
        if truth.variances is not None:
            total = np.where(unrecorded, total, np.maximum(truth.variances, cells.sum(axis=0)))
        fake_variances = _excess_variances(simulation.reco, variances, used, excess, weight)
        noise = SimulationNoise(
            matched=ratio(cells, divisor**2)[:, keep],
            missed=ratio(total - cells.sum(axis=0), divisor**2)[keep],
            fakes=(fake_variances + cells[:, as_fakes].sum(axis=1)) / signal**2,
            reference=total[keep],
        )
    elif statistics and not probabilities:
        notes.append(
            "The migration stores no variances and does not hold whole numbers. It is assumed to "
            "be analytic, without statistical uncertainty."
        )

    if fakes == "fixed" and fake_counts.any():
        named = dict(background) if isinstance(background, Mapping) else {"background": background}
        if FIXED_FAKES in named:
            raise InputError(f"With fixed fakes, no background may be named {FIXED_FAKES!r}.")
        spread = None if noise is None else noise.fakes * signal**2
        background = named | {FIXED_FAKES: Background(fake_counts, variances=spread)}
        fake_counts = np.zeros_like(fake_counts)
        noise = noise and replace(noise, fakes=fake_counts)
    problem = Problem(
        ratio(matched, divisor)[:, keep],
        bins[keep],
        generated[keep],
        background,
        reco_edges=matrix.rows[used],
    )
    return problem._with(
        _fake_rate=fake_counts / signal, _noise=noise, _notes=(*problem._notes, *notes)
    )


def _projection(matrix: Matrix) -> Histogram:
    variances = None if matrix.variances is None else matrix.variances.sum(axis=0)
    return Histogram(matrix.values.sum(axis=0), variances, matrix.columns)


def _cell_variances(matrix: Matrix, probabilities: bool) -> Array | None:
    """The stored sums of squared weights, or the contents if they are plain counts."""
    if matrix.variances is not None:
        return matrix.variances if matrix.variances.any() else None
    return matrix.values if are_counts(matrix.values) and not probabilities else None


def _mean_weight(values: Array, variances: Array) -> Array:
    """Of the events of each truth bin, or of all where it has none."""
    local = ratio(variances.sum(axis=0), np.abs(values).sum(axis=0))
    return np.where(local > 0, local, variances.sum() / np.abs(values).sum())


def _excess(reco: Histogram | None, matrix: Matrix) -> Array:
    projection = matrix.values.sum(axis=1)
    if reco is None:
        return np.zeros(len(projection))
    excess = reco.values - projection
    return np.where(np.abs(excess) > _ROUNDING * np.abs(projection), excess, 0)


def _excess_variances(
    reco: Histogram | None, variances: Array, used: Mask, excess: Array, weight: Array
) -> Array:
    if reco is None or reco.variances is None:
        return floats(np.abs(excess) * np.median(weight))
    return floats(np.maximum(reco.variances - variances.sum(axis=1), 0)[used] * (excess != 0))
