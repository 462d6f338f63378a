"""What the evidence says about the priors: typical hyperparameters, warnings and a scan."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpunfold.basics.arrays import Array, Mask, floats, matvec, softmax
from gpunfold.basics.findings import Finding, finding
from gpunfold.gp.priors import AMPLITUDES, FLEXIBLE, LENGTHS, Candidate, Priors
from gpunfold.kernels.registry import KERNELS
from gpunfold.system.fit import Scan

# A toy is warned of if more than this share of its weight is on the largest amplitude.
_MOST_AT_LARGEST_AMPLITUDE = 0.5
# The same for the shortest length scale, which is one of only a few and so gets weight more easily.
_MOST_AT_SHORTEST_LENGTH = 0.8


class Hyperposterior:
    """The posterior over the priors, held as weights [toy, candidate, amplitude]."""

    def __init__(self, priors: Priors, log_posteriors: dict[Candidate, Array]) -> None:
        self._priors = priors
        self._candidates = sorted(log_posteriors)
        self._logs = np.stack([log_posteriors[c] for c in self._candidates], axis=1)
        self._weights = softmax(self._logs.reshape(len(self._logs), -1)).reshape(self._logs.shape)
        self._by_candidate = self._weights.sum(axis=2)
        self._labels = sorted({c.label for c in self._candidates})

    def summary(self) -> dict[str, NDArray[Any]]:
        """Return each toy's geometric posterior means, and the family with most weight."""
        log_lengths = np.log([self._priors.length_scales(c) for c in self._candidates])
        lengths = np.exp(matvec(log_lengths.T, self._by_candidate))
        members = np.array([[c.label == label for c in self._candidates] for label in self._labels])
        by_family = matvec(floats(members), self._by_candidate)
        names = KERNELS[FLEXIBLE.kernel].length_names(self._priors.bins.n_axes)
        return {
            "amplitude": np.exp((self._weights.sum(axis=1) * np.log(AMPLITUDES)).sum(axis=1)),
            **dict(zip(names, lengths.T, strict=True)),
            "kernel": np.array(self._labels)[by_family.argmax(axis=1)],
            "kernel_weight": by_family.max(axis=1),
        }

    def warnings(self) -> dict[Finding, Mask]:
        """Return the warnings about hyperparameters at a bound, each with the toys it concerns."""
        shortest = np.array([min(c.steps) == 0 for c in self._candidates])
        at_largest = self._weights[..., -1].sum(axis=1) > _MOST_AT_LARGEST_AMPLITUDE
        at_shortest = self._by_candidate[:, shortest].sum(axis=1) > _MOST_AT_SHORTEST_LENGTH
        return {
            finding(
                "reference_far_off",
                "The amplitude is at its upper bound: the reference is wrong by many orders of "
                "magnitude in shape. Check the inputs.",
            ): at_largest,
            finding(
                "rough_spectrum",
                "The length scale is at its lower bound: the data differ from the reference from "
                "one bin to the next. Look for a sharp feature, or for noise that the inputs do "
                "not declare.",
            ): at_shortest,
        }

    def scan(self) -> Scan:
        """Return the first toy's log posterior as [family, amplitude, length on the first axis].

        The lengths on any further axes are at their best. A place that was not tried is NaN.
        """
        values = np.full((len(self._labels), len(AMPLITUDES), len(LENGTHS)), np.nan)
        for candidate, logs in zip(self._candidates, self._logs[0], strict=True):
            column = values[self._labels.index(candidate.label), :, candidate.steps[0]]
            column[:] = np.fmax(column, np.where(np.isfinite(logs), logs, np.nan))
        steps = np.array([c.steps[0] for c in self._candidates])
        length = float(np.exp(self._by_candidate[0] @ np.log(LENGTHS[steps])))
        return Scan(
            "log posterior",
            {"amplitude": AMPLITUDES, "length scale / axis span": LENGTHS},
            values - np.nanmax(values),
            [float(self.summary()["amplitude"][0]), length],
            self._labels,
        )
