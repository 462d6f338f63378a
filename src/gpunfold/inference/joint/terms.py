"""Several results with their correlations, and the quantities that follow from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, combinations, pairwise

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import projection
from gpunfold.inference.joint.correlations import Cross, source_cross
from gpunfold.inference.results.spectrum import Internal, Spectrum, mapped
from gpunfold.model.source_names import LAST
from gpunfold.system.fit import Skew


@dataclass(frozen=True, eq=False)
class Term:
    """A function of the results, with its `jacobian` by their values in a row."""

    values: Array
    jacobian: Array
    bins: Binning
    per_width: bool
    skew: Skew
    # As if the results were independent.
    samples: Array | None = None


def _shared_skew(*terms: Term) -> Skew:
    skews = {term.skew for term in terms}
    return "none" if "none" in skews else "log" if "log" in skews else "gamma"


def _sampled(function: Callable[..., Array], *terms: Term) -> Array | None:
    samples = [term.samples for term in terms if term.samples is not None]
    if len(samples) < len(terms):
        return None
    return function(*(own[: min(map(len, samples))] for own in samples))


def _check_alike(terms: tuple[Term, ...], same_units: bool) -> None:
    if not all(term.bins.matches(terms[0].bins) for term in terms):
        raise InputError("They have different bins. Merge or project them onto the same ones.")
    if same_units and len({term.per_width for term in terms}) > 1:
        raise InputError("One is per unit width and another is not. Give them the same units.")


def sum_of(*terms: Term) -> Term:
    _check_alike(terms, same_units=True)
    values, jacobian = (floats(sum(getattr(t, n) for t in terms)) for n in ("values", "jacobian"))
    return replace(
        terms[0],
        values=values,
        jacobian=jacobian,
        skew=_shared_skew(*terms),
        samples=_sampled(lambda *own: floats(sum(own)), *terms),
    )


def difference_of(first: Term, second: Term) -> Term:
    negated = replace(second, values=-second.values, jacobian=-second.jacobian, skew="none")
    return sum_of(first, replace(negated, samples=_sampled(np.negative, second)))


def ratio_of(top: Term, bottom: Term) -> Term:
    _check_alike((top, bottom), same_units=False)
    if (empty := bottom.values == 0).any():
        raise InputError(f"The denominator is zero in {bottom.bins.name_bins(empty)}.")
    values = top.values / bottom.values
    jacobian = (top.jacobian - values[:, None] * bottom.jacobian) / bottom.values[:, None]
    per_width = top.per_width > bottom.per_width
    return Term(
        values,
        jacobian,
        top.bins,
        per_width,
        "none" if _shared_skew(top, bottom) == "none" else "log",
        _sampled(np.divide, top, bottom),
    )


def asymmetry_of(first: Term, second: Term) -> Term:
    return ratio_of(difference_of(first, second), sum_of(first, second))


def projection_of(term: Term, axis: int) -> Term:
    bins, summing = projection(term.bins, axis, term.per_width)
    values, jacobian = summing @ term.values, summing @ term.jacobian
    samples = _sampled(lambda own: own @ summing.T, term)
    return Term(values, jacobian, bins, term.per_width, term.skew, samples)


def row_of(*terms: Term) -> Term:
    """Their values one after the other, on numbered bins."""
    values = np.concatenate([term.values for term in terms])
    jacobian, skew = np.vstack([t.jacobian for t in terms]), _shared_skew(*terms)
    return Term(
        values,
        jacobian,
        Binning.numbered(len(values)),
        False,
        skew,
        _sampled(lambda *own: np.hstack(own), *terms),
    )


def stacked(results: Mapping[str, Spectrum], crosses: Cross) -> Spectrum:
    """All values in a row. `crosses` are the covariances that no name of a source tells."""
    rows, size = rows_of(results), sum(len(result.values) for result in results.values())
    names = dict.fromkeys(name for result in results.values() for name in result.sources)
    shifts: dict[str, Array] = {}
    matrices: dict[str, Array] = {}
    for key, result in results.items():
        for name, shift in result.shifts.items():
            shifts.setdefault(name, np.zeros(size))[rows[key]] = shift
        for name, matrix in result.internal.matrices.items():
            matrices.setdefault(name, np.zeros((size, size)))[rows[key], rows[key]] = matrix
    for first, second in combinations(results, 2):
        for name, cross in source_cross(results, first, second, crosses).items():
            matrices[name][rows[first], rows[second]] = cross
            matrices[name][rows[second], rows[first]] = cross.T
    groups = {n: g for result in results.values() for n, g in result.internal.groups.items()}
    return Spectrum(
        values=np.concatenate([result.values for result in results.values()]),
        sources=tuple(sorted(names, key=lambda name: name in LAST)),
        shifts=shifts,
        level=next(iter(results.values())).level,
        internal=Internal(Binning.numbered(size), matrices, "none", groups=groups),
    )


def rows_of(results: Mapping[str, Spectrum]) -> dict[str, slice]:
    ends = pairwise(accumulate((len(result.values) for result in results.values()), initial=0))
    return {name: slice(*span) for name, span in zip(results, ends, strict=True)}


def terms_of(results: Mapping[str, Spectrum]) -> dict[str, Term]:
    rows = rows_of(results)
    whole = np.eye(sum(len(result.values) for result in results.values()))
    terms, rng = {}, np.random.default_rng(0)
    for name, result in results.items():
        own = result.internal
        # Results with one seed have the same random numbers.
        samples = None if own.samples is None else rng.permutation(own.samples)
        terms[name] = Term(
            result.values, whole[rows[name]], own.bins, own.per_width, own.skew, samples
        )
    return terms


def evaluated(term: Term, whole: Spectrum, rows: Iterable[slice]) -> Spectrum:
    """With every source of the `stacked` results propagated linearly.

    The term's samples are kept unless it joins results that are correlated.
    """
    spectrum = mapped(whole, term.values, term.jacobian, None, term.bins, term.per_width)
    used = [own for own in rows if term.jacobian[:, own].any()]
    related = any(whole.covariance[first, second].any() for first, second in combinations(used, 2))
    samples = None if related else term.samples
    return replace(spectrum, internal=replace(spectrum.internal, skew=term.skew, samples=samples))
