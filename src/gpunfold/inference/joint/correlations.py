"""The covariance between two results, source by source."""

from collections.abc import Mapping

import numpy as np

from gpunfold.basics.arrays import Array, correlation, deviations, diagonal_of, floats, outer, ratio
from gpunfold.errors import InputError
from gpunfold.inference.folding.link import Link
from gpunfold.inference.joint.reuse import same_fit_crosses, same_sample_crosses
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model.source_names import DATA

# Covariances [first's bin, second's bin] between results, by (source, first result, second result).
Cross = dict[tuple[str, str, str], Array]

# A direction with a smaller eigenvalue of the correlation matrix has no variance but rounding.
_NULL_EIGENVALUE = 1e-12


def source_cross(
    results: Mapping[str, Spectrum], first: str, second: str, given: Cross
) -> dict[str, Array]:
    """Return each source's covariance between two results, as [first's bin, second's bin].

    This covers only the sources' `Internal.matrices`, since their shifts are correlated in any
    case. The covariance comes from the loadings that both results have, or else from `given`, or
    else from their having the same data or simulation. That of one fit with itself is exact.
    """
    one, other = results[first], results[second]
    known = _given_between(given, first, second)
    if DATA not in known and (shared := _identical_data_covariance(one, other)) is not None:
        known[DATA] = data_cross(one, other, shared)
    first_matrices, second_matrices = one.internal.matrices, other.internal.matrices
    crosses = {
        name: _capped_at_full_correlation(cross, first_matrices[name], second_matrices[name])
        for name, cross in known.items()
        if name in first_matrices and name in second_matrices
    }
    by_samples, by_loadings = (
        same_sample_crosses(one, other),
        _loading_crosses(results, first, second),
    )
    return by_samples | crosses | by_loadings | same_fit_crosses(one, other)


def _given_between(given: Cross, first: str, second: str) -> dict[str, Array]:
    """Return the `given` covariances between two results, whichever of the two they name first."""
    direct = {name: cross for (name, *pair), cross in given.items() if pair == [first, second]}
    swapped = {name: cross.T for (name, *pair), cross in given.items() if pair == [second, first]}
    return direct | swapped


def _loading_crosses(results: Mapping[str, Spectrum], first: str, second: str) -> dict[str, Array]:
    """Return the covariances from the sources whose `Internal.loadings` pair up, row by row.

    Refuse a source whose number of rows differs. Only the data's bootstrap replicas may differ,
    and are then not paired.
    """
    one, other = results[first], results[second]
    crosses = {}
    for name in (name for name in one.sources if name in other.sources):
        first_draws, second_draws = _draws(one, name), _draws(other, name)
        if first_draws != second_draws:
            if name == DATA:
                continue
            raise InputError(
                f"The source {name!r} {_kind(first_draws)} in {first}, but {_kind(second_draws)} "
                f"in {second}. Sources of one name are correlated: make them alike, or rename one."
            )
        first_rows = one.internal.loadings.get(name)
        second_rows = other.internal.loadings.get(name)
        if first_rows is not None and second_rows is not None:
            common = min(len(first_rows), len(second_rows))
            crosses[name] = first_rows[:common].T @ second_rows[:common]
    return crosses


def _draws(result: Spectrum, source: str) -> int:
    """Return the number of a source's universes or rows, or 0 if it is a single parameter."""
    if source in result.shifts:
        return 0
    return len(result.internal.loadings.get(source, ()))


def _kind(draws: int) -> str:
    """Describe a source with this many `_draws`, for a message."""
    return f"has {draws} universes or rows" if draws else "is a single parameter"


def _data_variances(link: Link, contents: Array) -> Array:
    """Return the variances that data with these contents have, on the used reco bins."""
    forward = link.forward
    fixed = 0 if forward.fixed_noise is None else diagonal_of(forward.fixed_noise)
    return np.maximum(forward.weights * contents + forward.extra + fixed, 0)


def _identical_data_covariance(one: Spectrum, other: Spectrum) -> Array | None:
    """Return the data's covariance on all reco bins, if both results have the very same data."""
    link, other_link = one.internal.link, other.internal.link
    if link is None or other_link is None or link.gain.shape[1] != other_link.gain.shape[1]:
        return None
    forward = link.forward
    # Single bins can be equal by chance.
    if not np.array_equal(forward.data, other_link.forward.data) or len(forward.data) < 2:
        return None
    if forward.fixed_noise is not None and forward.fixed_noise.ndim == 2:
        on_used_bins = forward.fixed_noise
    else:
        on_used_bins = np.diag(_data_variances(link, forward.data))
    covariance = np.zeros((len(forward.used), len(forward.used)))
    covariance[np.ix_(forward.used, forward.used)] = on_used_bins
    return covariance


def data_cross(one: Spectrum, other: Spectrum, shared: Array) -> Array:
    """Return the covariance between two results from the statistics of their data.

    `shared[first's reco, second's reco]` is the observed covariance between their data. It gives
    the correlations. The variances are those of the expectation, as in each fit.
    """
    first_gain, second_gain = _rescaled_gain(one), _rescaled_gain(other)
    if shared.shape != (shape := (first_gain.shape[1], second_gain.shape[1])):
        raise InputError(f"The shared events have the shape {shared.shape}, the reco bins {shape}.")
    return floats(first_gain @ shared @ second_gain.T)


def _rescaled_gain(result: Spectrum) -> Array:
    """Return ∂values/∂data, times each reco bin's expected error over its observed error."""
    link = result.internal.link
    if link is None or link.refolded is None:
        raise InputError("Shared events need results that still hold their data.")
    used = link.forward.used
    observed = _data_variances(link, link.forward.data)
    expected = _data_variances(link, link.refolded[used])
    scale = np.zeros(link.gain.shape[1])
    scale[used] = np.sqrt(ratio(expected, observed))
    return link.gain * scale


def _capped_at_full_correlation(cross: Array, first: Array, second: Array) -> Array:
    """Return `cross` with no correlation above 1 in any direction, as approximations could give.

    `first` and `second` are the covariances that the two results have by themselves.
    """
    first_root, first_whitener = _root_and_whitener(first)
    second_root, second_whitener = _root_and_whitener(second)
    errors = outer(deviations(first), deviations(second))
    white = first_whitener.T @ ratio(cross, errors) @ second_whitener
    left, correlations, right = np.linalg.svd(white, full_matrices=False)
    capped = np.minimum(correlations, 1)
    return floats(errors * (first_root @ (left * capped) @ right @ second_root.T))


def _root_and_whitener(covariance: Array) -> tuple[Array, Array]:
    """Return L and W, with L Lᵀ = C and Wᵀ C W = 1 for the correlation matrix C."""
    eigenvalues, vectors = np.linalg.eigh(correlation(covariance))
    kept = eigenvalues > _NULL_EIGENVALUE
    widths = np.sqrt(eigenvalues[kept])
    return vectors[:, kept] * widths, vectors[:, kept] / widths
