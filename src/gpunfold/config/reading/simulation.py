"""The simulation's files, brought onto the analysis's bins."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunfold.arrays import are_counts, outer
from gpunfold.config.binning import Binnings, Flow
from gpunfold.config.inputs import RESPONSE_KEYS, ChannelInputs, Inputs
from gpunfold.config.reading.files import Files
from gpunfold.config.reading.placing import Side, configured_bins, is_sorted, widths
from gpunfold.config.sources import FileSource, MatrixSource
from gpunfold.errors import InputError, located
from gpunfold.formats.root_files import read_roounfold
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.refining import finer_lookup
from gpunfold.model.consistency import check_orientation
from gpunfold.model.response import IMPOSSIBLE_EFFICIENCY
from gpunfold.model.simulation import Simulation


def input_label(key: str, source: FileSource) -> str:
    return f"{key} ({source.label})"


@dataclass(frozen=True, eq=False)
class BinnedSimulation:
    """The simulation on the analysis's bins. `reference` is its truth as the user gave it."""

    simulation: Simulation
    fine: Simulation
    reference: Histogram | None
    truth: Side
    reco: Side


def read_simulation(
    inputs: Inputs,
    binning: Binnings,
    flow: Flow,
    files: Files,
    notes: list[str],
    lent: Binning | None,
) -> BinnedSimulation:
    """`lent` are truth bins for a matrix that has none, if there is no simulated truth."""
    raw = _read_unplaced(inputs, files, notes)
    key = next(key for key in RESPONSE_KEYS if getattr(inputs, key))
    place, matrix_source = (
        input_label(key, getattr(inputs, key)),
        inputs.migration or inputs.response,
    )
    stored = outline = None
    with located(place):
        if inputs.roounfold is not None:
            stored = read_roounfold(inputs.roounfold)
            outline = stored.migration
        elif matrix_source is not None:
            stored = Simulation(outline := files.matrix(matrix_source, matrix_source.truth_axis))
            outline = Matrix(outline.in_range().values) if matrix_source.ignore_edges else outline
            measured = raw.get("mc_reco", raw.get("data"))
            check_orientation(Simulation(outline, raw.get("mc_truth"), measured))
        truth, reco = _sides(outline, raw, binning, flow, lent)
    if stored is None:
        assert inputs.mc_events is not None
        with located(key):
            finer = finer_lookup(truth.lookup, len(reco.lookup.bins))
            stored = files.simulated_events(inputs.mc_events, finer, reco.lookup, notes)
    elif matrix_source is not None:
        with located(place):
            stored = _placed(stored.migration, matrix_source, truth, reco, key == "migration")
    given = {}
    for name, side in (("mc_truth", truth), ("mc_reco", reco)):
        if (source := getattr(inputs, name)) is not None:
            with located(input_label(name, source)):
                given[name] = side.place(raw[name], source)
                given[name].merged(side.lookup)  # so that a mismatch names this file
    matrix, generated = stored.migration, given.get("mc_truth", stored.truth)
    reference = generated and generated.merged(truth.lookup)
    with located(place):
        if inputs.response is not None:
            matrix, generated = _weighted_response(matrix, generated, truth)
        simulation = Simulation(matrix, generated, given.get("mc_reco", stored.reco))
        merged = simulation.merged(truth.lookup, reco.lookup)
    if flow.truth_includes is not None:  # then the edges of the outer bins mean nothing
        simulation = simulation.with_plain_flow(truth.lookup)
    return BinnedSimulation(merged, simulation.finer_part(reco.lookup), reference, truth, reco)


def _read_unplaced(inputs: Inputs, files: Files, notes: list[str]) -> dict[str, Histogram]:
    """The histograms that can lend their edges to a matrix."""
    raw = {}
    for key in ("mc_truth", "mc_reco", "data"):
        source = getattr(inputs, key)
        if source is not None and not source.is_events:
            with located(input_label(key, source)):
                raw[key] = histogram = files.histogram(
                    source, notes, key == "data" and isinstance(inputs, ChannelInputs)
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
) -> tuple[Side, Side]:
    columns = None if matrix is None else (matrix.columns, matrix.values.shape[1])
    rows = None if matrix is None else (matrix.rows, matrix.values.shape[0])
    borrowed = None if lent is None else Histogram(np.zeros(len(lent)), None, lent)
    measured = [raw.get("mc_reco"), raw.get("data")]
    return (
        Side.of(
            "truth",
            configured_bins(binning.truth),
            flow.truth_includes,
            columns,
            [raw.get("mc_truth", borrowed)],
        ),
        Side.of("reco", configured_bins(binning.reco), flow.reco_includes, rows, measured),
    )


def _placed(
    matrix: Matrix, source: MatrixSource, truth: Side, reco: Side, counts: bool
) -> Simulation:
    """With edges on both axes, and in events."""
    indexed = matrix.columns is not None and matrix.columns.n_axes < truth.lookup.bins.n_axes
    matrix = truth.place_rows(reco.place_rows(matrix, source).transposed(), source).transposed()
    if counts and matrix.variances is None and are_counts(matrix.values):
        matrix = replace(matrix, variances=matrix.values)
    assert matrix.rows is not None and matrix.columns is not None
    rows, placeless = matrix.rows, matrix.columns.outside & indexed
    areas = outer(widths(rows), widths(matrix.columns))
    matrix = matrix.scaled(source.scale * (areas if source.density else 1.0))
    if not matrix.values[:, placeless].any():
        return Simulation(matrix)
    # The flow of an index over several axes has no neighbours to follow, so it counts as fakes.
    return Simulation(
        matrix.select_columns(~placeless), None, matrix.row_sums() if counts else None
    )


def _weighted_response(
    response: Matrix, generated: Histogram | None, truth: Side
) -> tuple[Matrix, Histogram]:
    """Probabilities times a spectrum, so that bins can be merged as those of a migration are."""
    columns = response.columns
    assert columns is not None and response.rows is not None
    efficiency = response.values[~response.rows.outside][:, ~columns.outside].sum(axis=0).max()
    if efficiency > IMPOSSIBLE_EFFICIENCY:
        raise InputError(
            f"Its probabilities add up to {efficiency:.3g} in a truth bin. If it holds event "
            "counts, give it as `migration`; otherwise check truth_axis."
        )
    filled = (response.values != 0).any(axis=0)
    if generated is None:
        if np.bincount(truth.lookup.merge_map(columns)[filled]).max() > 1:
            raise InputError(
                "Merging truth bins of a response, also into a flow bin, needs mc_truth."
            )
        weights = np.where(filled, 1.0, 1e-30)
    else:
        own = Side.like("truth", columns).lookup
        weights = generated.merged(own).values[own.locate(columns.low)]
        weights = np.where(weights > 0, weights, 1e-30 * weights.max())
    return response.scaled(weights), Histogram(weights, None, columns)
