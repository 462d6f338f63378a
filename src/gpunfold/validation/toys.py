"""Pseudo-experiments, each unfolded and tuned afresh on the path that the data take."""

import zlib
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, square_root
from gpunfold.basics.progress import Progress
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.system.noise import as_dense
from gpunfold.system.nuisances import morphing_of
from gpunfold.system.system import full_system
from gpunfold.validation.samples import Samples
from gpunfold.validation.tally import Tally, merge_chunks

# Toys that are held in memory at once, as this many numbers.
_BLOCK_CELLS = 40_000


def tested_part(measurement: Measurement, systematics: bool) -> Measurement:
    """Marginalised variations are part of the estimator, so toys always have them."""
    return (
        measurement if systematics else replace(measurement, systematics=measurement.marginalised)
    )


def for_toys(measurement: Measurement) -> Measurement:
    """Return the measurement with each source in the form that toys can afford."""
    sources = {name: source.in_toys() for name, source in measurement.systematics.items()}
    return replace(measurement, systematics={n: s for n, s in sources.items() if s is not None})


class ToySource:
    """Toy i of a truth depends on the seed, the truth's name and i, and on nothing else.

    It fluctuates all that the measurement's intervals allow for: the data, the response's
    statistics, the backgrounds' statistics and normalisations, and each systematic.
    """

    def __init__(
        self,
        measurement: Measurement,
        covariance: Array | None,
        samples: Samples,
        name: str,
        seed: int,
    ) -> None:
        truth = samples.truths[name]
        if samples.own_detector:  # the response's real error is then in every toy
            exact = replace(measurement.lead_channel.response, noise=None)
            measurement = measurement.with_channel(response=exact)
        system = full_system(measurement.with_rates(samples.rates).without_nuisances(), covariance)
        self._used = used = system.selection.used
        self._scaling, self._counted = system.scaling, system.follows_expectation
        self._key = [seed, zlib.crc32(name.encode())]
        fitted = truth[system.selection.fitted][None]
        self._expected = system.fold(fitted)[0]
        if name in samples.signals:
            self._expected = samples.signals[name][used] + system.background
        noise = np.zeros((1, len(self._expected))) if self._counted else system.data_noise(fitted)
        noise = system.add_sample_noise(noise, system.simulation_covariance(fitted), {})
        spread, backgrounds = as_dense(noise)[0].copy(), measurement.backgrounds
        curved = [n for n, b in backgrounds.items() if b.interpolation == "histfactory" or b.free]
        for entry in (entry for name, entry in backgrounds.items() if name not in curved):
            spread += np.outer(entry.shift[used], entry.shift[used])
        self._root = square_root(spread) if spread.any() else None
        # By name, so that the order in which they are listed does not matter.
        sources = dict(sorted(measurement.systematics.items()))
        morphing = morphing_of(measurement, system.selection, sorted(curved), sources)
        # A straight line to either side gives the mean square (u² + d²) / 2 of the intervals.
        self._morphing = replace(morphing, straight=True).folded(fitted)
        self._centre = np.zeros((1, len(morphing)))
        for own, rate in samples.rates.items():
            self._centre[0, morphing.spans[own]] = rate - 1
        self._expected = self._expected - self._morphing.at(self._centre).expected[0]

    def draw(self, toys: range) -> Array:
        data = np.zeros((len(toys), len(self._used)))
        for row, toy in zip(data, toys, strict=True):
            rng, mean = np.random.default_rng([*self._key, toy]), self._expected
            if self._root is not None:
                mean = mean + self._root @ rng.standard_normal(len(mean))
            theta, constrained = self._centre.copy(), ~self._morphing.free
            theta[0, constrained] = rng.standard_normal(constrained.sum())
            mean = mean + self._morphing.at(theta).expected[0]
            if self._scaling is not None:
                mean = self._scaling.draw(rng, mean)
            elif self._counted:
                mean = rng.poisson(np.maximum(mean, 0))
            row[self._used] = mean
        return data


def run_study(
    procedure: Procedure, samples: Samples, toys: range, seed: int, level: float
) -> dict[str, Tally]:
    """The toys of all truths are unfolded together, so that each variation is prepared once."""
    if not toys:
        return {}
    measurement, covariance = for_toys(procedure.measurement), procedure.covariance
    procedure = Procedure(measurement, procedure.method, covariance)
    truths = samples.truths
    sources = {name: ToySource(measurement, covariance, samples, name, seed) for name in truths}
    size = max(1, _BLOCK_CELLS // (len(truths) * max(measurement.response_matrix.shape)))
    tallies: dict[str, Tally] = {}
    task = f"Toys {toys.start} to {toys.stop} with {procedure.method.name}"
    with Progress(task, "toys", len(toys) * len(truths)) as progress:
        for first in range(0, len(toys), size):
            block = toys[first : first + size]
            data = np.vstack([source.draw(block) for source in sources.values()])
            batch = procedure.batch(Observation(data, covariance), level)
            parts = {
                name: Tally.of(
                    batch,
                    truth[~measurement.truth.outside],
                    slice(index * len(block), (index + 1) * len(block)),
                )
                for index, (name, truth) in enumerate(truths.items())
            }
            tallies = merge_chunks([tallies, parts])
            progress.advance(len(data))
    return tallies
