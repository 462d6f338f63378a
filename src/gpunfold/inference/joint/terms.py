"""Quantities that follow from several results, with their uncertainties propagated linearly.

`stacked` puts all results in a row, as one spectrum with their correlations. `terms_of` makes a
`Term` of each result, functions such as `ratio_of` combine terms, and `evaluated` turns a term
into a spectrum.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, combinations, pairwise

import numpy as np

from gpunfold.basics.arrays import Array, floats
from gpunfold.basics.findings import about, gravest_first, without_bins
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import are_permuted
from gpunfold.histograms.lookup import projection
from gpunfold.inference.joint.correlations import Cross, source_cross
from gpunfold.inference.results.spectrum import NOT_ADDITIVE, Internal, Spectrum, Sums, mapped
from gpunfold.model.source_names import LAST
from gpunfold.system.fit import Skew


@dataclass(frozen=True, eq=False)
class Term:
    """A function of the results, with its `jacobian` by the values of all results in a row."""

    values: Array
    jacobian: Array
    bins: Binning
    per_width: bool
    skew: Skew
    # Draws [draw, bin] from its posterior, as if the results were independent.
    samples: Array | None = None
    # Whether its bins may be added up. Those of a ratio may not.
    additive: bool = True
    # If they may not, the function and the operands that gave it, where those are known.
    made_by: tuple[Callable[..., Term], tuple[Term, ...]] | None = None
    axis_names: tuple[str, ...] = ()


def _shared_skew(*terms: Term) -> Skew:
    """Return the shape of intervals that suits all terms: skewed only if all are positive."""
    skews = {term.skew for term in terms}
    if "none" in skews:
        return "none"
    return "log" if "log" in skews else "gamma"


def _sampled(function: Callable[..., Array], *terms: Term) -> Array | None:
    """Apply a function to the terms' samples, draw by draw. Return None if any term has none."""
    samples = [term.samples for term in terms if term.samples is not None]
    if len(samples) < len(terms):
        return None
    n_draws = min(map(len, samples))
    return function(*(draws[:n_draws] for draws in samples))


def _check_alike(terms: tuple[Term, ...], same_units: bool) -> None:
    for first, second in combinations((term.axis_names for term in terms), 2):
        if are_permuted(first, second):
            raise InputError(
                f"One has the axes {', '.join(first)}, and another {', '.join(second)}. Unfold "
                "them with their truth axes in one order."
            )
    if not all(term.bins.matches(terms[0].bins) for term in terms):
        raise InputError("They have different bins. Merge or project them onto the same ones.")
    if same_units and len({term.per_width for term in terms}) > 1:
        raise InputError("One is per unit width and another is not. Give them the same units.")


def sum_of(*terms: Term) -> Term:
    _check_alike(terms, same_units=True)
    additive = all(term.additive for term in terms)
    return replace(
        terms[0],
        additive=additive,
        made_by=None if additive else (sum_of, terms),
        values=floats(sum(term.values for term in terms)),
        jacobian=floats(sum(term.jacobian for term in terms)),
        skew=_shared_skew(*terms),
        samples=_sampled(lambda *samples: floats(sum(samples)), *terms),
    )


def difference_of(first: Term, second: Term) -> Term:
    negated = replace(second, values=-second.values, jacobian=-second.jacobian, skew="none")
    total = sum_of(first, replace(negated, samples=_sampled(np.negative, second)))
    return total if total.additive else replace(total, made_by=(difference_of, (first, second)))


def ratio_of(top: Term, bottom: Term) -> Term:
    _check_alike((top, bottom), same_units=False)
    if (empty := bottom.values == 0).any():
        raise InputError(f"The denominator is zero in {bottom.bins.name_bins(empty)}.")
    values = top.values / bottom.values
    return Term(
        values=values,
        jacobian=(top.jacobian - values[:, None] * bottom.jacobian) / bottom.values[:, None],
        bins=top.bins,
        per_width=top.per_width and not bottom.per_width,
        skew="none" if _shared_skew(top, bottom) == "none" else "log",
        samples=_sampled(np.divide, top, bottom),
        additive=False,
        made_by=(ratio_of, (top, bottom)),
        axis_names=top.axis_names,
    )


def asymmetry_of(first: Term, second: Term) -> Term:
    return ratio_of(difference_of(first, second), sum_of(first, second))


def projection_of(term: Term, axis: int) -> Term:
    """Return the term summed over all axes but `axis`."""
    return _summed(term, partial(projection, term.bins, axis))


def _summed(term: Term, sums: Sums) -> Term:
    """Return the term on wider bins. A ratio becomes the ratio of its summed operands."""
    if term.made_by is not None:
        function, operands = term.made_by
        return function(*(_summed(operand, sums) for operand in operands))
    if not term.additive:
        raise InputError(NOT_ADDITIVE)
    bins, summing = sums(term.per_width)
    values, jacobian = summing @ term.values, summing @ term.jacobian
    samples = _sampled(lambda draws: draws @ summing.T, term)
    return Term(values, jacobian, bins, term.per_width, term.skew, samples)


def row_of(*terms: Term) -> Term:
    """Return the terms one after the other, on numbered bins."""
    values = np.concatenate([term.values for term in terms])
    return Term(
        values=values,
        jacobian=np.vstack([term.jacobian for term in terms]),
        bins=Binning.numbered(len(values)),
        per_width=False,
        skew=_shared_skew(*terms),
        samples=_sampled(lambda *samples: np.hstack(samples), *terms),
    )


def stacked(results: Mapping[str, Spectrum], crosses: Cross) -> Spectrum:
    """Return all results in a row, as one spectrum with the correlations between them.

    `crosses` are the covariances that do not follow from the sources' names, such as those from
    shared events.
    """
    values = np.concatenate([result.values for result in results.values()])
    names = dict.fromkeys(name for result in results.values() for name in result.sources)
    shifts, matrices = _stacked_sources(results, crosses, len(values))
    groups: dict[str, str] = {}
    for result in results.values():
        groups |= result.internal.groups
    return Spectrum(
        values=values,
        sources=tuple(sorted(names, key=lambda name: name in LAST)),
        shifts=shifts,
        level=next(iter(results.values())).level,
        findings=gravest_first(
            about(name, without_bins(found))
            for name, own in results.items()
            for found in own.findings
        ),
        internal=Internal(Binning.numbered(len(values)), matrices, "none", groups=groups),
    )


def _stacked_sources(
    results: Mapping[str, Spectrum], crosses: Cross, size: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return each source's shift and matrix, over the `size` bins of all results in a row."""
    rows = rows_of(results)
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
    return shifts, matrices


def rows_of(results: Mapping[str, Spectrum]) -> dict[str, slice]:
    """Return the place of each result among the values of all results in a row."""
    spans = pairwise(accumulate((len(result.values) for result in results.values()), initial=0))
    return {name: slice(*span) for name, span in zip(results, spans, strict=True)}


def terms_of(results: Mapping[str, Spectrum]) -> dict[str, Term]:
    """Return each result as a term, whose Jacobian picks its values out of the row of all."""
    rows = rows_of(results)
    identity = np.eye(sum(len(result.values) for result in results.values()))
    rng = np.random.default_rng(0)
    terms = {}
    for name, result in results.items():
        internal = result.internal
        # Results with one seed have the same random numbers. Shuffling makes them independent.
        samples = None if internal.samples is None else rng.permutation(internal.samples)
        terms[name] = Term(
            values=result.values,
            jacobian=identity[rows[name]],
            bins=internal.bins,
            per_width=internal.per_width,
            skew=internal.skew,
            samples=samples,
            additive=internal.additive,
            axis_names=internal.labels.names,
        )
    return terms


def evaluated(term: Term, stack: Spectrum, rows: Sequence[slice]) -> Spectrum:
    """Return a term as a spectrum, with every source of the results propagated linearly.

    `stack` is the `stacked` results, and `rows` are their places in it. The term's samples are kept
    unless it joins results that are correlated.
    """
    spectrum = mapped(stack, term.values, term.jacobian, None, term.bins, term.per_width)
    operands = [place for place in rows if term.jacobian[:, place].any()]
    pairs = combinations(operands, 2)
    correlated = any(stack.covariance[first, second].any() for first, second in pairs)
    samples = None if correlated else term.samples
    internal = replace(
        spectrum.internal,
        skew=term.skew,
        samples=samples,
        additive=term.additive,
        summed=None if term.additive else partial(_summed_spectrum, term, stack, rows),
    )
    return replace(spectrum, internal=internal)


def _summed_spectrum(term: Term, stack: Spectrum, rows: Sequence[slice], sums: Sums) -> Spectrum:
    return evaluated(_summed(term, sums), stack, rows)
