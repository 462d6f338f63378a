"""Several results with their correlations, and the quantities that follow from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, combinations, pairwise
from typing import Any

import numpy as np

from gpunfold.arrays import Array, finite_array, floats
from gpunfold.errors import InputError, suggest
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.lookup import projection
from gpunfold.inference.correlations import Cross, data_cross, source_cross
from gpunfold.inference.spectrum import Internal, Spectrum, labelled, mapped
from gpunfold.methods.base import Skew
from gpunfold.source_names import DATA, LAST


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


class Joint:
    """Several results. Sources of the same name are correlated between them.

    The statistics of their data are independent, unless they share events or have the same data,
    or both have bootstrap `replicas` of the same number.

    Parameters
    ----------
    results
        By name, in any units, such as those of `cross_section` or `normalised`.
    shared_events
        For a pair of names: the events that are in both reco bins, as a matrix [first's bin,
        second's bin]. If they are weighted, the sum of the products of their two weights.

    Attributes
    ----------
    values, covariance
        Of all results in a row.
    rows
        The place of each result in those.

    Raises
    ------
    InputError
        If one name stands for sources of different kinds, or `shared_events` does not fit.

    Examples
    --------
    >>> from gpunfold import MaximumLikelihood, Problem, Systematic, unfold
    >>> problem = Problem([[1.0]], [0, 1], systematics={"lumi": Systematic(normalisation=0.1)})
    >>> a, b = (unfold(problem, [n], method=MaximumLikelihood()) for n in (200, 100))
    >>> ratio = Joint({"a": a, "b": b}).ratio("a", "b")
    >>> ratio.values, ratio.uncertainties["lumi"].round(9)
    (array([2.]), array([0.]))
    """

    def __init__(
        self,
        results: Mapping[str, Spectrum],
        *,
        shared_events: Mapping[tuple[str, str], Any] | None = None,
    ) -> None:
        if not isinstance(results, Mapping) or not results:
            raise InputError("results must map names to results.")
        for name, result in results.items():
            if not isinstance(result, Spectrum):
                raise InputError(f"{name!r} must be a result of gpunfold.")
        self._terms, crosses = terms_of(results), Cross()
        for pair, events in (shared_events or {}).items():
            if not isinstance(pair, tuple) or len(set(pair)) != 2:
                raise InputError("The keys of shared_events are pairs of two different names.")
            self._named(*pair)
            shared = finite_array(events, f"shared_events[{pair}]", ndim=2)
            crosses[DATA, *pair] = data_cross(results[pair[0]], results[pair[1]], shared)
        self._labels = {name: result.internal.labels for name, result in results.items()}
        self._whole = stacked(results, crosses)
        self.rows: dict[str, slice] = rows_of(results)
        self.values: Array = self._whole.values
        self.covariance: Array = self._whole.covariance

    def _evaluated(self, term: Term, like: str, quantity: str) -> Spectrum:
        return labelled(
            evaluated(term, self._whole, self.rows.values()),
            replace(self._labels[like], quantity=quantity),
        )

    def _named(self, *names: str) -> list[Term]:
        for name in names:
            if name not in self._terms:
                raise InputError(f"There is no result {name!r}. {suggest(str(name), self._terms)}")
        return [self._terms[name] for name in names]

    def ratio(self, numerator: str, denominator: str) -> Spectrum:
        """One result over another, bin by bin, with every source propagated linearly.

        Parameters
        ----------
        numerator, denominator
            Names of results with the same bins.

        Returns
        -------
        Spectrum
            The ratio.
        """
        return self._evaluated(ratio_of(*self._named(numerator, denominator)), numerator, "Ratio")

    def sum(self, first: str, *others: str) -> Spectrum:
        """The sum of results with the same bins and units.

        Parameters
        ----------
        first, others
            Their names.

        Returns
        -------
        Spectrum
            The sum.
        """
        return self._evaluated(sum_of(*self._named(first, *others)), first, "Sum")

    def difference(self, first: str, second: str) -> Spectrum:
        """The first result less the second.

        Parameters
        ----------
        first, second
            Names of results with the same bins and units.

        Returns
        -------
        Spectrum
            The difference. Its `chi2` against zeros tests whether they agree.
        """
        return self._evaluated(difference_of(*self._named(first, second)), first, "Difference")

    def asymmetry(self, first: str, second: str) -> Spectrum:
        """Their difference over their sum.

        Parameters
        ----------
        first, second
            Names of results with the same bins and units.

        Returns
        -------
        Spectrum
            The asymmetry.
        """
        return self._evaluated(asymmetry_of(*self._named(first, second)), first, "Asymmetry")
