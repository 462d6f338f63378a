"""Simulated histograms, and the response that they give: efficiencies, fakes, flow and noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Mask, are_counts, floats, ratio
from gpunfold.errors import located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY, Response, SimulationNoise

_FEW_EVENTS = 5
# Sums of float32 cells differ from a separately filled histogram by about this much.
_ROUNDING = 2e-6


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated histograms on common bins, flow bins included. `migration` is [reco, truth]."""

    migration: Matrix
    truth: Histogram | None = None
    reco: Histogram | None = None

    @property
    def truth_bins(self) -> Binning:
        assert self.migration.columns is not None
        return self.migration.columns

    @property
    def reco_bins(self) -> Binning:
        assert self.migration.rows is not None
        return self.migration.rows

    @property
    def generated(self) -> Histogram:
        """The simulated truth, or else the migration's projection."""
        return self.truth or self.migration.transposed().row_sums()

    def merged(self, truth: BinLookup, reco: BinLookup) -> Simulation:
        with located("the migration's reco axis"):
            migration = self.migration.merged_rows(reco)
        with located("the migration's truth axis"):
            migration = migration.merged_columns(truth)
        with located("the simulated truth"):
            generated = None if self.truth is None else self.truth.merged(truth)
        with located("the simulated reco"):
            return Simulation(migration, generated, self.reco and self.reco.merged(reco))

    def scaled(self, factor: float) -> Simulation:
        truth, reco = (part and part.scaled(factor) for part in (self.truth, self.reco))
        return Simulation(self.migration.scaled(factor), truth, reco)

    def with_plain_flow(self, truth: BinLookup) -> Simulation:
        """Its own truth bins within the range of `truth`, and a flow bin at each end."""
        own = BinLookup(self.truth_bins[~truth.bins.outside[truth.merge_map(self.truth_bins)]])
        return Simulation(self.migration.merged_columns(own), self.truth)

    def finer_part(self, reco: BinLookup) -> Simulation:
        """On its own truth bins, and with the variances that counts imply."""
        matrix = self.migration.merged_rows(reco)
        return Simulation(replace(matrix, variances=cell_variances(matrix, False)), self.truth)

    def excess(self) -> Array:
        """The reconstructed events that the migration lacks: fakes."""
        projection = self.migration.values.sum(axis=1)
        if self.reco is None:
            return np.zeros(len(projection))
        excess = self.reco.values - projection
        return np.where(np.abs(excess) > _ROUNDING * np.abs(projection), excess, 0)


@dataclass(frozen=True, eq=False)
class Division:
    """A migration divided by its generated truth, on the truth bins that are `kept`."""

    kept: Mask
    response: Response
    generated: Array
    generated_variances: Array | None
    # The reconstructed signal events, to which the fake rate refers.
    signal: float
    notes: list[str]
    unrecorded: bool


def divide(
    simulation: Simulation,
    used: Mask,
    flow_is_fakes: bool,
    variances: Array | None,
    units: bool = False,
) -> Division:
    """Events outside the `used` reco bins are misses. Without `variances` it is exact."""
    matrix, bins, truth = simulation.migration, simulation.truth_bins, simulation.generated
    matched, generated, notes = matrix.values[used], truth.values.copy(), []

    # Matched events from a flow bin in which nothing was generated were not signal: this is where
    # TUnfold's convention keeps fakes. A truth without any flow content just did not record it.
    flow = bins.outside & (matched != 0).any(axis=0)
    unrecorded = flow & (generated <= 0)
    as_fakes = flow if flow_is_fakes else unrecorded & generated[bins.outside].any()
    unrecorded &= ~as_fakes
    generated[unrecorded] = np.abs(matrix.values[:, unrecorded]).sum(axis=0)
    kept = ~bins.outside | (flow & ~as_fakes)
    if (orphans := ~bins.outside & (generated <= 0) & (matched != 0).any(axis=0)).any():
        notes.append(
            f"The simulated truth is not positive in {bins.name_bins(orphans)}, though the "
            "migration has events there. Those count as fakes."
        )
        as_fakes = as_fakes | orphans
    generated[as_fakes] = 0
    found = matched.sum(axis=0)
    sparse = ~bins.outside & (found > IMPOSSIBLE_EFFICIENCY * generated) & (generated > 0)
    if sparse.any() and not units:
        notes.append(
            f"The few simulated events in {bins.name_bins(sparse)} give efficiencies far above 1. "
            "An efficiency of 1 is assumed there; more simulated events would help."
        )
        generated[sparse] = found[sparse]

    fakes = simulation.excess()[used] + matched[:, as_fakes].sum(axis=1)
    divisor, signal = np.maximum(generated, 0), float(matched[:, ~as_fakes].sum())
    noise = total = None
    if variances is not None:
        cells, weight = variances[used], mean_weight(matrix.values, variances)
        total = cells.sum(axis=0) + np.maximum(generated - found, 0) * weight
        if truth.variances is not None:
            total = np.where(unrecorded, total, np.maximum(truth.variances, cells.sum(axis=0)))
        unmatched = excess_variances(simulation, variances)[used]
        noise = SimulationNoise(
            matched=ratio(cells, divisor**2)[:, kept],
            missed=ratio(total - cells.sum(axis=0), divisor**2)[kept],
            fakes=(unmatched + cells[:, as_fakes].sum(axis=1)) / signal**2,
        )
        total = total[kept]
        notes += _scarcity(bins, found, cells.sum(axis=0))
    response = Response(
        np.ascontiguousarray(ratio(matched, divisor)[:, kept]), fakes / signal, noise
    )
    return Division(kept, response, generated[kept], total, signal, notes, bool(unrecorded.any()))


def _scarcity(bins: Binning, found: Array, variances: Array) -> list[str]:
    scarce = ~bins.outside & (found != 0) & (found**2 < _FEW_EVENTS * variances)
    if not scarce.any():
        return []
    total, variance = found[scarce].sum(), variances[scarce].sum()
    return [
        f"The simulation is nearly empty in {bins.name_bins(scarce)}: by their stored errors, its "
        f"{total:.6g} matched events there count as {total**2 / variance:.3g}. The errors from it "
        "are rough. If they are not the simulation's own, correct them."
    ]


def cell_variances(matrix: Matrix, probabilities: bool) -> Array | None:
    """The stored sums of squared weights, or the contents if they are plain counts."""
    if matrix.variances is not None:
        return matrix.variances if matrix.variances.any() else None
    return matrix.values if are_counts(matrix.values) and not probabilities else None


def mean_weight(values: Array, variances: Array) -> Array:
    """Of the events of each truth bin, or of all where it has none."""
    local = ratio(variances.sum(axis=0), np.abs(values).sum(axis=0))
    return np.where(local > 0, local, variances.sum() / np.abs(values).sum())


def excess_variances(simulation: Simulation, variances: Array) -> Array:
    """Of the fakes, given the `variances` of the migration's cells."""
    reco, excess = simulation.reco, simulation.excess()
    if reco is None or reco.variances is None:
        weight = mean_weight(simulation.migration.values, variances)
        return floats(np.abs(excess) * np.median(weight))
    return floats(np.maximum(reco.variances - variances.sum(axis=1), 0) * (excess != 0))
