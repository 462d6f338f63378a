"""The simulation's files, brought onto the analysis's bins."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, Mask, are_counts, outer
from gpunfold.basics.findings import Finding, finding
from gpunfold.config.sections.binning import Binnings, Flow, configured_bins
from gpunfold.config.sections.inputs import RESPONSE_KEYS, ChannelInputs, Inputs
from gpunfold.config.sections.sources import FileSource, HistogramSource, MatrixSource
from gpunfold.errors import InputError, located
from gpunfold.formats.root.roounfold import read_roounfold
from gpunfold.formats.sources import refuse_unused
from gpunfold.histograms.axes import title_notes
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import AxisNames, Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.histograms.refining import finer_lookup
from gpunfold.model.assembly.consistency import check_orientation
from gpunfold.model.assembly.efficiency import (
    doubling_notes,
    efficiency_of,
    error_notes,
    loses_nothing,
    seems_preselected,
    with_efficiency,
)
from gpunfold.model.assembly.recipe import Recipe
from gpunfold.model.assembly.simulation import Simulation
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY
from gpunfold.reading.files import Files
from gpunfold.reading.placing import AxisPlacement, check_order_is_used, is_sorted, widths

_UNUSED_FLOW = finding(
    "unused_overflow",
    "The RooUnfoldResponse has UseOverflow set, but the data's flow bins are not used. Give "
    "`flow: {reco: both}` to use them, as RooUnfold does.",
)
_NOTHING_LOST = finding(
    "nothing_lost",
    "Away from the range's ends, mc_events loses no event. If the list holds only selected "
    "events, the result lacks the efficiency correction. Give all generated events with "
    "`passed_reco`, or `efficiency`.",
)
# The relative weight of a response's column that has no events. It counts for nothing when bins are
# merged, but is not zero, so that the column's probabilities can be recovered.
_NEGLIGIBLE_WEIGHT = 1e-30


def input_label(key: str, source: FileSource) -> str:
    """Name an input for a message, by its config key and its file."""
    return f"{key} ({source.label})"


class SimulationReader:
    """Reads one channel's simulation in two steps: `find_bins`, and then `recipe`.

    Doubts about the files are added to `notes`. Named axes are put in the order of `like`.
    """

    def __init__(
        self, inputs: Inputs, flow: Flow, files: Files, notes: list[Finding], like: AxisNames
    ) -> None:
        self._like = like
        self._inputs, self._flow, self._files, self._notes = inputs, flow, files, notes
        self._key = next(key for key in RESPONSE_KEYS if getattr(inputs, key))
        self._place = input_label(self._key, getattr(inputs, self._key))
        self._matrix_source = inputs.migration or inputs.response
        # What `find_bins` has read, on the bins that the files have. Events are filled later.
        self._histograms: dict[str, Histogram] = {}
        self._stored: Simulation | None = None

    def find_bins(
        self, binning: Binnings, lent_truth: Binning | None, blind: bool
    ) -> tuple[AxisPlacement, AxisPlacement]:
        """Return the analysis's truth and reco bins, from the config or else from the files.

        `lent_truth` are truth bins for a matrix that has none, if there is no simulated truth.
        """
        inputs = self._inputs
        self._histograms = _read_unplaced(inputs, self._files, self._notes, blind)
        with located(self._place):
            outline, (reco_names, truth_names) = self._read_matrix()
        lenders = {
            key: lending_edges(histogram, getattr(inputs, key))
            for key, histogram in self._histograms.items()
        }
        with _blaming_overlaps(lenders, inputs), located(self._place):
            if outline is not None and self._matrix_source is not None:
                measured = lenders.get("mc_reco", lenders.get("data"))
                check_orientation(Simulation(outline, lenders.get("mc_truth"), measured))
            truth, reco = _placements(outline, lenders, binning, self._flow, lent_truth)
        truth, reco = replace(truth, names=truth_names), replace(reco, names=reco_names)
        for key, lender in lenders.items():  # before a matrix borrows their edges, and is blamed
            placement = truth if key == "mc_truth" else reco
            with located(input_label(key, getattr(inputs, key))):
                placement.check(lender)
        return truth, reco

    def _read_matrix(self) -> tuple[Matrix | None, tuple[tuple[str, ...], ...]]:
        """Return the matrix with the edges that count, and the names of its reco and truth axes."""
        source = self._matrix_source
        if self._inputs.roounfold is not None:
            self._stored, uses_flow = read_roounfold(self._inputs.roounfold)
            if uses_flow and self._flow.reco == "misses":
                self._notes.append(_UNUSED_FLOW)
            return self._stored.migration, ((), ())
        if source is None:
            return None, ((), ())
        matrix = self._files.matrix(source, self._notes, source.truth_axis).in_order(self._like)
        self._stored = Simulation(matrix)
        self._notes += title_notes(*matrix.titles)
        outline = _outline(matrix, source)
        reco_names, truth_names = matrix.names
        self._histograms = {
            key: histogram.in_order(truth_names if key == "mc_truth" else reco_names)
            for key, histogram in self._histograms.items()
        }
        return outline, matrix.names

    def recipe(self, truth: AxisPlacement, reco: AxisPlacement) -> Recipe:
        """Return the simulation on these bins, with the options that say how to use it."""
        inputs = self._inputs
        simulation = self._placed_contents(truth, reco)
        given_truth = simulation.truth and simulation.truth.merged(truth.lookup)
        simulation = self._weighted(simulation, truth, reco)
        with located(self._place):
            merged = simulation.merged(truth.lookup, reco.lookup)
        if self._flow.truth_includes is not None:  # then the edges of the outer bins mean nothing
            simulation = simulation.with_plain_flow(truth.lookup)
        return Recipe(
            simulation=merged,
            fine=simulation.finer_part(reco.lookup),
            flow_is_fakes=self._flow.truth == "fakes",
            fixed_fakes=inputs.fakes == "fixed",
            statistics=inputs.mc_statistics,
            probabilities=inputs.response is not None,
            units=inputs.response is not None and inputs.response.units is not None,
            given_truth=given_truth,
            separate_reco=inputs.mc_reco is not None,
        )

    def _placed_contents(self, truth: AxisPlacement, reco: AxisPlacement) -> Simulation:
        """Return the migration, the simulated truth and the simulated reco, each with edges."""
        inputs, stored = self._inputs, self._stored
        if stored is None:
            assert inputs.mc_events is not None
            with located(self._key):
                finer = finer_lookup(truth.lookup, len(reco.lookup.bins))
                stored = self._files.simulated_events(
                    inputs.mc_events, finer, reco.lookup, truth.lookup, self._notes
                )
            if inputs.efficiency is None and seems_preselected(stored):
                self._notes.append(_NOTHING_LOST)
        elif self._matrix_source is not None:
            with located(self._place):
                are_events = self._key == "migration"
                stored = _placed(stored.migration, self._matrix_source, truth, reco, are_events)
        given = {}
        for key, axis in (("mc_truth", truth), ("mc_reco", reco)):
            if (source := getattr(inputs, key)) is not None:
                with located(input_label(key, source)):
                    given[key] = axis.place(self._histograms[key], source, self._notes)
                    given[key].merged(axis.lookup)  # so that a mismatch names this file
        return Simulation(
            stored.migration, given.get("mc_truth", stored.truth), given.get("mc_reco", stored.reco)
        )

    def _weighted(
        self, simulation: Simulation, truth: AxisPlacement, reco: AxisPlacement
    ) -> Simulation:
        """Turn a response's probabilities into events, and apply a separate efficiency."""
        inputs, notes = self._inputs, self._notes
        if inputs.response is not None:
            with located(self._place):
                matrix, generated = _weighted_response(
                    simulation.migration, simulation.truth, truth, inputs.response, notes
                )
            simulation = Simulation(matrix, generated, simulation.reco)
        if inputs.efficiency is None:
            return simulation
        with located(input_label("efficiency", inputs.efficiency)):
            factors = _efficiency(inputs, simulation.truth_bins, truth, self._files, notes)
        if inputs.response is None:
            notes += doubling_notes(simulation, factors)
        if inputs.mc_events is not None and loses_nothing(simulation):
            simulation = replace(simulation, truth=None)  # the list has only the selected events
        with located(self._place):
            return with_efficiency(simulation, factors, reco.lookup, inputs.response is not None)


def lending_edges(histogram: Histogram, source: HistogramSource) -> Histogram:
    """Return a histogram whose edges a matrix can borrow: those that its source states, if any."""
    bins = configured_bins(source.edges)
    return histogram if bins is None else Histogram(np.zeros(len(bins)), None, bins)


def _outline(matrix: Matrix, source: MatrixSource) -> Matrix:
    """Return the matrix with the edges that count: those that its source states, or its own."""
    matrix = Matrix(matrix.in_range().values) if source.ignore_edges else matrix
    rows, columns = map(configured_bins, (source.reco_edges, source.truth_edges))
    return replace(matrix, rows=rows or matrix.rows, columns=columns or matrix.columns)


@contextmanager
def _blaming_overlaps(lenders: dict[str, Histogram], inputs: Inputs) -> Iterator[None]:
    """Blame an error on a histogram whose bins overlap, not on the matrix that borrows them."""
    try:
        yield
    except InputError:
        for key, histogram in lenders.items():
            if histogram.bins is not None:
                with located(input_label(key, getattr(inputs, key))):
                    BinLookup(histogram.bins)
        raise


def _read_unplaced(
    inputs: Inputs, files: Files, notes: list[Finding], blind: bool
) -> dict[str, Histogram]:
    """Read the histograms that can lend their edges to a matrix, by their config key."""
    histograms = {}
    for key in ("mc_truth", "mc_reco", "data"):
        source = getattr(inputs, key)
        if source is None or source.is_events:
            continue
        if not source.path.exists() and key == "data" and blind:
            continue
        may_be_zero = key == "data" and (blind or isinstance(inputs, ChannelInputs))
        with located(input_label(key, source)):
            histogram = histograms[key] = files.histogram(source, notes, may_be_zero)
        if histogram.bins is not None and not is_sorted(histogram.bins):
            notes.append(
                finding(
                    "unsorted_rows",
                    f"The rows of {source.label} are not in ascending order. Matrices without "
                    "edges are not taken to follow them, but to ascend, as `fastest_axis` says.",
                )
            )
    return histograms


def _placements(
    matrix: Matrix | None,
    lenders: dict[str, Histogram],
    binning: Binnings,
    flow: Flow,
    lent_truth: Binning | None,
) -> tuple[AxisPlacement, AxisPlacement]:
    """Choose the truth and the reco bins, from the config, the matrix and the `lenders`' edges."""
    columns = None if matrix is None else (matrix.columns, matrix.values.shape[1])
    rows = None if matrix is None else (matrix.rows, matrix.values.shape[0])
    generated = lenders.get("mc_truth")
    if generated is None and lent_truth is not None:
        generated = Histogram(np.zeros(len(lent_truth)), None, lent_truth)
    measured = [lenders.get("mc_reco"), lenders.get("data")]
    truth = AxisPlacement.of(
        "truth", configured_bins(binning.truth), flow.truth_includes, columns, [generated]
    )
    reco = AxisPlacement.of(
        "reco", configured_bins(binning.reco), flow.reco_includes, rows, measured
    )
    return truth, reco


def _index_flow(bins: Binning | None, count: int, placement: AxisPlacement) -> Mask:
    """Mark the flow of a matrix's axis, if that is an index over several axes. It is no bin."""
    if bins is None or bins.n_axes >= placement.lookup.bins.n_axes:
        return np.zeros(count, bool)
    return bins.outside


def _placed(
    matrix: Matrix,
    source: MatrixSource,
    truth: AxisPlacement,
    reco: AxisPlacement,
    are_events: bool,
) -> Simulation:
    """Return the matrix with edges on both axes, and with `scale` and `density` applied.

    The flow of an index over several axes holds misses in reco, and fakes in truth. Where it is
    dropped from a matrix of events, the simulated truth or reco spectrum keeps those events.
    """
    miss_rows = _index_flow(matrix.rows, matrix.values.shape[0], reco)
    fake_columns = _index_flow(matrix.columns, matrix.values.shape[1], truth)
    matrix = reco.place_rows(matrix, source, source.reco_edges).transposed()
    matrix = truth.place_rows(matrix, source, source.truth_edges).transposed()
    check_order_is_used(source, truth, reco)
    if are_events and matrix.variances is None and are_counts(matrix.values):
        matrix = replace(matrix, variances=matrix.values)
    assert matrix.rows is not None and matrix.columns is not None
    areas = outer(widths(matrix.rows), widths(matrix.columns))
    has_flow_bins = matrix.rows.outside[~miss_rows].any()
    matrix = matrix.scaled(source.scale * (areas if source.density else 1.0))
    generated = measured = None
    if has_flow_bins and miss_rows.any():  # the misses must not end up in those flow bins
        if are_events:
            generated = matrix.select_columns(~fake_columns).transposed().row_sums()
        matrix = matrix.select_rows(~miss_rows)
    if are_events and matrix.values[:, fake_columns].any():
        measured = matrix.row_sums()
    return Simulation(matrix.select_columns(~fake_columns), generated, measured)


def _efficiency(
    inputs: Inputs, columns: Binning, truth: AxisPlacement, files: Files, notes: list[Finding]
) -> Array:
    """Read the separate efficiency, and return its value for each of the matrix's `columns`."""
    source = inputs.efficiency
    assert source is not None
    refuse_unused(source, ("density",), "an efficiency")
    source = source.model_copy(update={"density": False})
    efficiency = files.histogram(source, notes)
    placement = replace(truth, candidates=[*truth.candidates, truth.lookup.bins.inside])
    placed = placement.place(replace(efficiency, variances=None), source, notes)
    notes += error_notes(efficiency)
    reported = ~truth.lookup.bins.outside[truth.lookup.merge_map(columns)]
    has_units = inputs.response is not None and inputs.response.units is not None
    return efficiency_of(columns, placed, reported, bounded=not has_units)


def _weighted_response(
    response: Matrix,
    generated: Histogram | None,
    truth: AxisPlacement,
    source: MatrixSource,
    notes: list[Finding],
) -> tuple[Matrix, Histogram]:
    """Return the response's probabilities times a truth spectrum, and that spectrum.

    Its bins can then be merged as those of a migration are.
    """
    columns = response.columns
    assert columns is not None and response.rows is not None
    efficiency = response.values[~response.rows.outside][:, ~columns.outside].sum(axis=0).max()
    if efficiency > IMPOSSIBLE_EFFICIENCY and source.units is None:
        raise InputError(
            f"Its probabilities add up to {efficiency:.3g} in a truth bin. If it has units, as an "
            "effective area does, name them with `units`; for per cent, give `scale: 0.01`. If it "
            "holds event counts, give it as `migration`. Otherwise check truth_axis."
        )
    if source.units is not None and response.variances is not None:
        notes.append(
            finding(
                "unused_errors",
                f"A response in {source.units} is taken as exact, so its errors are not used.",
            )
        )
        response = replace(response, variances=None)
    filled = (response.values != 0).any(axis=0)
    if generated is None:
        if np.bincount(truth.lookup.merge_map(columns)[filled]).max() > 1:
            raise InputError(
                "Merging truth bins of a response, also into a flow bin, needs mc_truth."
            )
        weights = np.where(filled, 1.0, _NEGLIGIBLE_WEIGHT)
    else:
        lookup = BinLookup(columns)
        weights = generated.merged(lookup).values[lookup.locate(columns.low)]
        weights = np.where(weights > 0, weights, _NEGLIGIBLE_WEIGHT * weights.max())
    return response.scaled(weights), Histogram(weights, None, columns)
