"""Toy events, and a measurement from them."""

from collections.abc import Sequence

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.config.sections.binning import Binnings, Flow, configured_bins
from gpunfold.config.sections.toy import Component, Toy
from gpunfold.histograms.contents import Histogram
from gpunfold.histograms.filling import Sums, locate_events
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
    """Each sample has a random stream of its own. Lost events have NaN as their reco value."""
    data, simulation, background, template = np.random.default_rng(toy.seed).spawn(4)
    detector = _detector(toy)
    events = {
        "data_truth": _mixture(toy, toy.spectrum).sample(data, data.poisson(toy.events)),
        "simulation_truth": _mixture(toy, toy.simulated_spectrum or toy.spectrum).sample(
            simulation, toy.simulated_events
        ),
    }
    events["data_reco"] = detector.measure(data, events["data_truth"])
    events["simulation_reco"] = detector.measure(simulation, events["simulation_truth"])
    if toy.background is not None:
        mixture = _mixture(toy, toy.background.spectrum)
        events["data_background"] = mixture.sample(
            background, background.poisson(toy.background.events)
        )
        events["simulation_background"] = mixture.sample(template, toy.simulated_events)
    return events


def bin_events(toy: Toy, events: dict[str, Array], binning: Binnings, flow: Flow) -> Experiment:
    """The simulation is weighted to the data's expected size."""
    truth_bins, reco_bins = configured_bins(binning.truth), configured_bins(binning.reco)
    assert truth_bins is not None and reco_bins is not None
    truth, reco = (
        AxisPlacement.like("truth", truth_bins).lookup,
        AxisPlacement.like("reco", reco_bins),
    )
    used = reco.used(reco_bins, flow.reco)

    def histogram(values: Array, weight: float) -> Histogram:
        sums = Sums(reco.lookup)
        sums.add([locate_events(reco.lookup, [values], None)], weight)
        filled = sums.histogram().select(used)
        return Histogram(filled.values, filled.variances)

    finer = finer_lookup(truth, len(reco.lookup.bins))
    pairs = Sums(reco.lookup, finer)
    cells = [
        locate_events(reco.lookup, [events["simulation_reco"]], None),
        locate_events(finer, [events["simulation_truth"]], None),
    ]
    pairs.add(cells, toy.events / toy.simulated_events)
    measured, backgrounds = events["data_reco"], {}
    if toy.background is not None:
        measured = np.concatenate([measured, events["data_background"]])
        weight = toy.background.events / toy.simulated_events
        backgrounds["background"] = Background(
            histogram(events["simulation_background"], weight),
            uncertainty=toy.background.uncertainty,
        )

    def assembled(fine: Simulation, statistics: bool) -> Measurement:
        return assemble(
            Recipe(
                simulation=fine.merged(truth, reco.lookup),
                fine=fine,
                backgrounds=backgrounds,
                reco_used=used,
                flow_is_fakes=flow.truth == "fakes",
                statistics=statistics,
            )
        )

    def expected(spectrum: Sequence[Component]) -> Simulation:
        one = _detector(toy).expected(_mixture(toy, spectrum), finer.bins, reco.lookup.bins)
        return one.scaled(toy.events)

    measurement = assembled(Simulation(pairs.matrix(), pairs.histogram(1)), True)
    measurement = measurement.with_channel(simulated_reco=pairs.histogram(0).values[used])
    cumulative, bins = _mixture(toy, toy.spectrum).cumulative, measurement.truth
    known = ToyTruth(
        truth=toy.events * (cumulative(bins.high[:, 0]) - cumulative(bins.low[:, 0])),
        signal=expected(toy.spectrum).migration.values[used].sum(axis=1),
        exact=assembled(expected(toy.simulated_spectrum or toy.spectrum), False),
    )
    observation = observe(measurement, histogram(measured, 1.0))
    return Experiment(measurement, observation, known)
