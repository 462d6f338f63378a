"""A measurement from the user's files."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpunfold.analysis.measurement import Measurement
from gpunfold.analysis.placing import Side, configured_bins, is_index, widths
from gpunfold.arrays import Array, Mask, are_counts, outer
from gpunfold.config.binning import Binnings, Flow
from gpunfold.config.inputs import RESPONSE_KEYS, Inputs, dropped_options
from gpunfold.config.sources import CovarianceSource, FileSource, RecoSource
from gpunfold.errors import InputError, located
from gpunfold.formats.binned import read_histogram, read_matrix
from gpunfold.formats.events import read_reco_events, read_simulated_events
from gpunfold.formats.root_files import read_roounfold
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.model.observation import check_symmetric, observe
from gpunfold.model.problem import IMPOSSIBLE_EFFICIENCY, Background, Problem
from gpunfold.model.simulation import Simulation, build_problem, check_orientation


def _at(key: str, source: FileSource) -> str:
    return f"{key} ({source.label})"


@dataclass(frozen=True, eq=False)
class _Binned:
    """The simulation on the analysis's bins. `reference` is its truth as the user gave it."""

    simulation: Simulation
    reference: Histogram | None
    truth: Side
    reco: Side


def read_measurement(
    inputs: Inputs, binning: Binnings, flow: Flow, nominal: Inputs | None = None
) -> Measurement:
    """`nominal` is given if `inputs` are a variation of it."""
    notes: list[str] = []
    binned = _read_simulation(inputs, binning, flow, notes)
    remarks: list[str] = []
    if nominal is not None:
        remarks += dropped_options(nominal, inputs)
        binned = _with_consistent_fakes(binned, inputs, nominal, binning, flow, remarks)
    reco = binned.reco
    used = reco.used(configured_bins(binning.reco), flow.reco)
    backgrounds = {
        name: Background(
            _read_reco(f"backgrounds.{name}", source, reco, used, notes),
            uncertainty=source.uncertainty,
        )
        for name, source in inputs.backgrounds.items()
    }
    with located(_simulation_label(inputs)):
        problem = build_problem(
            binned.simulation,
            background=backgrounds,
            reco_used=used,
            truth_flow=flow.truth,
            fakes=inputs.fakes,
            statistics=inputs.mc_statistics,
            probabilities=inputs.response is not None,
        )
    problem = _with_reference(problem, inputs, binned, notes)
    data = _read_reco("data", inputs.data, reco, used, notes)
    covariance, place = None, _at("data", inputs.data)
    if inputs.data_covariance is not None:
        place += f" with {_at('data_covariance', inputs.data_covariance)}"
        with located(_at("data_covariance", inputs.data_covariance)):
            covariance = _read_covariance(inputs.data_covariance, reco, used)
    with located(place):
        observation = observe(problem, data, covariance)
    if inputs.fakes == "fixed" and problem.reference is not None:
        excess = problem.fold(problem.reference).sum() / data.values.sum()
        if not 2 / 3 < excess < 3 / 2:
            notes.append(
                f"Fakes are fixed, but the simulation has {excess:.3g} times the data's events. "
                "Normalise it to the data with `scale`, or use `fakes: scaled`."
            )
    problem = problem._with(_notes=tuple(dict.fromkeys((*problem._notes, *notes))))
    simulated = None if binned.simulation.reco is None else binned.simulation.reco.values[used]
    return Measurement(problem, observation, None, simulated, remarks)


def _simulation_label(inputs: Inputs) -> str:
    keys = (*RESPONSE_KEYS, "mc_truth", "mc_reco")
    return ", ".join(_at(key, getattr(inputs, key)) for key in keys if getattr(inputs, key))


def _read_reco(key: str, source: RecoSource, reco: Side, used: Mask, notes: list[str]) -> Histogram:
    if source.is_events:
        with located(key):
            histogram = read_reco_events(source, reco.lookup, notes)
    else:
        histogram = reco.read(key, source, notes, may_be_zero=key != "data", needed=used)
    return replace(histogram.select(used), bins=None)


def _read_simulation(inputs: Inputs, binning: Binnings, flow: Flow, notes: list[str]) -> _Binned:
    raw: dict[str, Histogram] = {}
    for key in ("mc_truth", "mc_reco", "data"):
        source = getattr(inputs, key)
        if source is not None and not source.is_events:
            with located(_at(key, source)):
                raw[key] = read_histogram(source, notes)
    stored, key = None, next(key for key in RESPONSE_KEYS if getattr(inputs, key))
    place = _at(key, getattr(inputs, key))
    matrix_source = inputs.migration or inputs.response
    with located(place):
        if inputs.roounfold is not None:
            stored = read_roounfold(inputs.roounfold)
        elif matrix_source is not None:
            stored = Simulation(read_matrix(matrix_source))
            check_orientation(
                Simulation(
                    stored.migration, raw.get("mc_truth"), raw.get("mc_reco", raw.get("data"))
                )
            )
        matrix = None if stored is None else stored.migration
        truth = Side.of(
            "truth",
            configured_bins(binning.truth),
            flow.truth_includes,
            None if matrix is None else (matrix.columns, matrix.values.shape[1]),
            [raw.get("mc_truth")],
        )
        reco = Side.of(
            "reco",
            configured_bins(binning.reco),
            flow.reco_includes,
            None if matrix is None else (matrix.rows, matrix.values.shape[0]),
            [raw.get("mc_reco"), raw.get("data")],
        )
    if stored is None:
        assert inputs.mc_events is not None
        with located(key):
            stored = read_simulated_events(inputs.mc_events, truth.lookup, reco.lookup, notes)
    given = {}
    for name, side in (("mc_truth", truth), ("mc_reco", reco)):
        if (source := getattr(inputs, name)) is not None:
            with located(_at(name, source)):
                given[name] = side.place(raw[name], source)
                given[name].merged(side.lookup)
    generated = given.get("mc_truth", stored.truth)
    reference = generated and generated.merged(truth.lookup)
    with located(place):
        matrix = stored.migration
        if matrix_source is not None:
            matrix = reco.place_rows(matrix, matrix_source.fastest_axis)
            matrix = truth.place_rows(matrix.transposed(), matrix_source.fastest_axis).transposed()
            if inputs.migration and matrix.variances is None and are_counts(matrix.values):
                matrix = replace(matrix, variances=matrix.values)
            assert matrix.rows is not None and matrix.columns is not None
            areas = outer(widths(matrix.rows), widths(matrix.columns))
            matrix = matrix.scaled(matrix_source.scale * (areas if matrix_source.density else 1.0))
        if inputs.response is not None:
            matrix, generated = _weighted_response(matrix, generated, truth)
        simulation = Simulation(matrix, generated, given.get("mc_reco", stored.reco))
        return _Binned(simulation.merged(truth.lookup, reco.lookup), reference, truth, reco)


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
            raise InputError("Merging the truth bins of a response needs mc_truth to weigh them.")
        weights = np.where(filled, 1.0, 1e-30)
    else:
        own = Side.like("truth", columns).lookup
        weights = generated.merged(own).values[own.locate(columns.low)]
        weights = np.where(weights > 0, weights, 1e-30 * weights.max())
    return response.scaled(weights), Histogram(weights, None, columns)


def _with_reference(problem: Problem, inputs: Inputs, binned: _Binned, notes: list[str]) -> Problem:
    """A response's weights are no reference, and the user may give another shape."""
    rows = binned.truth.lookup.locate(problem._truth.low)
    if inputs.response is not None:
        given = binned.reference
        problem = problem._with(reference=None if given is None else given.values[rows])
    if inputs.reference is None:
        return problem
    other = binned.truth.read("reference", inputs.reference, notes).select(rows)
    noise = problem._noise
    if noise is not None:
        spread = np.zeros(len(rows)) if other.variances is None else other.variances
        noise = replace(noise, reference=spread)
    with located(_at("reference", inputs.reference)):
        reference = problem._checked_reference(problem._with_flow_content(other.values))
    return problem._with(reference=reference, _noise=noise)


def _with_consistent_fakes(
    binned: _Binned,
    inputs: Inputs,
    nominal: Inputs,
    binning: Binnings,
    flow: Flow,
    remarks: list[str],
) -> _Binned:
    """Fakes are a difference of two inputs, so varying only one of them would change the fakes."""
    keys = (*RESPONSE_KEYS, *["mc_truth"] * (inputs.response is not None))
    matrix_varied = any(getattr(inputs, key) != getattr(nominal, key) for key in keys)
    reco_varied = inputs.mc_reco != nominal.mc_reco
    if reco_varied and not matrix_varied:
        remarks.append(
            "It changes mc_reco but not the migration, so the difference turns into fakes."
        )
    if not matrix_varied or reco_varied or binned.simulation.reco is None or not inputs.mc_reco:
        return binned
    remarks.append("It changes the migration but not mc_reco, so the nominal fakes are kept.")
    before = _read_simulation(nominal, binning, flow, []).simulation.migration
    after, reco = binned.simulation.migration, binned.simulation.reco
    if before.values.shape != after.values.shape:
        raise InputError("The variation has other bins than the nominal inputs. Give a binning.")
    values = reco.values + (after.values - before.values).sum(axis=1)
    return replace(
        binned, simulation=replace(binned.simulation, reco=Histogram(values, None, reco.bins))
    )


def _read_covariance(source: CovarianceSource, reco: Side, used: Mask) -> Array:
    matrix = read_matrix(source)
    values = matrix.values
    if values.shape[0] != values.shape[1]:
        raise InputError(f"A covariance must be square, but has the shape {values.shape}.")
    if source.triangle is not None:
        half = np.triu(values) if source.triangle == "upper" else np.tril(values)
        values = half + half.T - np.diag(np.diag(half))
    matrix = Matrix(values, None, matrix.rows, matrix.columns)
    check_symmetric(matrix.in_range().values)
    # A TH2 made from a TMatrix numbers its bins. With the data's bins, that is all it can mean.
    if matrix.rows is not None and is_index(matrix.rows) and not reco.accepts(matrix.rows):
        matrix = Matrix(matrix.in_range().values)
    for _ in range(2):
        matrix = reco.place_rows(matrix, source.fastest_axis)
        assert matrix.rows is not None
        factor = source.scale * (widths(matrix.rows)[:, None] if source.density else 1.0)
        matrix = matrix.scaled(factor).merged_rows(reco.lookup).select_rows(used).transposed()
    return matrix.values
