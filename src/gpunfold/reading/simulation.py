"""The simulation's files, brought onto the analysis's bins."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from gpunfold.basics.arrays import Array, are_counts, outer
from gpunfold.config.sections.binning import Binnings, Flow, configured_bins
from gpunfold.config.sections.inputs import RESPONSE_KEYS, ChannelInputs, Inputs
from gpunfold.config.sections.sources import FileSource, HistogramSource, MatrixSource
from gpunfold.errors import InputError, located
from gpunfold.formats.root.roounfold import read_roounfold
from gpunfold.formats.sources import refuse_unused
from gpunfold.histograms.axes import title_notes
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.histograms.refining import finer_lookup
from gpunfold.model.assembly.consistency import check_orientation
from gpunfold.model.assembly.efficiency import efficiency_of, error_notes, with_efficiency
from gpunfold.model.assembly.simulation import Simulation
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY
from gpunfold.reading.files import Files
from gpunfold.reading.placing import AxisPlacement, check_order_is_used, is_sorted, widths

_UNUSED_FLOW = (
    "The RooUnfoldResponse has UseOverflow set, but the data's flow bins are not used. Give "
    "`flow: {reco: both}` to use them, as RooUnfold does."
)


def input_label(key: str, source: FileSource) -> str:
    return f"{key} ({source.label})"


@dataclass(frozen=True, eq=False)
class BinnedSimulation:
    """The simulation on the analysis's bins. `reference` is its truth as the user gave it."""

    simulation: Simulation
    fine: Simulation
    reference: Histogram | None
    truth: AxisPlacement
    reco: AxisPlacement


def read_simulation(
    inputs: Inputs,
    binning: Binnings,
    flow: Flow,
    files: Files,
    notes: list[str],
    lent: Binning | None,
    blind: bool = False,
) -> BinnedSimulation:
    """`lent` are truth bins for a matrix that has none, if there is no simulated truth."""
    raw = _read_unplaced(inputs, files, notes, blind)
    key = next(key for key in RESPONSE_KEYS if getattr(inputs, key))
    place, matrix_source = (
        input_label(key, getattr(inputs, key)),
        inputs.migration or inputs.response,
    )
    stored = outline = None
    names: tuple[tuple[str, ...], ...] = ((), ())
    with located(place):
        if inputs.roounfold is not None:
            stored, uses_flow = read_roounfold(inputs.roounfold)
            outline = stored.migration
            notes += [_UNUSED_FLOW] * (uses_flow and flow.reco == "misses")
        elif matrix_source is not None:
            stored = Simulation(files.matrix(matrix_source, notes, matrix_source.truth_axis))
            notes += title_notes(*stored.migration.titles)
            outline, names = _outline(stored.migration, matrix_source), stored.migration.names
            raw = {key: own.in_order(names[key == "mc_truth"]) for key, own in raw.items()}
    lenders = {key: lending_edges(own, getattr(inputs, key)) for key, own in raw.items()}
    with _blaming_overlaps(lenders, inputs), located(place):
        if outline is not None and matrix_source is not None:
            measured = lenders.get("mc_reco", lenders.get("data"))
            check_orientation(Simulation(outline, lenders.get("mc_truth"), measured))
        truth, reco = _sides(outline, lenders, binning, flow, lent)
    truth, reco = replace(truth, names=names[1]), replace(reco, names=names[0])
    for name, lender in lenders.items():  # before a matrix borrows their edges, and is blamed
        with located(input_label(name, getattr(inputs, name))):
            (truth if name == "mc_truth" else reco).check(lender)
    if stored is None:
        assert inputs.mc_events is not None
        with located(key):
            finer = finer_lookup(truth.lookup, len(reco.lookup.bins))
            stored = files.simulated_events(
                inputs.mc_events, finer, reco.lookup, truth.lookup, notes
            )
    elif matrix_source is not None:
        with located(place):
            stored = _placed(stored.migration, matrix_source, truth, reco, key == "migration")
    given = {}
    for name, side in (("mc_truth", truth), ("mc_reco", reco)):
        if (source := getattr(inputs, name)) is not None:
            with located(input_label(name, source)):
                given[name] = side.place(raw[name], source, notes)
                given[name].merged(side.lookup)  # so that a mismatch names this file
    matrix, generated = stored.migration, given.get("mc_truth", stored.truth)
    reference = generated and generated.merged(truth.lookup)
    probabilities = inputs.response is not None
    if inputs.response is not None:
        with located(place):
            matrix, generated = _weighted_response(matrix, generated, truth, inputs.response, notes)
    simulation = Simulation(matrix, generated, given.get("mc_reco", stored.reco))
    if inputs.efficiency is not None:
        with located(input_label("efficiency", inputs.efficiency)):
            factors = _efficiency(inputs, simulation.truth_bins, truth, files, notes)
        with located(place):
            simulation = with_efficiency(simulation, factors, reco.lookup, probabilities)
    with located(place):
        merged = simulation.merged(truth.lookup, reco.lookup)
    if flow.truth_includes is not None:  # then the edges of the outer bins mean nothing
        simulation = simulation.with_plain_flow(truth.lookup)
    return BinnedSimulation(merged, simulation.finer_part(reco.lookup), reference, truth, reco)


def lending_edges(histogram: Histogram, source: HistogramSource) -> Histogram:
    """With those that its source states."""
    bins = configured_bins(source.edges)
    return histogram if bins is None else Histogram(np.zeros(len(bins)), None, bins)


def _outline(matrix: Matrix, source: MatrixSource) -> Matrix:
    """With the edges that count: its own, or those that its source states."""
    matrix = Matrix(matrix.in_range().values) if source.ignore_edges else matrix
    rows, columns = map(configured_bins, (source.reco_edges, source.truth_edges))
    return replace(matrix, rows=rows or matrix.rows, columns=columns or matrix.columns)


@contextmanager
def _blaming_overlaps(lenders: dict[str, Histogram], inputs: Inputs) -> Iterator[None]:
    """A matrix that borrows faulty edges is not at fault."""
    try:
        yield
    except InputError:
        for key, histogram in lenders.items():
            if histogram.bins is not None:
                with located(input_label(key, getattr(inputs, key))):
                    BinLookup(histogram.bins)
        raise


def _read_unplaced(
    inputs: Inputs, files: Files, notes: list[str], blind: bool
) -> dict[str, Histogram]:
    """The histograms that can lend their edges to a matrix."""
    raw = {}
    for key in ("mc_truth", "mc_reco", "data"):
        source = getattr(inputs, key)
        if (
            source is not None
            and not source.is_events
            and (source.path.exists() or key != "data" or not blind)
        ):
            with located(input_label(key, source)):
                raw[key] = histogram = files.histogram(
                    source, notes, key == "data" and (blind or isinstance(inputs, ChannelInputs))
                )
            if histogram.bins is not None and not is_sorted(histogram.bins):
                notes.append(
                    f"The rows of {source.label} are not in ascending order. Matrices without "
                    "edges are not taken to follow them, but to ascend, as `fastest_axis` says."
                )
    return raw


def _sides(
    matrix: Matrix | None,
    raw: dict[str, Histogram],
    binning: Binnings,
    flow: Flow,
    lent: Binning | None,
) -> tuple[AxisPlacement, AxisPlacement]:
    columns = None if matrix is None else (matrix.columns, matrix.values.shape[1])
    rows = None if matrix is None else (matrix.rows, matrix.values.shape[0])
    borrowed = None if lent is None else Histogram(np.zeros(len(lent)), None, lent)
    measured = [raw.get("mc_reco"), raw.get("data")]
    return (
        AxisPlacement.of(
            "truth",
            configured_bins(binning.truth),
            flow.truth_includes,
            columns,
            [raw.get("mc_truth", borrowed)],
        ),
        AxisPlacement.of("reco", configured_bins(binning.reco), flow.reco_includes, rows, measured),
    )


def _placed(
    matrix: Matrix, source: MatrixSource, truth: AxisPlacement, reco: AxisPlacement, counts: bool
) -> Simulation:
    """With edges on both axes, and in events."""
    # The flow of an index over several axes is no bin: it holds misses, or fakes.
    lost, placeless = (
        np.zeros(count, bool)
        if own is None
        else own.outside & (own.n_axes < side.lookup.bins.n_axes)
        for own, side, count in zip(
            (matrix.rows, matrix.columns), (reco, truth), matrix.values.shape, strict=True
        )
    )
    matrix = reco.place_rows(matrix, source, source.reco_edges).transposed()
    matrix = truth.place_rows(matrix, source, source.truth_edges).transposed()
    check_order_is_used(source, truth, reco)
    if counts and matrix.variances is None and are_counts(matrix.values):
        matrix = replace(matrix, variances=matrix.values)
    assert matrix.rows is not None and matrix.columns is not None
    areas = outer(widths(matrix.rows), widths(matrix.columns))
    has_flow_bins = matrix.rows.outside[~lost].any()
    matrix = matrix.scaled(source.scale * (areas if source.density else 1.0))
    generated = measured = None
    if has_flow_bins and lost.any():  # in which the misses must not end up
        generated = matrix.select_columns(~placeless).transposed().row_sums() if counts else None
        matrix = matrix.select_rows(~lost)
    if counts and matrix.values[:, placeless].any():
        measured = matrix.row_sums()
    return Simulation(matrix.select_columns(~placeless), generated, measured)


def _efficiency(
    inputs: Inputs, columns: Binning, truth: AxisPlacement, files: Files, notes: list[str]
) -> Array:
    source = inputs.efficiency
    assert source is not None
    refuse_unused(source, ("density",), "an efficiency")
    source = source.model_copy(update={"density": False})
    own = files.histogram(source, notes)
    side = replace(truth, candidates=[*truth.candidates, truth.lookup.bins.inside])
    placed = side.place(replace(own, variances=None), source, notes)
    notes += error_notes(own)
    reported = ~truth.lookup.bins.outside[truth.lookup.merge_map(columns)]
    has_units = inputs.response is not None and inputs.response.units is not None
    return efficiency_of(columns, placed, reported, bounded=not has_units)


def _weighted_response(
    response: Matrix,
    generated: Histogram | None,
    truth: AxisPlacement,
    source: MatrixSource,
    notes: list[str],
) -> tuple[Matrix, Histogram]:
    """Probabilities times a spectrum, so that bins can be merged as those of a migration are."""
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
        notes.append(f"A response in {source.units} is taken as exact, so its errors are not used.")
        response = replace(response, variances=None)
    filled = (response.values != 0).any(axis=0)
    if generated is None:
        if np.bincount(truth.lookup.merge_map(columns)[filled]).max() > 1:
            raise InputError(
                "Merging truth bins of a response, also into a flow bin, needs mc_truth."
            )
        weights = np.where(filled, 1.0, 1e-30)
    else:
        own = AxisPlacement.like("truth", columns).lookup
        weights = generated.merged(own).values[own.locate(columns.low)]
        weights = np.where(weights > 0, weights, 1e-30 * weights.max())
    return response.scaled(weights), Histogram(weights, None, columns)
