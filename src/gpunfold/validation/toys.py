"""Pseudo-experiments, each unfolded and tuned afresh on the path that the data take."""

import zlib
from dataclasses import replace

import numpy as np

from gpunfold.arrays import Array, square_root
from gpunfold.inference.path import Procedure
from gpunfold.model.measurement import Measurement, Normalisation
from gpunfold.model.noise import as_dense
from gpunfold.model.observation import Observation
from gpunfold.model.system import full_system
from gpunfold.model.variations import expectation_changes
from gpunfold.progress import Progress
from gpunfold.validation.samples import Samples
from gpunfold.validation.tally import Tally, merge_chunks

# Toys that are held in memory at once, as this many numbers.
_BLOCK_CELLS = 40_000


def tested_part(measurement: Measurement, systematics: bool) -> Measurement:
    """Marginalised variations are part of the estimator, so toys always have them."""
    return (
        measurement if systematics else replace(measurement, systematics=measurement.marginalised)
    )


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
            exact = replace(measurement.response, noise=None)
            measurement = replace(measurement, channel=replace(measurement.channel, response=exact))
        system = full_system(measurement.without_nuisances(), covariance)
        self._used = used = system.selection.used
        self._scaling, self._counted = system.scaling, system.follows_expectation
        self._key = [seed, zlib.crc32(name.encode())]
        fitted = truth[system.selection.fitted][None]
        self._expected = system.fold(fitted)[0]
        if name in samples.signals:
            self._expected = samples.signals[name][used] + system.background
        noise = np.zeros((1, len(self._expected))) if self._counted else system.data_noise(fitted)
        spread = as_dense(system.add_model_noise(noise, fitted))[0].copy()
        for entry in measurement.channel.backgrounds.values():
            shift = entry.uncertainty * entry.values[used]
            spread += np.outer(shift, shift)
        self._root = square_root(spread) if spread.any() else None
        self._up, self._down = _systematic_changes(measurement, truth)[..., used]

    def draw(self, toys: range) -> Array:
        data = np.zeros((len(toys), len(self._used)))
        for row, toy in zip(data, toys, strict=True):
            rng, mean = np.random.default_rng([*self._key, toy]), self._expected
            if self._root is not None:
                mean = mean + self._root @ rng.standard_normal(len(mean))
            if len(self._up):
                pulls = rng.standard_normal(len(self._up))
                mean = mean + np.maximum(pulls, 0) @ self._up + np.maximum(-pulls, 0) @ self._down
            if self._scaling is not None:
                mean = self._scaling.draw(rng, mean)
            elif self._counted:
                mean = rng.poisson(np.maximum(mean, 0))
            row[self._used] = mean
        return data


def _systematic_changes(measurement: Measurement, truth: Array) -> Array:
    """Of the expectation, as [up or down, source, reco].

    Toys go straight from the nominal to either side, which gives the mean square (u² + d²) / 2
    that the intervals allow for.
    """
    changes = np.zeros((2, len(measurement.systematics), len(measurement.channel)))
    # By name, so that the order in which they are listed does not matter.
    for index, (_, source) in enumerate(sorted(measurement.systematics.items())):
        if isinstance(source, Normalisation):
            changes[:, index] = np.outer(
                [1, -1], source.size * measurement.response.folding @ truth
            )
        else:
            sides = expectation_changes(source, measurement)
            changes[:, index] = [sides[s][0] @ truth + sides[s][1] for s in ("up", "down")]
    return changes


def run_study(
    procedure: Procedure, samples: Samples, toys: range, seed: int, level: float
) -> dict[str, Tally]:
    """The toys of all truths are unfolded together, so that each variation is prepared once."""
    if not toys:
        return {}
    measurement, covariance = procedure.measurement, procedure.covariance
    truths = samples.truths
    sources = {name: ToySource(measurement, covariance, samples, name, seed) for name in truths}
    size = max(1, _BLOCK_CELLS // (len(truths) * max(measurement.response.matrix.shape)))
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
