"""The variations and ensembles of an analysis, as changes of its measurement."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.config.sections.binning import Binnings, Flow
from gpunfold.config.sections.inputs import Setup
from gpunfold.config.sections.sources import FileSource, sources_in
from gpunfold.config.sections.systematics import SystematicSettings
from gpunfold.config.varying import dropped_options
from gpunfold.errors import InputError, located
from gpunfold.formats.files.open_files import keeping_files_open
from gpunfold.model.channel import SINGLE
from gpunfold.model.observation import Experiment
from gpunfold.model.sources import Ensemble, Side
from gpunfold.model.systematics import ensembles
from gpunfold.model.systematics.variations import compared, reconciled, without_noise
from gpunfold.reading.covariances import read_root
from gpunfold.reading.files import Files, StoredSums
from gpunfold.reading.inputs import Readings, as_one

# A systematic's name, and "up" or "down".
SideKey = tuple[str, str]


class VariedReading:
    """The nominal inputs, ready to be varied. Event lists that are `expected` are read once."""

    def __init__(
        self,
        nominal: Setup,
        expected: Iterable[Setup],
        binning: Binnings,
        flow: Flow,
        stored: StoredSums | None = None,
    ) -> None:
        self._files = Files(sources_in([nominal, *expected]), stored)
        with located("inputs" if SINGLE in nominal else "channels"):
            self._readings = Readings(nominal, binning, flow, self._files)
        self.nominal: Experiment = self._readings.experiment

    def side(self, key: SideKey, setup: Setup, smooth: bool) -> Side:
        with located(f"systematics.{key[0]}.{key[1]}"):
            return without_noise(self._varied(setup), self.nominal.measurement, smooth)

    def universes(
        self, name: str, settings: SystematicSettings, setups: Sequence[Setup]
    ) -> Iterator[Side]:
        with located(f"systematics.{name}"):
            ratios = self._flux_ratios(settings)
            ensembles.check_flux(
                settings.flux, ratios, len(settings.each.items if settings.each else ())
            )
        self._files.keeps = False
        for number, setup in enumerate(setups):
            flux = None if ratios is None else float(ratios[number])
            with located(f"systematics.{name}, universe {number}"):
                universe = self._varied(setup, settings.flux == "reference", flux)
            if settings.bootstrap:  # Poisson weights do not make the data weighted
                universe = Side(universe.measurement, universe.data_shift)
            yield universe

    def finder(self, settings: SystematicSettings, count: int) -> ensembles.ModeFinder:
        about_mean = settings.centre == "mean" or settings.bootstrap
        return ensembles.ModeFinder(self.nominal.measurement, count, about_mean)

    def _flux_ratios(self, settings: SystematicSettings) -> Array | None:
        ratios = settings.flux_ratios
        if not isinstance(ratios, FileSource):
            return None if ratios is None else floats(ratios)
        with located(f"flux_ratios ({ratios.label})"):
            return ratios.scale * self._files.histogram(ratios, []).in_range().values

    def covariance(self, name: str, settings: SystematicSettings, marginalise: bool) -> Ensemble:
        source, measurement = settings.covariance, self.nominal.measurement
        assert source is not None
        readings, rows = self._readings.readings, measurement.rows
        chosen = settings.channels or list(readings)
        with located(f"systematics.{name}.covariance ({source.label})"):
            own = read_root(
                source, self._files, [(readings[n].reco, readings[n].used) for n in chosen]
            )
            root, places = (
                np.zeros((measurement.n_reco, own.shape[1])),
                np.arange(measurement.n_reco),
            )
            root[np.concatenate([places[rows[channel]] for channel in chosen])] = own
            return ensembles.covariance_source(measurement, root, source.relative, marginalise)

    def _varied(
        self, setup: Setup, reference_flux: bool = False, flux: float | None = None
    ) -> Side:
        nominal, experiments = self._readings, dict(self._readings.experiments)
        for name, inputs in setup.items():
            with located(name):
                before, reading = nominal.readings[name], nominal.read(inputs)
                if (reading.recipe is None) != (before.recipe is None):
                    raise InputError("Only one of it and the nominal is a control region.")
                recipe = reading.recipe
                if recipe is not None and before.recipe is not None:
                    if (
                        inputs.mc_reco != before.inputs.mc_reco
                    ):  # then it is meant, whatever it holds
                        recipe = replace(recipe, separate_reco=False)
                    recipe = reconciled(recipe, before.recipe, resize=not reference_flux)
                other = reading.experiment(recipe)
                notes = (*dropped_options(before.inputs, inputs), *other.measurement.notes)
                measurement = replace(other.measurement, notes=notes)
                if reference_flux and measurement.has_signal:
                    measurement = ensembles.in_reference_flux(
                        measurement, experiments[name].measurement
                    )
                experiments[name] = replace(other, measurement=measurement)
        whole = as_one(experiments, self.nominal.measurement.lead)
        measurement = (
            whole.measurement if flux is None else ensembles.in_real_flux(whole.measurement, flux)
        )
        observations = whole.observation, self.nominal.observation
        return compared(measurement, self.nominal.measurement, observations)


def read_variations(
    nominal: Setup,
    varied: Mapping[SideKey, Setup],
    binning: Binnings,
    flow: Flow,
    smoothed: Iterable[str] = (),
    stored: StoredSums | None = None,
) -> dict[SideKey, Side]:
    with keeping_files_open():
        reading, names = (
            VariedReading(nominal, varied.values(), binning, flow, stored),
            set(smoothed),
        )
        return {key: reading.side(key, setup, key[0] in names) for key, setup in varied.items()}
