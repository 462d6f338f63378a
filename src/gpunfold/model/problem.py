"""The binned problem: ν = R μ + β, and what is uncertain about R and β."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from gpunfold import limits
from gpunfold.arrays import Array, finite_array, floats
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, as_histogram, as_matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.source_names import check_source_names

# Rounding, coarse integration and weights give efficiencies a little above one. A factor
# like this one means that the units are wrong.
IMPOSSIBLE_EFFICIENCY = 1.5


@dataclass(frozen=True, eq=False)
class Background:
    """Expected background events in each reco bin.

    `variances` are its statistical variances (by default those of a histogram object, or none).
    `uncertainty` is relative and fully correlated. With `marginalise`, a GP method fits that
    normalisation as a nuisance parameter.
    """

    values: Any
    _: KW_ONLY
    variances: Any = None
    uncertainty: float = 0.0
    marginalise: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Systematic:
    """One systematic uncertainty: a relative `normalisation` of the response, or varied problems.

    `up` and `down`, either or both, are the problem moved by one standard deviation. The data are
    unfolded again with each, unless `marginalise` makes it a nuisance parameter of a GP method.
    """

    normalisation: float | None = None
    up: Problem | None = None
    down: Problem | None = None
    marginalise: bool = False

    def __post_init__(self) -> None:
        if (self.normalisation is None) == (self.up is None and self.down is None):
            raise InputError("A systematic takes either normalisation, or up and/or down.")
        if self.normalisation is not None and not 0 <= self.normalisation < np.inf:
            raise InputError(f"normalisation must not be negative, but is {self.normalisation}.")


@dataclass(frozen=True, eq=False)
class SimulationNoise:
    """Sums of squared weights of the simulation's independent parts.

    `matched[reco, truth]` and `missed[truth]` are divided by the square of the generated truth,
    `fakes[reco]` by the square of all matched events. `reference[truth]` is in events².
    """

    matched: Array
    missed: Array
    fakes: Array
    reference: Array


class Problem:
    """Everything about a measurement but its data.

    Parameters
    ----------
    response
        R[reco, truth]: the probability that an event of a truth bin is found in a reco bin.
        Column sums are efficiencies, and are never renormalised.
    truth_edges
        Bin edges, or a list of them for several axes (the last runs fastest). A bin with an
        infinite edge is a flow bin: it feeds the reco bins but is not reported.
    reference
        The simulated truth histogram.
    background
        Expected events in each reco bin, or a mapping from names to those or to `Background`.
    reco_edges
        Like `truth_edges`. With them, data in finer bins are merged.
    systematics
        A mapping from names to `Systematic`.
    """

    def __init__(
        self,
        response: Any,
        truth_edges: Any,
        reference: Any = None,
        background: Any = None,
        *,
        reco_edges: Any = None,
        systematics: Mapping[str, Systematic] | None = None,
    ) -> None:
        matrix = as_matrix(response, "response").in_range()
        self.response: Array = matrix.values
        n_reco, n_truth = self.response.shape
        limits.check_bins(n_truth, limits.MAX_TRUTH_BINS, "truth")
        limits.check_bins(n_reco, limits.MAX_RECO_BINS, "reco")
        self._truth = _binning(truth_edges, "truth", self.response.shape)
        self._reco = matrix.rows
        if reco_edges is not None:
            self._reco = _binning(reco_edges, "reco", self.response.shape)
        self._notes = self._check_response()
        self.reference: Array | None = (
            None if reference is None else self._checked_reference(reference)
        )
        named = background if isinstance(background, Mapping) else {"background": background}
        self._backgrounds = {
            name: self._checked_background(name, entry)
            for name, entry in named.items()
            if entry is not None
        }
        self._systematics = dict(systematics or {})
        # Fakes in each reco bin for each reconstructed signal event.
        self._fake_rate: Array = np.zeros(n_reco)
        self._noise: SimulationNoise | None = None
        # What the systematics are variations of, if not of this problem.
        self._nominal: Problem | None = None
        self._check_systematics()

    def __repr__(self) -> str:
        return "<Problem of {} reco and {} truth bins>".format(*self.response.shape)

    @property
    def background(self) -> Array:
        """The sum of all backgrounds."""
        parts = (entry.values for entry in self._backgrounds.values())
        return floats(sum(parts, np.zeros(len(self.response))))

    def fold(self, truth: Any) -> Array:
        """The expected reco histogram for a truth histogram, with fakes and backgrounds."""
        values = _on_bins(as_histogram(truth, "truth"), self._truth, len(self._truth), "truth")
        return self._folding() @ values.values + self.background

    def _folding(self) -> Array:
        """The response with the fakes, which grow with the reconstructed signal."""
        if not self._fake_rate.any():
            return self.response
        return floats(self.response + np.outer(self._fake_rate, self.response.sum(axis=0)))

    def _reco_bins(self) -> Binning:
        return Binning.numbered(len(self.response)) if self._reco is None else self._reco

    def _on_reco_bins(self, source: Any, name: str) -> Histogram:
        return _on_bins(as_histogram(source, name), self._reco, len(self.response), name)

    def _with(self, **attributes: Any) -> Problem:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        changed._check_systematics()
        return changed

    def _with_flow_content(self, truth: Array) -> Array:
        """A spectrum whose empty flow bins follow their neighbours, as the reference's do."""
        if self.reference is None:
            return truth
        anchors = ~self._truth.outside & (self.reference > 0)
        nearest = self._truth.nearest(anchors)
        followed = self.reference * truth[nearest] / self.reference[nearest]
        return np.where(self._truth.outside & (truth == 0), followed, truth)

    def _without_nuisances(self) -> Problem:
        backgrounds = {n: replace(b, marginalise=False) for n, b in self._backgrounds.items()}
        return self._with(_backgrounds=backgrounds, _systematics={})

    def _with_nuisances_of(self, nominal: Problem) -> Problem:
        """This variation with the nominal problem's nuisances, so that only it differs."""
        fitted = {name: s for name, s in nominal._systematics.items() if s.marginalise}
        return self._with(_systematics=fitted, _nominal=nominal)

    def _check_response(self) -> tuple[str, ...]:
        if not self.response.any():
            raise InputError("The response is zero everywhere.")
        efficiency = np.where(self._truth.outside, 0, self.response.sum(axis=0))
        notes = []
        if efficiency.max() > IMPOSSIBLE_EFFICIENCY:
            raise InputError(
                f"The response's column sums are efficiencies, but reach {efficiency.max():.3g}. "
                "Give probabilities with reco in rows: divide event counts by the generated truth."
            )
        if efficiency.max() > 1 + 1e-6:
            bins = self._truth.name_bins(efficiency > 1 + 1e-6)
            notes.append(f"Efficiencies exceed 1, up to {efficiency.max():.4g}, in {bins}.")
        if (negative := int((self.response < 0).sum())) > 0:
            notes.append(
                f"{negative} cell(s) of the response are negative, as negative weights can make "
                "them. They are used as they are."
            )
        return tuple(notes)

    def _checked_reference(self, reference: Any) -> Array:
        histogram = as_histogram(reference, "reference")
        values = _on_bins(histogram, self._truth, len(self._truth), "reference").values
        if not (values[~self._truth.outside] > 0).any():
            raise InputError("The reference has no positive bin.")
        return values

    def _checked_background(self, name: str, entry: Any) -> Background:
        entry = entry if isinstance(entry, Background) else Background(entry)
        histogram = self._on_reco_bins(entry.values, f"background {name!r}")
        variances = histogram.variances
        if entry.variances is not None:
            variances = finite_array(entry.variances, f"The variance of {name!r}").ravel()
        if variances is None:
            variances = np.zeros_like(histogram.values)
        if variances.shape != histogram.values.shape or (variances < 0).any():
            raise InputError(f"Background {name!r} needs one non-negative variance for each bin.")
        if not 0 <= entry.uncertainty < np.inf:
            raise InputError(f"The uncertainty of background {name!r} must not be negative.")
        return Background(
            histogram.values,
            variances=variances,
            uncertainty=entry.uncertainty,
            marginalise=entry.marginalise,
        )

    def _has_bins_of(self, other: object) -> bool:
        return (
            isinstance(other, Problem)
            and len(other.response) == len(self.response)
            and other._truth.inside.matches(self._truth.inside)
        )

    def _check_systematics(self) -> None:
        check_source_names([*self._backgrounds, *self._systematics])
        for name, systematic in self._systematics.items():
            if not isinstance(systematic, Systematic):
                raise InputError(f"Systematic {name!r} must be a gpunfold.Systematic.")
            for varied in (systematic.up, systematic.down):
                if varied is not None and not self._has_bins_of(varied):
                    raise InputError(f"Systematic {name!r} must be a problem with the same bins.")
                if (
                    varied is not None
                    and systematic.marginalise
                    and self._differs_in_prior_only(varied)
                ):
                    raise InputError(
                        f"Systematic {name!r} varies only the reference: do not marginalise it."
                    )

    def _differs_in_prior_only(self, other: Problem) -> bool:
        def shape(problem: Problem) -> Any:
            return None if problem.reference is None else problem.reference[~problem._truth.outside]

        return (
            self._nominal is None
            and np.array_equal(self.response, other.response)
            and np.array_equal(self.background, other.background)
            and not np.array_equal(shape(self), shape(other))
        )


def _binning(edges: Any, side: str, shape: Sequence[int]) -> Binning:
    with located(f"{side}_edges"):
        bins = Binning.from_edges(edges)
    count, other = (shape[1], shape[0]) if side == "truth" else shape
    if len(bins) != count:
        hint = " It looks transposed: the order is R[reco, truth]." if len(bins) == other else ""
        raise InputError(f"{side}_edges give {len(bins)} bins, but the response has {count}.{hint}")
    return bins


def _on_bins(histogram: Histogram, bins: Binning | None, count: int, name: str) -> Histogram:
    if histogram.bins is not None and bins is not None:
        lookup = BinLookup(bins)
        with located(name):
            merged = histogram.merged(lookup)
        return merged.select(lookup.locate(bins.low))
    if bins is not None and not bins.outside.any():
        with located(name):
            histogram.check_shape(bins)
    histogram = histogram.in_range()
    if len(histogram.values) != count:
        raise InputError(f"{name} has {len(histogram.values)} bins, but the response has {count}.")
    return histogram
