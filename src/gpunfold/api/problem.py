"""The public way to make a measurement with one channel."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gpunfold.api.axis_order import backgrounds_in_order
from gpunfold.api.building import measurement_of
from gpunfold.api.systematic import Systematic
from gpunfold.basics.arrays import Array, finite_array
from gpunfold.basics.display import presentation
from gpunfold.errors import InputError, located
from gpunfold.histograms.axes import title_notes
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup, same_boxes
from gpunfold.histograms.objects import (
    as_histogram,
    as_matrix,
    axes_of,
    check_axis,
    has_lost_variances,
    lost_variances_note,
    sides_of,
    with_axes_in_order,
)
from gpunfold.model.assembly.consistency import check_orientation
from gpunfold.model.assembly.efficiency import (
    doubling_notes,
    efficiency_of,
    error_notes,
    with_efficiency,
)
from gpunfold.model.assembly.recipe import (
    Recipe,
    assemble,
    check_reference,
    check_response,
    checked_measurement,
    spectrum_on_truth,
)
from gpunfold.model.assembly.simulation import Simulation
from gpunfold.model.channel import SINGLE
from gpunfold.model.labels import Labels
from gpunfold.model.measurement import Measurement
from gpunfold.model.response import Response
from gpunfold.model.systematics.changes import alike
from gpunfold.model.systematics.varying import ChannelInput

_ABOUT_THE_RESPONSE = ("efficiency_above_one", "negative_response")
_FIXED_PARTS = ("systematics", "backgrounds", "truth_edges", "reco_edges")


class Problem:
    """An unfolding problem: the response, backgrounds and systematics, but not the data.

    The response and the reference are taken as exact. To include the statistical uncertainty of a
    simulation, use `problem_from_simulation`.

    Parameters
    ----------
    response
        R[reco, truth]: the probability that an event of a truth bin is found in a reco bin.
        Column sums are efficiencies, and are never renormalised.
    truth_edges
        Bin edges, or a list of them for several axes (the last runs fastest). A bin with an
        infinite edge is a flow bin: it feeds the reco bins but is not reported.
    reference
        The simulated truth histogram, which methods use as their prior or starting shape.
    background
        Expected events in each reco bin, or a mapping from names to those or to `Background`.
    reco_edges
        The edges of the reco bins, in the form of `truth_edges`. With them, data in finer bins are
        merged.
    systematics
        A mapping from names to `Systematic`.
    units
        The units of a response whose sums are no probabilities, such as "cm²" for an effective
        area.
    labels
        The labels of the truth axes. By default those of the histogram objects.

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
    channel_inputs: Mapping[str, ChannelInput]
    given_systematics: Mapping[str, Mapping[str, Systematic]]
    labels: Labels = Labels()

    def __init__(
        self,
        response: Any,
        truth_edges: Any,
        reference: Any = None,
        background: Any = None,
        *,
        reco_edges: Any = None,
        systematics: Mapping[str, Systematic] | None = None,
        units: str | None = None,
        labels: str | Sequence[str] | None = None,
    ) -> None:
        stored = as_matrix(response, "response")
        reco_names, truth_names = stored.names
        matrix = _with_open_bins(stored, truth_edges, reco_edges)
        notes = title_notes(*stored.titles)
        shape = matrix.values.shape
        truth = _binning(truth_edges, "truth", shape)
        reco = matrix.rows if reco_edges is None else _binning(reco_edges, "reco", shape)
        exact = Response.exact(matrix.values)
        check_axis(matrix.columns, truth, "The response's truth axis", notes)
        check_axis(matrix.rows, reco, "The response's reco axis", notes)
        backgrounds = backgrounds_in_order(named_backgrounds(background), reco_names)
        reference = with_axes_in_order(reference, truth_names)
        nominal = checked_measurement(exact, truth, reco, reference, backgrounds, units is not None)
        nominal = replace(nominal, notes=(*nominal.notes, *notes))
        _fill(
            self,
            {SINGLE: ChannelInput(nominal, axis_names=stored.names)},
            {SINGLE: systematics or {}},
        )
        edges_by_axis = truth_edges if isinstance(truth_edges, list | tuple) else [truth_edges]
        candidates = (
            [edges for edges in edges_by_axis if hasattr(edges, "traits")],  # axis objects
            axes_of(reference),
            sides_of(response, "y")[1],
        )
        self.labels = _labels(labels, truth.n_axes, candidates)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED_PARTS:
            raise InputError(f"Setting {name} would have no effect. Make a new Problem with it.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return "<Problem of {} reco and {} truth bins>".format(*self.response.shape)

    @property
    def response(self) -> Array:
        """R[reco, truth], with a column for each flow bin that feeds in."""
        return self.internal.response_matrix

    @response.setter
    def response(self, matrix: Array) -> None:
        matrix = finite_array(matrix, "response", ndim=2)
        if matrix.shape != self.response.shape:
            raise InputError(
                f"response must have the shape {self.response.shape}, not {matrix.shape}."
            )
        # A response that had units may keep them.
        has_units = self.response.sum(axis=0)[~self.internal.truth.outside].max() > 1
        notes = check_response(matrix, self.internal.truth, has_units)
        kept = (note for note in self.internal.notes if note.code not in _ABOUT_THE_RESPONSE)
        response = replace(self.internal.lead_channel.response, matrix=matrix)
        channel = replace(self.internal.lead_channel, response=response)
        self._change(channels={SINGLE: channel}, notes=(*kept, *notes))

    @property
    def reference(self) -> Array | None:
        """The simulated truth, on the columns of `response`."""
        return self.internal.reference

    @reference.setter
    def reference(self, values: Array | None) -> None:
        if values is not None:
            values = spectrum_on_truth(self.internal, truth_in_order(self, values), "reference")
            check_reference(values, self.internal.truth)
        self._change(reference=values)

    def _change(self, **parts: Any) -> None:
        """Replace these fields of the nominal measurement, and keep the systematics."""
        if SINGLE not in self.channel_inputs:
            raise InputError("A problem with channels cannot be changed. Join them anew.")
        # It no longer follows from a recipe, nor do the simulation's finer counts describe it.
        nominal = replace(self.channel_inputs[SINGLE].measurement, **parts)
        nominal = nominal.with_channel(fine_counts=None)
        axis_names = self.channel_inputs[SINGLE].axis_names
        self.channel_inputs = {SINGLE: ChannelInput(nominal, axis_names=axis_names)}
        sources = {
            name: source.about(nominal) for name, source in self.internal.systematics.items()
        }
        self.internal = replace(nominal, systematics=sources, groups=self.internal.groups)

    @property
    def channels(self) -> dict[str, slice]:
        """The slice of each channel's reco bins in `response`, `fold` and a result's `refolded`."""
        return {name: self.internal.rows[name] for name in self.internal.channel_names}

    @property
    def background(self) -> Array:
        """The sum of all backgrounds."""
        return self.internal.background

    def plot(self, kind: str = "response", *, ax: Any = None, **settings: Any) -> Any:
        """Draw the "response", or the "efficiency" with purity and stability.

        Parameters
        ----------
        kind, ax, **settings
            As for `Spectrum.plot`.

        Returns
        -------
        Figure
            The matplotlib figure.
        """
        return presentation().plot_problem(self, kind, ax, settings)

    def fold(self, truth: Any) -> Array:
        """Return the expected reco histogram for a truth, with fakes and backgrounds.

        Parameters
        ----------
        truth
            A histogram object, or an array on the reported bins or on all columns of `response`.
            Flow bins that it leaves out keep the reference's ratio to their nearest bin.

        Returns
        -------
        ndarray
            The expected events in each reco bin.

        Raises
        ------
        InputError
            If it has other bins, or leaves out the feed-in of a problem without a reference.
        """
        return self.internal.fold(
            spectrum_on_truth(self.internal, truth_in_order(self, truth), "truth")
        )


def _fill(
    problem: Problem,
    channels: Mapping[str, ChannelInput],
    systematics: Mapping[str, Mapping[str, Systematic]],
) -> None:
    """Give a problem its measurement, and the inputs from which it can be varied or joined."""
    problem.internal = measurement_of(channels, systematics)
    problem.channel_inputs = channels
    problem.given_systematics = systematics


def problem_of(
    channels: Mapping[str, ChannelInput], systematics: Mapping[str, Mapping[str, Systematic]]
) -> Problem:
    """Return the problem of channels that are already checked, with the systematics of each."""
    problem = object.__new__(Problem)
    _fill(problem, channels, systematics)
    return problem


def problem_from_simulation(
    migration: Any,
    mc_truth: Any = None,
    mc_reco: Any = None,
    *,
    truth_axis: str | Sequence[str],
    truth_edges: Any = None,
    efficiency: Any = None,
    background: Any = None,
    systematics: Mapping[str, Systematic] | None = None,
    labels: str | Sequence[str] | None = None,
) -> Problem:
    """Return the problem of a simulation's histograms, with their statistical uncertainty.

    The histograms are those of hist, boost-histogram or uproot.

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
        "x" if the truth axes come first, "y" if they come last; or their names. Named axes of the
        other histograms may come in any order.
    truth_edges
        The bins to report, if wider than the migration's or on a narrower range. Their edges must
        be among its own. `LogGP` fits on the finer bins, and reports their sums.
    efficiency
        A histogram on the migration's truth bins or wider ones, or an array on its own. It
        multiplies the response.
    background, systematics, labels
        As for `Problem`.

    Returns
    -------
    Problem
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
    if not isinstance(truth_axis, str | list | tuple):
        raise InputError(f"truth_axis must be x or y, or names of axes, not {truth_axis!r}.")
    matrix = as_matrix(migration, "migration", truth_axis)
    if matrix.rows is None or matrix.columns is None:
        raise InputError("migration must be a histogram with axes. For arrays, use Problem.")
    notes = title_notes(*matrix.titles)
    reco_axes, truth_axes = sides_of(migration, truth_axis)
    reco_names = [axis.name for axis in reco_axes]
    truth_names = [axis.name for axis in truth_axes]
    if has_lost_variances(migration):
        notes.append(lost_variances_note("the migration", "Whole numbers are taken as counts."))
    simulation = Simulation(
        matrix,
        _optional_histogram(mc_truth, "mc_truth", truth_names),
        _optional_histogram(mc_reco, "mc_reco", reco_names),
    )
    check_orientation(simulation)
    reco = BinLookup(matrix.rows)
    fine_truth = BinLookup(matrix.columns)
    fine = simulation.merged(fine_truth, reco)
    with located("truth_edges"):
        truth = fine_truth if truth_edges is None else BinLookup(Binning.from_edges(truth_edges))
        reported = ~truth.bins.outside[truth.merge_map(fine.truth_bins)]
    if efficiency is not None:
        given = as_histogram(efficiency, "efficiency", truth_names)
        with located("efficiency"):
            placed = given if given.bins else given.merged(fine_truth)
            factors = efficiency_of(fine.truth_bins, placed, reported, bounded=True)
            notes += doubling_notes(fine, factors)
            fine = with_efficiency(fine, factors, reco, probabilities=False)
            fine = fine.merged(fine_truth, reco)
        # Plain storage reports its contents as their variances.
        if not alike(given.values, given.variances):
            notes += error_notes(given)
    recipe = Recipe(
        simulation=fine if truth_edges is None else fine.merged(truth, reco),
        fine=None if truth_edges is None else fine.finer_part(reco),
        backgrounds=backgrounds_in_order(named_backgrounds(background), reco_names),
        separate_reco=mc_reco is not None,
        notes=tuple(notes),
    )
    problem = problem_of(
        {SINGLE: ChannelInput(assemble(recipe), recipe, axis_names=(reco_names, truth_names))},
        {SINGLE: systematics or {}},
    )
    problem.labels = _labels(labels, matrix.columns.n_axes, (truth_axes, axes_of(mc_truth)))
    return problem


def _optional_histogram(source: Any, name: str, axis_names: Sequence[str]) -> Histogram | None:
    return None if source is None else as_histogram(source, name, axis_names)


def data_in_order(problem: Problem, data: Any) -> Any:
    """Return the data, or a list of data sets, with their named axes in the response's order."""

    def in_order(given: Any, channel: str) -> Any:
        names = (
            problem.channel_inputs[channel].axis_names[0]
            if channel in problem.channel_inputs
            else ()
        )
        if isinstance(given, list | tuple):
            return [with_axes_in_order(each, names) for each in given]
        return with_axes_in_order(given, names)

    if isinstance(data, Mapping):
        return {channel: in_order(given, channel) for channel, given in data.items()}
    return in_order(data, SINGLE)


def truth_in_order(problem: Problem, truth: Any) -> Any:
    """Return a true spectrum with its named axes in the response's order."""
    return with_axes_in_order(truth, problem.labels.names)


def _labels(given: str | Sequence[str] | None, count: int, candidates: Iterable[Any]) -> Labels:
    """Return the `given` labels, or else those of the first list of axes that has any."""
    choices = [Labels.of(given, count, axes) for axes in candidates]
    return next((labels for labels in choices if any(labels.axes)), choices[0])


def named_backgrounds(background: Any) -> dict[str, Any]:
    """Return a `background` argument as a mapping. A single one is named "background"."""
    named = background if isinstance(background, Mapping) else {"background": background}
    return {name: entry for name, entry in named.items() if entry is not None}


def _with_open_bins(matrix: Matrix, truth_edges: Any, reco_edges: Any) -> Matrix:
    """Return a histogram's matrix with only those flow bins that an infinite edge asks for."""
    for side, edges in (("truth", truth_edges), ("reco", reco_edges)):
        # Each turn brings its side into the rows. The second restores the order [reco, truth].
        matrix = matrix.transposed()
        if (stored := matrix.rows) is None:
            continue
        with located(f"{side}_edges"):
            wanted = stored.inside if edges is None else Binning.from_edges(edges)
        if wanted.n_axes == stored.n_axes and ((places := same_boxes(wanted, stored)) >= 0).all():
            matrix = matrix.select_rows(places)
        else:
            matrix = matrix.select_rows(~stored.outside)
    return matrix


def _binning(edges: Any, side: str, shape: Sequence[int]) -> Binning:
    """Return the bins of the "truth" or "reco" `side`, checked against the response's `shape`."""
    with located(f"{side}_edges"):
        bins = Binning.from_edges(edges)
    count, other = (shape[1], shape[0]) if side == "truth" else shape
    if len(bins) != count:
        hint = " It looks transposed: the order is R[reco, truth]." if len(bins) == other else ""
        raise InputError(f"{side}_edges give {len(bins)} bins, but the response has {count}.{hint}")
    return bins
