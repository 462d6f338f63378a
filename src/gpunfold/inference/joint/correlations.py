"""The covariance between two results, source by source."""

from collections.abc import Mapping

import numpy as np

from gpunfold.basics.arrays import Array, correlation, deviations, diagonal_of, floats, outer, ratio
from gpunfold.errors import InputError
from gpunfold.inference.folding.link import Link
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model.source_names import DATA

# By the name of a source and those of two results.
Cross = dict[tuple[str, str, str], Array]


def source_cross(
    results: Mapping[str, Spectrum], first: str, second: str, given: Cross
) -> dict[str, Array]:
    """Of the sources' matrices. Their shifts are correlated in any case."""
    one, other = results[first], results[second]
    found = {name: cross for (name, *pair), cross in given.items() if pair == [first, second]}
    found |= {name: cross.T for (name, *pair), cross in given.items() if pair == [second, first]}
    if DATA not in found and (same := _same_data(one, other)) is not None:
        found[DATA] = data_cross(one, other, same)
    matrices = one.internal.matrices, other.internal.matrices
    found = {
        name: _within_reach(cross, matrices[0][name], matrices[1][name])
        for name, cross in found.items()
        if name in matrices[0] and name in matrices[1]
    }
    for name in set(one.sources) & set(other.sources):
        mine, theirs = (result.internal.loadings.get(name) for result in (one, other))
        draws = [
            0 if name in r.shifts else len(r.internal.loadings.get(name, ())) for r in (one, other)
        ]
        if draws[0] != draws[1] and name != DATA:
            kinds = [f"has {n} universes or rows" if n else "is a single parameter" for n in draws]
            raise InputError(
                f"The source {name!r} {kinds[0]} in {first}, but {kinds[1]} in {second}. Sources "
                "of one name are correlated: make them alike, or rename one."
            )
        if mine is not None and theirs is not None and draws[0] == draws[1]:
            common = min(len(mine), len(theirs))
            found[name] = mine[:common].T @ theirs[:common]
    return found


def _variances(link: Link, contents: Array) -> Array:
    forward = link.forward
    fixed = 0 if forward.fixed_noise is None else diagonal_of(forward.fixed_noise)
    return np.maximum(forward.weights * contents + forward.extra + fixed, 0)


def _same_data(one: Spectrum, other: Spectrum) -> Array | None:
    """Their covariance on all reco bins, if both results have the very same data."""
    mine, theirs = one.internal.link, other.internal.link
    if mine is None or theirs is None or mine.gain.shape[1] != theirs.gain.shape[1]:
        return None
    forward = mine.forward
    if not np.array_equal(forward.data, theirs.forward.data) or len(forward.data) < 2:
        return None
    whole, fixed = np.zeros((len(forward.used),) * 2), forward.fixed_noise
    own = (
        fixed if fixed is not None and fixed.ndim == 2 else np.diag(_variances(mine, forward.data))
    )
    whole[np.ix_(forward.used, forward.used)] = own
    return whole


def data_cross(one: Spectrum, other: Spectrum, shared: Array) -> Array:
    """`shared[reco, reco]` is the observed covariance of their data.

    It gives the correlations. The variances are those of the expectation, as in each fit.
    """
    gains = []
    for result in (one, other):
        if (link := result.internal.link) is None or link.refolded is None:
            raise InputError("Shared events need results that still hold their data.")
        used, scale = link.forward.used, np.zeros(link.gain.shape[1])
        observed = _variances(link, link.forward.data)
        scale[used] = np.sqrt(ratio(_variances(link, link.refolded[used]), observed))
        gains.append(link.gain * scale)
    if shared.shape != (shape := (gains[0].shape[1], gains[1].shape[1])):
        raise InputError(f"The shared events have the shape {shared.shape}, the reco bins {shape}.")
    return floats(gains[0] @ shared @ gains[1].T)


def _within_reach(cross: Array, first: Array, second: Array) -> Array:
    """With no correlation above 1 in any direction, which approximations could give."""
    roots, inverses = [], []
    for covariance in (first, second):
        levels, vectors = np.linalg.eigh(correlation(covariance))
        kept = levels > 1e-12
        roots.append(vectors[:, kept] * np.sqrt(levels[kept]))
        inverses.append(vectors[:, kept] / np.sqrt(levels[kept]))
    errors = outer(deviations(first), deviations(second))
    white = inverses[0].T @ ratio(cross, errors) @ inverses[1]
    left, sizes, right = np.linalg.svd(white, full_matrices=False)
    return floats(errors * (roots[0] @ (left * np.minimum(sizes, 1)) @ right @ roots[1].T))
