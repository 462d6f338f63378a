"""A measurement and its data from the user's files."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np

from gpunfold.config.sections.binning import Binnings, Flow, configured_bins
from gpunfold.config.sections.inputs import RESPONSE_KEYS, ChannelInputs, Inputs, Setup
from gpunfold.config.sections.sources import RecoSource, sources_in
from gpunfold.errors import InputError, located
from gpunfold.formats.files.open_files import keeping_files_open
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram
from gpunfold.model.assembly.background import Background
from gpunfold.model.assembly.channels import joined
from gpunfold.model.assembly.data import joined_observations
from gpunfold.model.assembly.observing import observe
from gpunfold.model.assembly.recipe import Recipe, assemble, check_reference, control_region
from gpunfold.model.channel import SINGLE
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment
from gpunfold.reading.covariances import read_covariance
from gpunfold.reading.files import Files, StoredSums
from gpunfold.reading.placing import AxisPlacement, order_notes
from gpunfold.reading.simulation import input_label, lending_edges, read_simulation


def read_experiment(
    setup: Setup, binning: Binnings, flow: Flow, stored: StoredSums | None = None
) -> Experiment:
    with keeping_files_open():
        return Readings(setup, binning, flow, Files(sources_in(setup), stored)).experiment


def as_one(experiments: Mapping[str, Experiment], lead: str | None) -> Experiment:
    if SINGLE in experiments:
        return experiments[SINGLE]
    return Experiment(
        joined({name: own.measurement for name, own in experiments.items()}, lead),
        joined_observations({name: own.observation for name, own in experiments.items()}),
    )


class Readings:
    """All channels of an analysis. One without a simulated truth takes the edges of another."""

    def __init__(self, setup: Setup, binning: Binnings, flow: Flow, files: Files) -> None:
        self._binning, self._flow, self._files = binning, flow, files
        self._truth: Binning | None = None
        found = {}
        for name in sorted(setup, key=lambda name: setup[name].mc_truth is None):
            with located(name):
                reading = self.read(setup[name])
                found[name] = reading, reading.experiment(reading.recipe)
            if name != SINGLE and self._truth is None and reading.recipe is not None:
                self._truth = found[name][1].measurement.reported
        self.readings = {name: found[name][0] for name in setup}
        self.experiments = {name: found[name][1] for name in setup}
        lead = min((name for name, own in setup.items() if own.reference), default=None)
        whole = as_one(self.experiments, lead)
        notes = (*whole.measurement.notes, *_counted_twice(setup, binning))
        self.experiment = replace(whole, measurement=replace(whole.measurement, notes=notes))

    def read(self, inputs: Inputs) -> "Reading":
        return Reading(inputs, inputs.bins(self._binning), self._flow, self._files, self._truth)


class Reading:
    """All that an `inputs` section names, on the analysis's bins. Without signal, no recipe.

    A `blind` one takes at most their edges from the data, whose file may be missing.
    """

    def __init__(
        self,
        inputs: Inputs,
        binning: Binnings,
        flow: Flow,
        files: Files,
        truth: Binning | None,
        blind: bool = False,
    ) -> None:
        self.inputs, self._may_be_empty = inputs, isinstance(inputs, ChannelInputs)
        notes: list[str] = []
        binned = (
            read_simulation(inputs, binning, flow, files, notes, truth, blind)
            if inputs.has_signal
            else None
        )
        self.reco = reco = binned.reco if binned else _control_side(inputs, binning, flow, files)
        self.used = used = reco.used(configured_bins(binning.reco), flow.reco)

        def read_reco(key: str, source: RecoSource) -> Histogram:
            may_be_zero = key != "data" or self._may_be_empty
            if source.is_events:
                with located(key):
                    histogram = files.reco_events(source, reco.lookup, notes, may_be_zero)
            else:
                histogram = reco.read(key, source, notes, may_be_zero, used, files)
            return replace(histogram.select(used), bins=None)

        self._backgrounds = backgrounds = {
            name: Background(
                read_reco(f"backgrounds.{name}", source),
                uncertainty=source.uncertainty,
                interpolation=source.interpolation,
            )
            for name, source in inputs.backgrounds.items()
        }
        reference = None
        if binned and inputs.reference is not None:
            reference = binned.truth.read("reference", inputs.reference, notes, files=files)
            with located(input_label("reference", inputs.reference)):
                check_reference(reference.values, binned.truth.lookup.bins)
        self._data = Histogram(np.zeros(used.sum())) if blind else read_reco("data", inputs.data)
        self._covariance = None
        if inputs.data_covariance is not None and not blind:
            with located(input_label("data_covariance", inputs.data_covariance)):
                self._covariance = read_covariance(inputs.data_covariance, files, reco, used, notes)
        notes += _misplaced_cuts(inputs) + order_notes(reco, *[binned.truth] if binned else [])
        self._notes = tuple(notes)
        self.recipe: Recipe | None = None
        if binned is None:
            return
        self.recipe = Recipe(
            simulation=binned.simulation,
            fine=binned.fine,
            backgrounds=backgrounds,
            reco_used=used,
            flow_is_fakes=flow.truth == "fakes",
            fixed_fakes=inputs.fakes == "fixed",
            statistics=inputs.mc_statistics,
            probabilities=inputs.response is not None,
            units=inputs.response is not None and inputs.response.units is not None,
            given_truth=binned.reference,
            reference=reference,
            separate_reco=inputs.mc_reco is not None,
            notes=tuple(notes),
        )

    def _control_region(self) -> Measurement:
        bins = self.reco.lookup.bins[self.used]
        return replace(control_region(bins, len(bins), self._backgrounds), notes=self._notes)

    def _label(self, keys: tuple[str, ...], separator: str) -> str:
        sources = {key: getattr(self.inputs, key) for key in keys}
        return separator.join(input_label(key, s) for key, s in sources.items() if s is not None)

    def experiment(self, recipe: Recipe | None) -> Experiment:
        """From its own recipe, or from that recipe as a variation's rules leave it."""
        with located(self._label((*RESPONSE_KEYS, "mc_truth", "mc_reco", "efficiency"), ", ")):
            measurement = self._control_region() if recipe is None else assemble(recipe)
        with located(self._label(("data", "data_covariance"), " with ")):
            observation = observe(
                measurement,
                self._data,
                self._covariance,
                self.inputs.likelihood,
                self._may_be_empty,
            )
        if (
            recipe
            and recipe.fixed_fakes
            and measurement.reference is not None
            and self._data.values.any()
        ):
            excess = measurement.fold(measurement.reference).sum() / self._data.values.sum()
            if not 2 / 3 < excess < 3 / 2:
                note = (
                    f"Fakes are fixed, but the simulation has {excess:.3g} times the data's "
                    "events. Normalise it to the data with `scale`, or use `fakes: scaled`."
                )
                measurement = replace(measurement, notes=(*measurement.notes, note))
        return Experiment(measurement, observation)


def _control_side(inputs: Inputs, binning: Binnings, flow: Flow, files: Files) -> AxisPlacement:
    """The configured bins, or else the widest that its histograms have."""
    sources = {"data": inputs.data} | {f"backgrounds.{n}": b for n, b in inputs.backgrounds.items()}
    histograms = []
    for key, source in sources.items():
        if not source.is_events:
            with located(input_label(key, source)):
                histograms.append(lending_edges(files.histogram(source, [], True), source))
    if not histograms and binning.reco is None:
        raise InputError("No file gives the edges of its bins. Give them in its binning.reco.")
    count = min((len(own.in_range().values) for own in histograms), default=0)
    return AxisPlacement.of(
        "reco", configured_bins(binning.reco), flow.reco_includes, (None, count), histograms
    )


def _misplaced_cuts(inputs: Inputs) -> list[str]:
    simulated = inputs.mc_events and inputs.mc_events.where
    return [
        f"The data's cut {cut!r} is also in mc_events.where, which removes events from the truth "
        "too. If those that fail it are lost signal, move it to passed_reco."
        for cut in inputs.data.where or ()
        if cut in (simulated or ())
    ]


def _counted_twice(setup: Setup, binning: Binnings) -> list[str]:
    return [
        f"The channels {first} and {second} have the same data, which then count twice."
        for (first, one), (second, other) in combinations(setup.items(), 2)
        if one.data == other.data and one.bins(binning) == other.bins(binning)
    ]
