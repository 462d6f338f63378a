"""A measurement from the user's files."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpunfold.analysis.measurement import Measurement
from gpunfold.analysis.placing import Side, configured_bins, widths
from gpunfold.analysis.simulation_inputs import BinnedSimulation, input_label, read_simulation
from gpunfold.arrays import Array, Mask
from gpunfold.config.binning import Binnings, Flow
from gpunfold.config.inputs import RESPONSE_KEYS, Inputs, dropped_options
from gpunfold.config.sources import CovarianceSource, RecoSource
from gpunfold.errors import InputError, located
from gpunfold.formats.binned import read_matrix
from gpunfold.formats.events import read_reco_events
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.model.observation import check_symmetric, observe
from gpunfold.model.problem import Background, Problem
from gpunfold.model.simulation import build_problem


def read_measurement(
    inputs: Inputs, binning: Binnings, flow: Flow, nominal: Inputs | None = None
) -> Measurement:
    """`nominal` is given if `inputs` are a variation of it."""
    notes: list[str] = []
    binned = read_simulation(inputs, binning, flow, notes)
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
    covariance, place = None, input_label("data", inputs.data)
    if inputs.data_covariance is not None:
        place += f" with {input_label('data_covariance', inputs.data_covariance)}"
        with located(input_label("data_covariance", inputs.data_covariance)):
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
    return ", ".join(input_label(key, getattr(inputs, key)) for key in keys if getattr(inputs, key))


def _read_reco(key: str, source: RecoSource, reco: Side, used: Mask, notes: list[str]) -> Histogram:
    if source.is_events:
        with located(key):
            histogram = read_reco_events(source, reco.lookup, notes)
    else:
        histogram = reco.read(key, source, notes, may_be_zero=key != "data", needed=used)
    return replace(histogram.select(used), bins=None)


def _with_reference(
    problem: Problem, inputs: Inputs, binned: BinnedSimulation, notes: list[str]
) -> Problem:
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
    with located(input_label("reference", inputs.reference)):
        reference = problem._checked_reference(problem._with_flow_content(other.values))
    return problem._with(reference=reference, _noise=noise)


def _with_consistent_fakes(
    binned: BinnedSimulation,
    inputs: Inputs,
    nominal: Inputs,
    binning: Binnings,
    flow: Flow,
    remarks: list[str],
) -> BinnedSimulation:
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
    before = read_simulation(nominal, binning, flow, []).simulation.migration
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
    if matrix.rows is not None and reco.is_numbered(matrix.rows):
        matrix = Matrix(matrix.in_range().values)
    for _ in range(2):
        matrix = reco.place_rows(matrix, source)
        assert matrix.rows is not None
        factor = source.scale * (widths(matrix.rows)[:, None] if source.density else 1.0)
        matrix = matrix.scaled(factor).merged_rows(reco.lookup).select_rows(used).transposed()
    return matrix.values
