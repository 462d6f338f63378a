"""Reading an analysis: its channels, and the variations and ensembles that change them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.findings import Finding, finding
from gpunfold.config.sections.binning import Binnings, Flow
from gpunfold.config.sections.inputs import Inputs, Setup
from gpunfold.config.sections.sources import FileSource, sources_in
from gpunfold.config.sections.systematics import SystematicSettings
from gpunfold.config.varying import dropped_options
from gpunfold.errors import located
from gpunfold.formats.files.open_files import keeping_files_open
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import UNNAMED, AxisNames
from gpunfold.model.assembly.recipe import Recipe
from gpunfold.model.channel import SINGLE
from gpunfold.model.measurement import Side
from gpunfold.model.observation import Experiment
from gpunfold.model.systematics import varying
from gpunfold.model.systematics.flux import check_flux
from gpunfold.model.systematics.kinds.ensemble import Ensemble
from gpunfold.model.systematics.smoothing import without_noise
from gpunfold.model.systematics.varying import ChannelInput, JoinedInputs, VariedChannel
from gpunfold.reading.covariances import read_root
from gpunfold.reading.files import Files, StoredSums
from gpunfold.reading.inputs import ChannelReading

# A systematic's name, and "up" or "down".
SideKey = tuple[str, str]


class AnalysisReader:
    """Reads the nominal inputs at once, and varied ones on request.

    A channel without a simulated truth takes the truth edges of another.
    """

    def __init__(self, setup: Setup, binning: Binnings, flow: Flow, files: Files) -> None:
        self._binning, self._flow, self._files = binning, flow, files
        self._truth: Binning | None = None
        self._readings: dict[str, ChannelReading] = {}
        channels, like = {}, UNNAMED
        for name in sorted(setup, key=lambda name: setup[name].mc_truth is None):
            with located(name):
                reading = self._readings[name] = self._read(setup[name], like)
                like = ((), like[1] or reading.axis_names[1])
                channels[name] = reading.build(reading.recipe)
            if name != SINGLE and self._truth is None and reading.recipe is not None:
                self._truth = channels[name].measurement.reported
        lead = min((name for name, inputs in setup.items() if inputs.reference), default=None)
        nominal = JoinedInputs.of({name: channels[name] for name in setup}, lead)
        notes = (*nominal.measurement.notes, *_counted_twice(setup, binning))
        names = {name: reading.axis_names for name, reading in self._readings.items()}
        measurement = replace(nominal.measurement, notes=notes, axis_names=names)
        self._nominal = replace(nominal, measurement=measurement)

    @property
    def experiment(self) -> Experiment:
        """The nominal measurement, without systematics, and its data."""
        assert self._nominal.observation is not None
        return Experiment(self._nominal.measurement, self._nominal.observation)

    def _read(self, inputs: Inputs, like: AxisNames) -> ChannelReading:
        binning = inputs.bins(self._binning)
        return ChannelReading(inputs, binning, self._flow, self._files, self._truth, like=like)

    def side(self, key: SideKey, setup: Setup, smooth: bool) -> Side:
        """Read one side of a variation. `setup` has the channels that it changes."""
        with located(f"systematics.{key[0]}.{key[1]}"):
            side = varying.varied_side(self._nominal, self._changed_channels(setup))
            return without_noise(side, self._nominal.measurement, smooth)

    def _changed_channels(self, setup: Setup) -> dict[str, VariedChannel]:
        channels = {}
        for name, inputs in setup.items():
            with located(name):
                nominal = self._readings[name]
                channels[name] = _as_varied(self._read(inputs, nominal.axis_names), nominal.inputs)
        return channels

    def ensemble(
        self,
        name: str,
        settings: SystematicSettings,
        universes: Sequence[Setup],
        marginalise: bool = False,
        on_universe: Callable[[int, Side], None] | None = None,
    ) -> Ensemble:
        """Read a covariance, or else `universes`. Each is passed to `on_universe`, and not kept."""
        if settings.covariance is not None:
            return self._covariance(name, settings, marginalise)
        return varying.universes_source(
            self._nominal.measurement,
            self._universes(name, settings, universes, on_universe),
            len(universes),
            about_mean=settings.centre == "mean",
            marginalise=marginalise,
            bootstrap=settings.bootstrap,
            place=f"systematics.{name}",
        )

    def _universes(
        self,
        name: str,
        settings: SystematicSettings,
        setups: Sequence[Setup],
        on_universe: Callable[[int, Side], None] | None,
    ) -> Iterator[Side]:
        with located(f"systematics.{name}"):
            ratios = self._flux_ratios(settings)
            check_flux(settings.flux, ratios, len(settings.each.items) if settings.each else 0)
        self._files.keeps = False
        reference_flux = settings.flux == "reference"
        for number, setup in enumerate(setups):
            ratio = None if ratios is None else float(ratios[number])
            with located(f"systematics.{name}, universe {number}"):
                changes = self._changed_channels(setup)
                universe = varying.varied_side(self._nominal, changes, reference_flux, ratio)
            if settings.bootstrap:  # Poisson weights do not make the data weighted
                universe = Side(universe.measurement, universe.data_shift)
            if on_universe is not None:
                on_universe(number, universe)
            yield universe

    def _flux_ratios(self, settings: SystematicSettings) -> Array | None:
        ratios = settings.flux_ratios
        if not isinstance(ratios, FileSource):
            return None if ratios is None else floats(ratios)
        with located(f"flux_ratios ({ratios.label})"):
            return ratios.scale * self._files.histogram(ratios, []).in_range().values

    def _covariance(self, name: str, settings: SystematicSettings, marginalise: bool) -> Ensemble:
        source, nominal = settings.covariance, self._nominal.measurement
        assert source is not None
        chosen = tuple(settings.channels or nominal.channels)
        with located(f"systematics.{name}.covariance ({source.label})"):
            readings = [self._readings[channel] for channel in chosen]
            root = read_root(source, self._files, [(r.reco, r.used) for r in readings])
            return varying.covariance_source(nominal, {chosen: root}, source.relative, marginalise)


def _as_varied(reading: ChannelReading, nominal: Inputs) -> VariedChannel:
    """Return a varied channel, to be built once its recipe is reconciled with the nominal one."""
    recipe = reading.recipe
    if recipe is not None and reading.inputs.mc_reco != nominal.mc_reco:
        # The variation names an mc_reco of its own. That is meant, whatever it holds.
        recipe = replace(recipe, separate_reco=False)

    def build(reconciled: Recipe | None) -> ChannelInput:
        channel = reading.build(reconciled)
        notes = (*dropped_options(nominal, reading.inputs), *channel.measurement.notes)
        return replace(channel, measurement=replace(channel.measurement, notes=notes))

    return VariedChannel(recipe, build)


def _counted_twice(setup: Setup, binning: Binnings) -> list[Finding]:
    """Warn of each pair of channels that have the same data and bins."""
    return [
        finding(
            "repeated_data",
            f"The channels {first} and {second} have the same data, which then count twice.",
        )
        for (first, one), (second, other) in combinations(setup.items(), 2)
        if one.data == other.data and one.bins(binning) == other.bins(binning)
    ]


def read_experiment(
    setup: Setup, binning: Binnings, flow: Flow, stored: StoredSums | None = None
) -> Experiment:
    """Read the nominal measurement and its data."""
    with keeping_files_open():
        return AnalysisReader(setup, binning, flow, Files(sources_in(setup), stored)).experiment


def reader_of_variations(
    nominal: Setup,
    expected: Iterable[Setup],
    binning: Binnings,
    flow: Flow,
    stored: StoredSums | None = None,
) -> AnalysisReader:
    """Return a reader that passes over each event list once, for all the `expected` variations."""
    files = Files(sources_in([nominal, *expected]), stored)
    with located("inputs" if SINGLE in nominal else "channels"):
        return AnalysisReader(nominal, binning, flow, files)


def read_variations(
    nominal: Setup,
    varied: Mapping[SideKey, Setup],
    binning: Binnings,
    flow: Flow,
    smoothed: Iterable[str] = (),
    stored: StoredSums | None = None,
) -> dict[SideKey, Side]:
    """Read the sides of several variations. `smoothed` names those to take the noise out of."""
    smoothed = set(smoothed)
    with keeping_files_open():
        reader = reader_of_variations(nominal, varied.values(), binning, flow, stored)
        return {key: reader.side(key, setup, key[0] in smoothed) for key, setup in varied.items()}
