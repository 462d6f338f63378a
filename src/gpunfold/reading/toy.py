"""Generating the events that a `toy` section describes, and binning them into a measurement."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpunfold.basics.arrays import Array, Mask, floats
from gpunfold.config.sections.binning import Binnings, Flow, configured_bins
from gpunfold.config.sections.toy import Component, Toy
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.filling import Sums, locate_events
from gpunfold.histograms.lookup import BinLookup
from gpunfold.histograms.refining import finer_lookup
from gpunfold.model.assembly.background import Background
from gpunfold.model.assembly.observing import observe
from gpunfold.model.assembly.recipe import Recipe, assemble
from gpunfold.model.assembly.simulation import Simulation
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment, ToyTruth
from gpunfold.reading.placing import AxisPlacement
from gpunfold.validation import generator


def _mixture(toy: Toy, components: Sequence[Component]) -> generator.Mixture:
    low, high = toy.range or (-np.inf, np.inf)

    def shape(part: Component) -> generator.Shape:
        if part.mean is not None and part.sigma is not None:
            return generator.gaussian(part.mean, part.sigma)
        if part.slope is not None:
            return generator.exponential(part.slope, low if part.slope > 0 else high)
        return generator.uniform() if part.index is None else generator.power_law(part.index)

    fractions = floats([part.fraction for part in components])
    return generator.Mixture([shape(part) for part in components], fractions, low, high)


def _detector(toy: Toy) -> generator.Detector:
    settings = toy.detector
    efficiency = settings.efficiency.plain() if settings.efficiency else {}
    return generator.Detector(**settings.resolution.plain(), **efficiency, scale=settings.scale)


def generate_events(toy: Toy) -> dict[str, Array]:
    """Return the truth and reco values of the data and the simulation, and any background's reco.

    Each sample has a random stream of its own. Lost events have NaN as their reco value.
    """
    data_rng, simulation_rng, background_rng, template_rng = np.random.default_rng(toy.seed).spawn(
        4
    )
    detector = _detector(toy)
    events = {
        "data_truth": _mixture(toy, toy.spectrum).sample(data_rng, data_rng.poisson(toy.events)),
        "simulation_truth": _mixture(toy, toy.simulated_spectrum or toy.spectrum).sample(
            simulation_rng, toy.simulated_events
        ),
    }
    events["data_reco"] = detector.measure(data_rng, events["data_truth"])
    events["simulation_reco"] = detector.measure(simulation_rng, events["simulation_truth"])
    if toy.background is not None:
        mixture = _mixture(toy, toy.background.spectrum)
        events["data_background"] = mixture.sample(
            background_rng, background_rng.poisson(toy.background.events)
        )
        events["simulation_background"] = mixture.sample(template_rng, toy.simulated_events)
    return events


@dataclass(frozen=True, eq=False)
class _ToyBins:
    """The bins of a toy. The simulation is filled on the `finer` truth bins, and then merged."""

    truth: BinLookup
    finer: BinLookup
    reco: BinLookup
    reco_used: Mask

    @classmethod
    def of(cls, binning: Binnings, flow: Flow) -> "_ToyBins":
        truth_bins, reco_bins = configured_bins(binning.truth), configured_bins(binning.reco)
        assert truth_bins is not None and reco_bins is not None
        truth = BinLookup(truth_bins)
        reco = AxisPlacement.like("reco", reco_bins)
        finer = finer_lookup(truth, len(reco.lookup.bins))
        return cls(truth, finer, reco.lookup, reco.used(reco_bins, flow.reco))

    def reco_histogram(self, values: Array, weight: float) -> Histogram:
        """Fill events of equal weight into the used reco bins."""
        sums = Sums(self.reco)
        sums.add([locate_events(self.reco, [values], None)], weight)
        filled = sums.histogram().select(self.reco_used)
        return Histogram(filled.values, filled.variances)

    def migration_sums(self, reco_values: Array, truth_values: Array, weight: float) -> Sums:
        """Fill events of equal weight into [reco bin, finer truth bin]."""
        sums = Sums(self.reco, self.finer)
        cells = [
            locate_events(self.reco, [reco_values], None),
            locate_events(self.finer, [truth_values], None),
        ]
        sums.add(cells, weight)
        return sums


def bin_events(toy: Toy, events: dict[str, Array], binning: Binnings, flow: Flow) -> Experiment:
    """Return the measurement, the data and the known truth of a toy, from its `generate_events`.

    The simulation is weighted to the data's expected size.
    """
    bins = _ToyBins.of(binning, flow)
    simulated = bins.migration_sums(
        events["simulation_reco"], events["simulation_truth"], toy.events / toy.simulated_events
    )
    measured = events["data_reco"]
    backgrounds = {}
    if toy.background is not None:
        measured = np.concatenate([measured, events["data_background"]])
        weight = toy.background.events / toy.simulated_events
        backgrounds["background"] = Background(
            bins.reco_histogram(events["simulation_background"], weight),
            uncertainty=toy.background.uncertainty,
        )

    def assembled(fine: Simulation, statistics: bool) -> Measurement:
        return assemble(
            Recipe(
                simulation=fine.merged(bins.truth, bins.reco),
                fine=fine,
                backgrounds=backgrounds,
                reco_used=bins.reco_used,
                flow_is_fakes=flow.truth == "fakes",
                statistics=statistics,
            )
        )

    measurement = assembled(Simulation(simulated.matrix(), simulated.histogram(1)), statistics=True)
    simulated_reco = simulated.histogram(0).values[bins.reco_used]
    measurement = measurement.with_channel(simulated_reco=simulated_reco)
    cumulative = _mixture(toy, toy.spectrum).cumulative
    low, high = measurement.truth.low[:, 0], measurement.truth.high[:, 0]
    simulated_spectrum = toy.simulated_spectrum or toy.spectrum
    known = ToyTruth(
        truth=toy.events * (cumulative(high) - cumulative(low)),
        signal=_expected(toy, toy.spectrum, bins).migration.values[bins.reco_used].sum(axis=1),
        exact=assembled(_expected(toy, simulated_spectrum, bins), statistics=False),
    )
    observation = observe(measurement, bins.reco_histogram(measured, 1.0))
    return Experiment(measurement, observation, known)


def _expected(toy: Toy, spectrum: Sequence[Component], bins: _ToyBins) -> Simulation:
    """Return what an endless simulation of this spectrum would give, at the data's size."""
    per_event = _detector(toy).expected(_mixture(toy, spectrum), bins.finer.bins, bins.reco.bins)
    return per_event.scaled(toy.events)
