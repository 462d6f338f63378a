"""Pseudo-experiments, each unfolded and tuned afresh by the same procedure as the data."""

import zlib
from dataclasses import replace

import numpy as np

from gpunfold.basics.arrays import Array, square_root
from gpunfold.basics.progress import Progress
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Observation
from gpunfold.system.noise import as_dense
from gpunfold.system.nuisances.building import morphing_of
from gpunfold.system.system import System, full_system
from gpunfold.validation.samples import Samples
from gpunfold.validation.tally import Tally, merge_chunks

# Toys are unfolded in blocks of about this many toys × bins. Larger blocks share more work, but
# take more memory.
_BLOCK_CELLS = 40_000


def tested_part(measurement: Measurement, systematics: bool | None) -> Measurement:
    """Return the measurement with all its sources, unless `systematics` is False.

    The marginalised ones are part of the estimator, so toys always have them.
    """
    if systematics is not False:
        return measurement
    return replace(measurement, systematics=measurement.marginalised)


def for_toys(measurement: Measurement) -> Measurement:
    """Return the measurement with each source in the form that toys can afford."""
    sources = {name: source.in_toys() for name, source in measurement.systematics.items()}
    kept = {name: source for name, source in sources.items() if source is not None}
    return replace(measurement, systematics=kept)


def _gaussian_covariance(
    measurement: Measurement, system: System, truth: Array, morphed_backgrounds: list[str]
) -> Array:
    """Return the covariance [used reco, used reco] of all that a toy draws from one Gaussian.

    That is the statistics of the simulation and the backgrounds, the normalisations of backgrounds
    that are not morphed, and the data's noise unless they are counts. `truth` is [1, fitted bin].
    """
    used = system.selection.used
    noise = np.zeros((1, used.sum())) if system.follows_expectation else system.data_noise(truth)
    noise = system.add_sample_noise(noise, system.simulation_covariance(truth), {})
    covariance: Array = as_dense(noise)[0].copy()
    for name, background in measurement.backgrounds.items():
        if name not in morphed_backgrounds:
            covariance += np.outer(background.shift[used], background.shift[used])
    return covariance


class ToySource:
    """The toy data of the test truth with this `name`.

    Toy i depends on the seed, the truth's name and i, and on nothing else. It fluctuates all that
    the measurement's intervals allow for: the data, the response's statistics, the backgrounds'
    statistics and normalisations, and each systematic.
    """

    def __init__(
        self,
        measurement: Measurement,
        covariance: Array | None,
        samples: Samples,
        name: str,
        seed: int,
    ) -> None:
        if samples.own_detector:
            # The simulated response's real error is already in every toy, so none is drawn.
            exact = replace(measurement.lead_channel.response, noise=None)
            measurement = measurement.with_channel(response=exact)
        system = full_system(measurement.with_rates(samples.rates).without_nuisances(), covariance)
        self._used = system.selection.used
        self._scaling = system.scaling
        self._is_counted = system.follows_expectation
        self._seed_key = [seed, zlib.crc32(name.encode())]
        truth = samples.truths[name][system.selection.fitted][None]
        if name in samples.signals:
            expected = samples.signals[name][self._used] + system.background
        else:
            expected = system.fold(truth)[0]

        # Systematics, and backgrounds whose normalisation is not Gaussian, are morphed by nuisance
        # parameters. These are sorted, so that the order in which they are listed does not matter.
        morphed_backgrounds = sorted(
            key
            for key, background in measurement.backgrounds.items()
            if background.interpolation == "histfactory" or background.free
        )
        gaussian = _gaussian_covariance(measurement, system, truth, morphed_backgrounds)
        self._gaussian_root = square_root(gaussian) if gaussian.any() else None
        sources = dict(sorted(measurement.systematics.items()))
        morphing = morphing_of(measurement, system.selection, morphed_backgrounds, sources)
        # Templates follow their parabola, the nearest to a real detector, whatever the fit does.
        everywhere = np.ones(len(morphing), bool)
        self._morphing = replace(morphing, smooth=~everywhere, quadratic=everywhere).folded(truth)

        # The parameter of a free background stays at about its rate in the data.
        self._central_theta = np.zeros((1, len(morphing)))
        for background_name, rate in samples.rates.items():
            self._central_theta[0, morphing.spans[background_name]] = rate - 1
        # The data [reco] without any fluctuation.
        self.expected = np.zeros(len(self._used))
        self.expected[self._used] = expected
        self._unmorphed = expected - self._morphing.at(self._central_theta).expected[0]

    def draw(self, toys: range) -> Array:
        """Return the data [toy, reco] of the toys with these numbers. Unused reco bins are 0."""
        data = np.zeros((len(toys), len(self._used)))
        constrained = ~self._morphing.free
        for row, toy in zip(data, toys, strict=True):
            rng = np.random.default_rng([*self._seed_key, toy])
            values = self._unmorphed
            if self._gaussian_root is not None:
                values = values + self._gaussian_root @ rng.standard_normal(len(values))
            theta = self._central_theta.copy()
            theta[0, constrained] = rng.standard_normal(constrained.sum())
            values = values + self._morphing.at(theta).expected[0]
            if self._scaling is not None:
                values = self._scaling.draw(rng, values)
            elif self._is_counted:
                values = rng.poisson(np.maximum(values, 0))
            row[self._used] = values
        return data


def run_study(
    procedure: Procedure, samples: Samples, toys: range, seed: int, level: float, refits: bool
) -> dict[str, Tally]:
    """Draw and unfold the toys with these numbers, and return a tally for each test truth.

    The toys of all truths are unfolded together, so that each variation is prepared once. Without
    `refits`, a variation is refitted only on each truth's expectation, and all toys of that truth
    get the variance that this gives.
    """
    if not toys:
        return {}
    measurement = for_toys(procedure.measurement)
    covariance = procedure.covariance
    procedure = Procedure(measurement, procedure.method, covariance)
    truths = samples.truths
    sources = {name: ToySource(measurement, covariance, samples, name, seed) for name in truths}
    added = np.zeros((len(truths), len(measurement.reported)))
    if not refits and (quick := procedure.without_refits()) is not procedure:
        expected = Observation(np.array([each.expected for each in sources.values()]), covariance)
        with_all, without = (each.batch(expected, level).errors for each in (procedure, quick))
        procedure, added = quick, np.maximum(with_all**2 - without**2, 0)
    inside = ~measurement.truth.outside
    block_size = max(1, _BLOCK_CELLS // (len(truths) * max(measurement.response_matrix.shape)))
    tallies: dict[str, Tally] = {}
    task = f"Toys {toys.start} to {toys.stop} with {procedure.method.name}"
    with Progress(task, "toys", len(toys) * len(truths)) as progress:
        for first in range(0, len(toys), block_size):
            block = toys[first : first + block_size]
            data = np.vstack([source.draw(block) for source in sources.values()])
            batch = procedure.batch(
                Observation(data, covariance), level, added.repeat(len(block), axis=0)
            )
            block_tallies = {}
            for index, (name, truth) in enumerate(truths.items()):
                rows = slice(index * len(block), (index + 1) * len(block))
                block_tallies[name] = Tally.of(batch, truth[inside], rows)
            tallies = merge_chunks([tallies, block_tallies])
            progress.advance(len(data))
    return tallies
