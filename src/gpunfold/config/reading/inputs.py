"""A measurement and its data from the user's files."""

from dataclasses import replace

import numpy as np

from gpunfold.arrays import Array, Mask
from gpunfold.config.binning import Binnings, Flow
from gpunfold.config.inputs import RESPONSE_KEYS, Inputs
from gpunfold.config.reading.files import Files
from gpunfold.config.reading.placing import Side, configured_bins, widths
from gpunfold.config.reading.simulation import input_label, read_simulation
from gpunfold.config.sources import CovarianceSource, RecoSource, sources_in
from gpunfold.errors import InputError, located
from gpunfold.formats.open_files import keeping_files_open
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.model.assembly import Recipe, assemble, check_reference
from gpunfold.model.background import Background
from gpunfold.model.observation import Experiment, check_symmetric, observe


def read_experiment(inputs: Inputs, binning: Binnings, flow: Flow) -> Experiment:
    with keeping_files_open():
        reading = Reading(inputs, binning, flow, Files(sources_in(inputs)))
    return reading.experiment(reading.recipe)


class Reading:
    """All that an `inputs` section names, on the analysis's bins."""

    def __init__(self, inputs: Inputs, binning: Binnings, flow: Flow, files: Files) -> None:
        self.inputs = inputs
        notes: list[str] = []
        binned = read_simulation(inputs, binning, flow, files, notes)
        reco = binned.reco
        used = reco.used(configured_bins(binning.reco), flow.reco)

        def read_reco(key: str, source: RecoSource) -> Histogram:
            if source.is_events:
                with located(key):
                    histogram = files.reco_events(source, reco.lookup, notes)
            else:
                histogram = reco.read(key, source, notes, key != "data", used, files)
            return replace(histogram.select(used), bins=None)

        backgrounds = {
            name: Background(
                read_reco(f"backgrounds.{name}", source), uncertainty=source.uncertainty
            )
            for name, source in inputs.backgrounds.items()
        }
        reference = None
        if inputs.reference is not None:
            reference = binned.truth.read("reference", inputs.reference, notes, files=files)
            with located(input_label("reference", inputs.reference)):
                check_reference(reference.values, binned.truth.lookup.bins)
        self._data, self._covariance = read_reco("data", inputs.data), None
        if inputs.data_covariance is not None:
            with located(input_label("data_covariance", inputs.data_covariance)):
                self._covariance = _read_covariance(inputs.data_covariance, files, reco, used)
        self.recipe = Recipe(
            simulation=binned.simulation,
            fine=binned.fine,
            backgrounds=backgrounds,
            reco_used=used,
            flow_is_fakes=flow.truth == "fakes",
            fixed_fakes=inputs.fakes == "fixed",
            statistics=inputs.mc_statistics,
            probabilities=inputs.response is not None,
            given_truth=binned.reference,
            reference=reference,
            separate_reco=inputs.mc_reco is not None,
            notes=tuple(notes),
        )

    def _label(self, keys: tuple[str, ...], separator: str) -> str:
        sources = {key: getattr(self.inputs, key) for key in keys}
        return separator.join(input_label(key, s) for key, s in sources.items() if s is not None)

    def experiment(self, recipe: Recipe) -> Experiment:
        """From its own recipe, or from that recipe as a variation's rules leave it."""
        with located(self._label((*RESPONSE_KEYS, "mc_truth", "mc_reco"), ", ")):
            measurement = assemble(recipe)
        with located(self._label(("data", "data_covariance"), " with ")):
            observation = observe(
                measurement.channel, self._data, self._covariance, self.inputs.likelihood
            )
        if recipe.fixed_fakes and measurement.reference is not None:
            excess = measurement.fold(measurement.reference).sum() / self._data.values.sum()
            if not 2 / 3 < excess < 3 / 2:
                note = (
                    f"Fakes are fixed, but the simulation has {excess:.3g} times the data's "
                    "events. Normalise it to the data with `scale`, or use `fakes: scaled`."
                )
                measurement = replace(measurement, notes=(*measurement.notes, note))
        return Experiment(measurement, observation)


def _read_covariance(source: CovarianceSource, files: Files, reco: Side, used: Mask) -> Array:
    matrix = files.matrix(source)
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
