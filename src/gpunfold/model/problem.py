"""The public way to make a measurement with one channel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunfold.arrays import Array
from gpunfold.checks import check_choice
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import as_histogram, as_matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model import variations
from gpunfold.model.assembly import Recipe, assemble, checked_measurement, spectrum_on_truth
from gpunfold.model.consistency import check_orientation
from gpunfold.model.measurement import Measurement, Normalisation, Source, Variation
from gpunfold.model.response import Response
from gpunfold.model.simulation import Simulation


@dataclass(frozen=True, eq=False, kw_only=True)
class Systematic:
    """One systematic uncertainty: a `normalisation`, or varied problems.

    Parameters
    ----------
    normalisation
        A relative uncertainty of the response: 0.02 for 2 %.
    up, down
        Either or both: the whole problem, backgrounds included, moved by one standard deviation.
    marginalise
        Whether a GP method fits it as a nuisance parameter. Otherwise, and with any other method,
        the data are unfolded again with each varied problem.

    Raises
    ------
    InputError
        Unless there is either a normalisation or a varied problem.

    Examples
    --------
    >>> efficiency = Systematic(up=Problem([[0.52]], [0, 1]), down=Problem([[0.48]], [0, 1]))
    >>> problem = Problem([[0.5]], [0, 1], systematics={"efficiency": efficiency})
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


class Problem:
    """Everything about a measurement but its data. Response and reference are taken as exact.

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

    Raises
    ------
    InputError
        If the parts are malformed, or do not go together.

    Examples
    --------
    >>> Problem([[0.3, 0.1], [0.1, 0.3]], [0, 1, 2], background=[5, 5]).fold([200, 100])
    array([75., 55.])
    """

    # Not part of the public interface.
    internal: Measurement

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
        shape = matrix.values.shape
        truth = _binning(truth_edges, "truth", shape)
        reco = matrix.rows if reco_edges is None else _binning(reco_edges, "reco", shape)
        exact = Response.exact(matrix.values)
        nominal = checked_measurement(exact, truth, reco, reference, _named(background))
        self.internal = _with_systematics(nominal, None, systematics)

    def __repr__(self) -> str:
        return "<Problem of {} reco and {} truth bins>".format(*self.response.shape)

    @property
    def response(self) -> Array:
        """R[reco, truth], with a column for each flow bin that feeds in."""
        return self.internal.response.matrix

    @response.setter
    def response(self, matrix: Array) -> None:
        response = replace(self.internal.response, matrix=np.asarray(matrix, float))
        self._change(channel=replace(self.internal.channel, response=response))

    @property
    def reference(self) -> Array | None:
        """The simulated truth, on the columns of `response`."""
        return self.internal.reference

    @reference.setter
    def reference(self, values: Array | None) -> None:
        self._change(reference=None if values is None else np.asarray(values, float))

    def _change(self, **parts: Any) -> None:
        nominal = replace(self.internal, systematics={}, **parts)
        sources = {
            name: replace(source, nominal=nominal) if isinstance(source, Variation) else source
            for name, source in self.internal.systematics.items()
        }
        self.internal = replace(nominal, systematics=sources)

    @property
    def background(self) -> Array:
        """The sum of all backgrounds."""
        return self.internal.channel.background

    def fold(self, truth: Any) -> Array:
        """The expected reco histogram, with fakes and backgrounds.

        Parameters
        ----------
        truth
            A histogram object, or an array on the reported bins or on all columns of `response`.
            Flow bins that it leaves out keep the reference's ratio to their nearest bin.

        Returns
        -------
        The expected events in each reco bin.

        Raises
        ------
        InputError
            If it has other bins, or leaves out the feed-in of a problem without a reference.
        """
        return self.internal.fold(spectrum_on_truth(self.internal, truth, "truth"))


class _SimulatedProblem(Problem):
    """It keeps its recipe, so that it can be reconciled with a nominal one as a variation."""

    def __init__(self, recipe: Recipe, systematics: Mapping[str, Systematic] | None) -> None:
        self.recipe: Recipe | None = recipe
        self.internal = _with_systematics(assemble(recipe), recipe, systematics)

    def _change(self, **parts: Any) -> None:
        super()._change(detail=None, **parts)
        self.recipe = None


def problem_from_simulation(
    migration: Any,
    mc_truth: Any = None,
    mc_reco: Any = None,
    *,
    truth_axis: str,
    truth_edges: Any = None,
    background: Any = None,
    systematics: Mapping[str, Systematic] | None = None,
) -> Problem:
    """A problem from histograms of hist, boost-histogram or uproot, with their statistical noise.

    Parameters
    ----------
    migration
        Counts of matched events: a histogram with the truth axes and the reco axes.
    mc_truth
        All generated events. Without it, the migration's reco flow bins must hold the misses.
    mc_reco
        All reconstructed events. What exceeds the migration's projection is fakes. A variation
        that is given the nominal one keeps the nominal fakes.
    truth_axis
        "x" if the truth axes come first, "y" if they come last.
    truth_edges
        The bins to report, if wider than the migration's or on a narrower range. Their edges must
        be among its own. `LogGP` fits on the finer bins, and reports their sums.
    background, systematics
        As for `Problem`.

    Returns
    -------
    The problem. Its response has a further column for each flow bin that feeds in.

    Raises
    ------
    InputError
        If the histograms cannot come from one simulation, or the migration looks transposed.

    Examples
    --------
    >>> import hist
    >>> axis = hist.axis.Regular(2, 0, 2)
    >>> migration = hist.Hist(axis, hist.axis.Regular(2, 0, 2), data=[[30, 10], [10, 30]])
    >>> problem_from_simulation(migration, [100, 100], truth_axis="y").response
    array([[0.3, 0.1],
           [0.1, 0.3]])
    """
    check_choice("truth_axis", truth_axis, ("x", "y"))
    matrix = as_matrix(migration, "migration")
    matrix = matrix.transposed() if truth_axis == "x" else matrix
    if matrix.rows is None or matrix.columns is None:
        raise InputError("migration must be a histogram with axes. For arrays, use Problem.")
    simulation = Simulation(
        matrix,
        None if mc_truth is None else as_histogram(mc_truth, "mc_truth"),
        None if mc_reco is None else as_histogram(mc_reco, "mc_reco"),
    )
    check_orientation(simulation)
    reco = BinLookup(matrix.rows)
    own = simulation.merged(BinLookup(matrix.columns), reco)
    merged = own
    if truth_edges is not None:
        with located("truth_edges"):
            merged = own.merged(BinLookup(Binning.from_edges(truth_edges)), reco)
    recipe = Recipe(
        simulation=merged,
        fine=None if merged is own else own.finer_part(reco),
        backgrounds=_named(background),
        separate_reco=mc_reco is not None,
    )
    return _SimulatedProblem(recipe, systematics)


def _named(background: Any) -> dict[str, Any]:
    named = background if isinstance(background, Mapping) else {"background": background}
    return {name: entry for name, entry in named.items() if entry is not None}


def _with_systematics(
    nominal: Measurement, recipe: Recipe | None, systematics: Mapping[str, Systematic] | None
) -> Measurement:
    sources: dict[str, Source] = {}
    for name, systematic in (systematics or {}).items():
        if not isinstance(systematic, Systematic):
            raise InputError(f"Systematic {name!r} must be a gpunfold.Systematic.")
        if systematic.normalisation is not None:
            sources[name] = Normalisation(systematic.normalisation, systematic.marginalise)
            continue
        sides = {}
        for direction, other in (("up", systematic.up), ("down", systematic.down)):
            if other is not None:
                with located(f"Systematic {name!r}, {direction}"):
                    sides[direction] = variations.compared(_as_variation(other, recipe), nominal)
        sources[name] = variation = Variation(nominal, sides, systematic.marginalise)
        if (
            variation.marginalise
            and recipe is None
            and variations.varies_only_the_reference(variation)
        ):
            raise InputError(
                f"Systematic {name!r} varies only the reference: do not marginalise it."
            )
    return variations.with_systematics(nominal, sources)


def _as_variation(other: Problem, nominal: Recipe | None) -> Measurement:
    if not isinstance(other, Problem):
        raise InputError("It must be a gpunfold.Problem.")
    if nominal is None or not isinstance(other, _SimulatedProblem) or other.recipe is None:
        return other.internal
    return assemble(variations.reconciled(other.recipe, nominal))


def _binning(edges: Any, side: str, shape: Sequence[int]) -> Binning:
    with located(f"{side}_edges"):
        bins = Binning.from_edges(edges)
    count, other = (shape[1], shape[0]) if side == "truth" else shape
    if len(bins) != count:
        hint = " It looks transposed: the order is R[reco, truth]." if len(bins) == other else ""
        raise InputError(f"{side}_edges give {len(bins)} bins, but the response has {count}.{hint}")
    return bins
