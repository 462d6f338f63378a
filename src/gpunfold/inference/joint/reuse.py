"""The covariance between two results that come from one fit, or from one simulation."""

import hashlib

import numpy as np

from gpunfold.basics.arrays import Array, ratio, square_root
from gpunfold.inference.results.spectrum import Spectrum, origin_of
from gpunfold.model.measurement import Measurement
from gpunfold.model.source_names import SIMULATION


def sample_fingerprints(measurement: Measurement) -> dict[str, str]:
    """Return a digest of the signal's simulation, and of each background that has statistics."""
    # Neither a background's relative errors nor a response depend on the sample's normalisation.
    samples = {
        name: ratio(background.variances, background.values**2)
        for name, background in measurement.backgrounds.items()
        if background.variances.any()
    }
    if any(response.noise is not None for response in measurement.responses):
        samples[SIMULATION] = measurement.response_matrix
    return {
        name: hashlib.sha256(contents.astype(np.float32).tobytes()).hexdigest()
        for name, contents in samples.items()
    }


def same_fit_crosses(one: Spectrum, other: Spectrum) -> dict[str, Array]:
    """Return each source's covariance between two spectra, if both come from the same result."""
    (first, by_first), (second, by_second) = origin_of(one), origin_of(other)
    if not np.array_equal(first.values, second.values) or not _are_no_accident(first, second):
        return {}
    of_second = second.internal.matrices
    return {
        name: by_first @ matrix @ by_second.T
        for name, matrix in first.internal.matrices.items()
        if name in of_second and np.array_equal(matrix, of_second[name])
    }


def _are_no_accident(first: Spectrum, second: Spectrum) -> bool:
    """Tell one fit from two whose single bins are equal by chance."""
    return len(first.values) > 1 or first.values is second.values


def same_sample_crosses(one: Spectrum, other: Spectrum) -> dict[str, Array]:
    """Return the covariances from the simulated samples that two results on equal bins both used.

    A sample's fluctuation moves both alike, so their correlation is taken to be full.
    """
    (first, by_first), (second, by_second) = origin_of(one), origin_of(other)
    if not first.internal.bins.matches(second.internal.bins):
        return {}
    crosses = {}
    for name, digest in first.internal.fingerprints.items():
        first_matrix, second_matrix = (fit.internal.matrices.get(name) for fit in (first, second))
        if first_matrix is None or second_matrix is None:
            continue
        if second.internal.fingerprints.get(name) == digest:
            first_root = by_first @ square_root(first_matrix)
            crosses[name] = first_root @ (by_second @ square_root(second_matrix)).T
    return crosses
