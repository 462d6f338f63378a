"""The variations of an `inputs` section, as changes of its measurement."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from gpunfold.config.binning import Binnings, Flow
from gpunfold.config.inputs import Inputs, dropped_options
from gpunfold.config.reading.files import Files
from gpunfold.config.reading.inputs import Reading
from gpunfold.config.sources import sources_in
from gpunfold.errors import located
from gpunfold.formats.open_files import keeping_files_open
from gpunfold.model.observation import Experiment
from gpunfold.model.sources import Varied
from gpunfold.model.variations import compared, reconciled

# A systematic's name, and "up" or "down".
SideKey = tuple[str, str]


class VariedReading:
    """The nominal inputs and their variations. Iterating reads the variations in turn."""

    def __init__(
        self, nominal: Inputs, varied: Mapping[SideKey, Inputs], binning: Binnings, flow: Flow
    ) -> None:
        self._varied, self._binning, self._flow = varied, binning, flow
        self._files = Files(sources_in([nominal, dict(varied)]))
        with located("inputs"):
            self._reading = Reading(nominal, binning, flow, self._files)
            self.nominal: Experiment = self._reading.experiment(self._reading.recipe)

    def __iter__(self) -> Iterator[tuple[SideKey, Varied]]:
        for (name, direction), inputs in self._varied.items():
            with located(f"systematics.{name}.{direction}"):
                varied = self._read(inputs)
            yield (name, direction), varied

    def _read(self, inputs: Inputs) -> Varied:
        before, reading = self._reading, Reading(inputs, self._binning, self._flow, self._files)
        recipe = reading.recipe
        if inputs.mc_reco != before.inputs.mc_reco:  # then it is meant, whatever it holds
            recipe = replace(recipe, separate_reco=False)
        recipe = replace(recipe, notes=(*dropped_options(before.inputs, inputs), *recipe.notes))
        other = reading.experiment(reconciled(recipe, before.recipe))
        observations = other.observation, self.nominal.observation
        return compared(other.measurement, self.nominal.measurement, observations)


def read_variations(
    nominal: Inputs, varied: Mapping[SideKey, Inputs], binning: Binnings, flow: Flow
) -> dict[SideKey, Varied]:
    with keeping_files_open():
        return dict(VariedReading(nominal, varied, binning, flow))
