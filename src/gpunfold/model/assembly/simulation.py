"""Simulated histograms, and the response that they give: efficiencies, fakes, flow and noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, Mask, are_counts, floats, ratio
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY, Response, SimulationNoise

# A truth bin with fewer effective matched events, (Σw)² / Σw², gives only rough errors.
_FEW_EVENTS = 5
# Sums of float32 cells differ from a separately filled histogram by about this much.
_ROUNDING = 2e-6


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated histograms on common bins, flow bins included.

    `migration[reco, truth]` holds the matched events, `truth` all generated events, and `reco` all
    reconstructed ones.
    """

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
        """Return the simulation merged onto these truth and reco bins."""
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
        """Return a copy whose truth bins beyond the range of `truth` are merged into flow bins."""
        in_range = ~truth.bins.outside[truth.merge_map(self.truth_bins)]
        lookup = BinLookup(self.truth_bins[in_range])
        return Simulation(self.migration.merged_columns(lookup), self.truth)

    def finer_part(self, reco: BinLookup) -> Simulation:
        """Return the migration and truth on these reco bins, with the truth bins left unmerged.

        Plain counts get their Poisson variances.
        """
        matrix = self.migration.merged_rows(reco)
        variances = cell_variances(matrix, probabilities=False)
        return Simulation(replace(matrix, variances=variances), self.truth)

    def excess(self) -> Array:
        """Return the fakes [reco]: the reconstructed events that the migration lacks."""
        projection = self.migration.values.sum(axis=1)
        if self.reco is None:
            return np.zeros(len(projection))
        excess = self.reco.values - projection
        return np.where(np.abs(excess) > _ROUNDING * np.abs(projection), excess, 0)


@dataclass(frozen=True, eq=False)
class Division:
    """A migration divided by its generated truth.

    The truth bins that are `kept` are those in range and the flow bins that feed in.
    """

    kept: Mask
    response: Response
    generated: Array
    generated_variances: Array | None
    # The reconstructed signal events, to which the fake rate refers.
    signal: float
    notes: list[Finding]
    # Whether the simulated truth lacks a flow bin that feeds in.
    unrecorded: bool


def divide(
    simulation: Simulation,
    used: Mask,
    flow_is_fakes: bool,
    variances: Array | None,
    units: bool = False,
) -> Division:
    """Divide the migration by the generated truth, and return the response with its fakes.

    Events outside the `used` reco bins are misses. `variances` are those of the migration's cells;
    without them the response is exact. With `units`, its column sums are no efficiencies.
    """
    matrix, bins, truth = simulation.migration, simulation.truth_bins, simulation.generated
    matched = matrix.values[used]
    generated = truth.values.copy()
    has_matches = (matched != 0).any(axis=0)
    notes = []

    # Matched events from a flow bin in which nothing was generated were not signal: this is where
    # TUnfold's convention keeps fakes. A truth without any flow content just did not record it.
    feeding = bins.outside & has_matches
    unrecorded = feeding & (generated <= 0)
    as_fakes = feeding if flow_is_fakes else unrecorded & generated[bins.outside].any()
    unrecorded &= ~as_fakes
    generated[unrecorded] = np.abs(matrix.values[:, unrecorded]).sum(axis=0)
    kept = ~bins.outside | (feeding & ~as_fakes)

    # Bins in range whose generated events cannot explain their matched ones.
    if (orphans := ~bins.outside & (generated <= 0) & has_matches).any():
        notes.append(
            finding(
                "scarce_simulation",
                f"The simulated truth is not positive in {bins.name_bins(orphans)}, though the "
                "migration has events there. Those count as fakes.",
                bins=bins.rows(orphans),
            )
        )
        as_fakes = as_fakes | orphans
    generated[as_fakes] = 0
    reconstructed = matched.sum(axis=0)
    sparse = ~bins.outside & (reconstructed > IMPOSSIBLE_EFFICIENCY * generated) & (generated > 0)
    if sparse.any() and not units:
        notes.append(
            finding(
                "scarce_simulation",
                f"The few simulated events in {bins.name_bins(sparse)} give efficiencies far "
                "above 1. An efficiency of 1 is assumed there; more simulated events would help.",
                bins=bins.rows(sparse),
            )
        )
        generated[sparse] = reconstructed[sparse]

    fakes = simulation.excess()[used] + matched[:, as_fakes].sum(axis=1)
    divisor = np.maximum(generated, 0)
    signal = float(matched[:, ~as_fakes].sum())
    noise = kept_variances = None
    if variances is not None:
        cells = variances[used]
        column_variances = cells.sum(axis=0)
        missed = np.maximum(generated - reconstructed, 0)
        generated_variances = variances_of_generated(
            column_variances, missed * mean_weight(matrix.values, variances), truth, unrecorded
        )
        unmatched = excess_variances(simulation, variances)[used]
        noise = SimulationNoise(
            matched=ratio(cells, divisor**2)[:, kept],
            missed=ratio(generated_variances - column_variances, divisor**2)[kept],
            fakes=(unmatched + cells[:, as_fakes].sum(axis=1)) / signal**2,
        )
        kept_variances = generated_variances[kept]
        notes += _scarcity_notes(bins, reconstructed, column_variances)
    response = Response(
        np.ascontiguousarray(ratio(matched, divisor)[:, kept]), fakes / signal, noise
    )
    return Division(
        kept, response, generated[kept], kept_variances, signal, notes, bool(unrecorded.any())
    )


def variances_of_generated(
    of_matched: Array, of_missed: Array, truth: Histogram, unrecorded: Mask
) -> Array:
    """Return the variance of the generated events in each truth bin.

    That is the one which `truth` stores, but at least that of the matched events. Where it stores
    none, or the bin is `unrecorded`, it is the sum of those of the matched and the missed events.
    """
    estimated = of_matched + of_missed
    if truth.variances is None:
        return estimated
    return np.where(unrecorded, estimated, np.maximum(truth.variances, of_matched))


def _scarcity_notes(bins: Binning, matched: Array, variances: Array) -> list[Finding]:
    """Warn of the truth bins that have few effective `matched` events."""
    scarce = ~bins.outside & (matched != 0) & (matched**2 < _FEW_EVENTS * variances)
    if not scarce.any():
        return []
    total, variance = matched[scarce].sum(), variances[scarce].sum()
    return [
        finding(
            "scarce_simulation",
            f"The simulation is nearly empty in {bins.name_bins(scarce)}: by their stored errors, "
            f"its {total:.6g} matched events there count as {total**2 / variance:.3g}. The errors "
            "from it are rough. If they are not the simulation's own, correct them.",
            bins=bins.rows(scarce),
        )
    ]


def cell_variances(matrix: Matrix, probabilities: bool) -> Array | None:
    """Return the stored sums of squared weights, or the contents if they are plain counts.

    None means that the matrix is exact.
    """
    if matrix.variances is not None:
        return matrix.variances if matrix.variances.any() else None
    return matrix.values if are_counts(matrix.values) and not probabilities else None


def mean_weight(values: Array, variances: Array) -> Array:
    """Return Σw² / Σw in each truth bin of a migration [reco, truth].

    An empty bin gets that of all events.
    """
    local = ratio(variances.sum(axis=0), np.abs(values).sum(axis=0))
    return np.where(local > 0, local, variances.sum() / np.abs(values).sum())


def excess_variances(simulation: Simulation, variances: Array) -> Array:
    """Return the variances [reco] of the fakes, given those of the migration's cells."""
    reco, excess = simulation.reco, simulation.excess()
    if reco is None or reco.variances is None:
        weight = mean_weight(simulation.migration.values, variances)
        return floats(np.abs(excess) * np.median(weight))
    return floats(np.maximum(reco.variances - variances.sum(axis=1), 0) * (excess != 0))
