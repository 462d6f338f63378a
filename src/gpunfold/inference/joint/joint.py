"""The public class for several results with their correlations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpunfold.basics.arrays import Array, finite_array
from gpunfold.errors import InputError, suggest
from gpunfold.inference.joint.correlations import Cross, data_cross
from gpunfold.inference.joint.terms import (
    Term,
    asymmetry_of,
    difference_of,
    evaluated,
    ratio_of,
    rows_of,
    stacked,
    sum_of,
    terms_of,
)
from gpunfold.inference.results.spectrum import Spectrum, labelled
from gpunfold.model.source_names import DATA


class Joint:
    """Several results with their correlations, from which to take ratios, sums and differences.

    Sources of uncertainty that have the same name are correlated between the results. The
    statistics of their data are independent, unless they share events, have the same data, or have
    the same number of bootstrap `replicas`. Those of one simulation are correlated between results
    that both used it, and parts of one result keep all their correlations.

    Parameters
    ----------
    results
        The results by name, in any units, such as those of `cross_section` or `normalised`.
    shared_events
        A matrix [first's reco bin, second's reco bin] for each pair of names whose data overlap.
        It counts the events that are in both bins. For weighted events, it holds the sum of the
        products of their two weights.

    Attributes
    ----------
    values, covariance
        The values of all results, one result after the other, and their total covariance.
    rows
        The slice of `values` that belongs to each result, by name.

    Raises
    ------
    InputError
        If one name stands for sources of different kinds, or `shared_events` does not match the
        results and their reco bins.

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
        self._terms = terms_of(results)
        crosses = Cross()
        for pair, events in (shared_events or {}).items():
            if not isinstance(pair, tuple) or len(set(pair)) != 2:
                raise InputError("The keys of shared_events are pairs of two different names.")
            self._named(*pair)  # refuses an unknown name
            shared = finite_array(events, f"shared_events[{pair}]", ndim=2)
            crosses[DATA, *pair] = data_cross(results[pair[0]], results[pair[1]], shared)
        self._labels = {name: result.internal.labels for name, result in results.items()}
        self._stacked = stacked(results, crosses)
        self.rows: dict[str, slice] = rows_of(results)
        self.values: Array = self._stacked.values
        self.covariance: Array = self._stacked.covariance

    def _evaluated(self, term: Term, like: str, quantity: str) -> Spectrum:
        """Return a term as a spectrum called `quantity`, with the axes of the result `like`."""
        return labelled(
            evaluated(term, self._stacked, list(self.rows.values())),
            replace(self._labels[like], quantity=quantity),
        )

    def _named(self, *names: str) -> list[Term]:
        for name in names:
            if name not in self._terms:
                raise InputError(f"There is no result {name!r}. {suggest(str(name), self._terms)}")
        return [self._terms[name] for name in names]

    def ratio(self, numerator: str, denominator: str) -> Spectrum:
        """Return one result over another, bin by bin, with every source propagated linearly.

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
        """Return the sum, bin by bin, of results with the same bins and units.

        Parameters
        ----------
        first, others
            Names of the results.

        Returns
        -------
        Spectrum
            The sum.
        """
        return self._evaluated(sum_of(*self._named(first, *others)), first, "Sum")

    def difference(self, first: str, second: str) -> Spectrum:
        """Return the first result less the second, bin by bin.

        Parameters
        ----------
        first, second
            Names of results with the same bins and units.

        Returns
        -------
        Spectrum
            The difference. Its `chi2` against zeros tests whether the two results agree.
        """
        return self._evaluated(difference_of(*self._named(first, second)), first, "Difference")

    def asymmetry(self, first: str, second: str) -> Spectrum:
        """Return (first − second) / (first + second), bin by bin.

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
