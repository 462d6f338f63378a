"""Reading one channel and its data from the files that an `inputs` section names."""

from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding, finding
from gpunfold.config.sections.binning import Binnings, Flow, configured_bins
from gpunfold.config.sections.inputs import RESPONSE_KEYS, ChannelInputs, Inputs
from gpunfold.config.sections.sources import RecoSource
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import UNNAMED, AxisNames, Histogram
from gpunfold.model.assembly.background import Background
from gpunfold.model.assembly.observing import observe
from gpunfold.model.assembly.recipe import Recipe, assemble, check_reference, control_region
from gpunfold.model.measurement import Measurement
from gpunfold.model.systematics.varying import ChannelInput
from gpunfold.reading.covariances import read_covariance
from gpunfold.reading.files import Files
from gpunfold.reading.placing import AxisPlacement, order_notes
from gpunfold.reading.simulation import SimulationReader, input_label, lending_edges

# Fixed fakes need a simulation of the data's size. Beyond this factor it was likely not scaled.
_OTHER_SIZE = 3 / 2


class ChannelReading:
    """The contents of one channel's files, on the analysis's bins.

    `recipe` is None for a control region. `lent_truth` are truth bins for a matrix without edges.
    A `blind` reading takes at most their edges from the data, whose file may be missing.
    Named axes are put in the order of `like`.
    """

    def __init__(
        self,
        inputs: Inputs,
        binning: Binnings,
        flow: Flow,
        files: Files,
        lent_truth: Binning | None,
        blind: bool = False,
        like: AxisNames = UNNAMED,
    ) -> None:
        self.inputs, self._files = inputs, files
        self._may_be_empty = isinstance(inputs, ChannelInputs)
        self._notes: list[Finding] = []
        recipe, truth = None, None
        if inputs.has_signal:
            simulation = SimulationReader(inputs, flow, files, self._notes, like)
            truth, self.reco = simulation.find_bins(binning, lent_truth, blind)
            recipe = simulation.recipe(truth, self.reco)
        else:
            self.reco = _control_bins(inputs, binning, flow, files, like[0])
        self.axis_names: AxisNames = (self.reco.names, () if truth is None else truth.names)
        self.used = self.reco.used(configured_bins(binning.reco), flow.reco)
        self._backgrounds = self._read_backgrounds()
        reference = None if truth is None else self._read_reference(truth)
        self._data = Histogram(np.zeros(self.used.sum()))
        self._covariance: Array | None = None
        if not blind:
            self._data = self._read_reco("data", inputs.data, self._may_be_empty)
            self._covariance = self._read_covariance()
        axes = [self.reco] if truth is None else [self.reco, truth]
        self._notes += _misplaced_cuts(inputs) + order_notes(*axes)
        self.recipe: Recipe | None = recipe and replace(
            recipe,
            backgrounds=self._backgrounds,
            reco_used=self.used,
            reference=reference,
            notes=tuple(self._notes),
        )

    def _read_reco(self, key: str, source: RecoSource, may_be_zero: bool) -> Histogram:
        """Read a histogram or an event list onto the used reco bins."""
        if source.is_events:
            with located(key):
                lookup = self.reco.lookup
                histogram = self._files.reco_events(source, lookup, self._notes, may_be_zero)
        else:
            histogram = self.reco.read(
                key, source, self._notes, may_be_zero, self.used, self._files
            )
        return replace(histogram.select(self.used), bins=None)

    def _read_backgrounds(self) -> dict[str, Background]:
        return {
            name: Background(
                self._read_reco(f"backgrounds.{name}", source, may_be_zero=True),
                uncertainty=source.uncertainty,
                interpolation=source.interpolation,
            )
            for name, source in self.inputs.backgrounds.items()
        }

    def _read_reference(self, truth: AxisPlacement) -> Histogram | None:
        if (source := self.inputs.reference) is None:
            return None
        reference = truth.read("reference", source, self._notes, files=self._files)
        with located(input_label("reference", source)):
            check_reference(reference.values, truth.lookup.bins)
        return reference

    def _read_covariance(self) -> Array | None:
        if (source := self.inputs.data_covariance) is None:
            return None
        with located(input_label("data_covariance", source)):
            return read_covariance(source, self._files, self.reco, self.used, self._notes)

    def build(self, recipe: Recipe | None) -> ChannelInput:
        """Assemble the channel from its `recipe`, which a variation's rules may have changed."""
        with located(self._label((*RESPONSE_KEYS, "mc_truth", "mc_reco", "efficiency"), ", ")):
            measurement = self._control_region() if recipe is None else assemble(recipe)
        with located(self._label(("data", "data_covariance"), " with ")):
            likelihood = self.inputs.likelihood
            observation = observe(
                measurement, self._data, self._covariance, likelihood, self._may_be_empty
            )
        if recipe is not None and recipe.fixed_fakes:
            notes = (*measurement.notes, *_size_notes(measurement, self._data.values))
            measurement = replace(measurement, notes=notes)
        return ChannelInput(measurement, recipe, observation)

    def _control_region(self) -> Measurement:
        bins = self.reco.lookup.bins[self.used]
        return replace(control_region(bins, len(bins), self._backgrounds), notes=tuple(self._notes))

    def _label(self, keys: tuple[str, ...], separator: str) -> str:
        """Name the files of those `keys` that are given, for a message."""
        sources = {key: getattr(self.inputs, key) for key in keys}
        return separator.join(input_label(key, s) for key, s in sources.items() if s is not None)


def _size_notes(measurement: Measurement, data: Array) -> list[Finding]:
    """Warn of a simulation with fixed fakes that is not normalised to the data."""
    if measurement.reference is None or not data.any():
        return []
    excess = measurement.fold(measurement.reference).sum() / data.sum()
    if 1 / _OTHER_SIZE < excess < _OTHER_SIZE:
        return []
    return [
        finding(
            "unnormalised_simulation",
            f"Fakes are fixed, but the simulation has {excess:.3g} times the data's "
            "events. Normalise it to the data with `scale`, or use `fakes: scaled`.",
        )
    ]


def _control_bins(
    inputs: Inputs, binning: Binnings, flow: Flow, files: Files, names: tuple[str, ...]
) -> AxisPlacement:
    """Return a control region's bins: the configured ones, or the widest of its histograms."""
    sources = {"data": inputs.data} | {f"backgrounds.{n}": b for n, b in inputs.backgrounds.items()}
    histograms = []
    for key, source in sources.items():
        if not source.is_events:
            with located(input_label(key, source)):
                histograms.append(lending_edges(files.histogram(source, [], True), source))
    if not histograms and binning.reco is None:
        raise InputError("No file gives the edges of its bins. Give them in its binning.reco.")
    names = names or next((histogram.names for histogram in histograms if any(histogram.names)), ())
    histograms = [histogram.in_order(names) for histogram in histograms]
    count = min((len(histogram.in_range().values) for histogram in histograms), default=0)
    placement = AxisPlacement.of(
        "reco", configured_bins(binning.reco), flow.reco_includes, (None, count), histograms
    )
    return replace(placement, names=names)


def _misplaced_cuts(inputs: Inputs) -> list[Finding]:
    """Warn of the data's cuts that are applied to the simulated truth too."""
    if inputs.mc_events is None:
        return []
    simulated_cuts = inputs.mc_events.where or ()
    return [
        finding(
            "misplaced_cut",
            f"The data's cut {cut!r} is also in mc_events.where, which removes events from the "
            "truth too. If those that fail it are lost signal, move it to passed_reco.",
        )
        for cut in inputs.data.where or ()
        if cut in simulated_cuts
    ]
