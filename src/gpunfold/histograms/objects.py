"""Histograms and matrices from arrays, and from the objects of hist, boost-histogram and uproot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, finite_array
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError, located
from gpunfold.histograms.axes import matrix_axes
from gpunfold.histograms.binning import Binning, axis_edges
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.grids import Grid, GridAxis
from gpunfold.histograms.lookup import EDGE_TOLERANCE


def is_uhi(candidate: object) -> bool:
    """Whether `candidate` follows UHI, the protocol of hist, boost-histogram and uproot."""
    return all(hasattr(candidate, name) for name in ("axes", "values", "variances", "kind"))


def as_histogram(source: Any, name: str, order: Sequence[str] = ()) -> Histogram:
    """Return an array or a histogram object as a `Histogram`, with the last axis fastest.

    If `order` has the names of all its axes, they are put in that order. `name` is for messages.
    """
    if isinstance(source, Histogram):
        return source
    if not is_uhi(source):
        array = finite_array(source, name)
        return Histogram(array.ravel(), array_shape=array.shape)
    grid = grid_of(source, name)
    named = all(order) and sorted(order) == sorted(axis.name for axis in grid.axes)
    with located(name):
        return grid.reduced(order if named else None).histogram().without_zero_variances()


def as_matrix(source: Any, name: str, truth_axis: str | Sequence[str] | None = None) -> Matrix:
    """Return an array or a histogram object as a `Matrix`.

    The columns are the `truth_axis` of a histogram, or else the last half of its axes.
    """
    if isinstance(source, Matrix):
        return source
    if not is_uhi(source):
        return Matrix(finite_array(source, name, ndim=2))
    grid = grid_of(source, name)
    with located(name):
        return grid.reduced().matrix(truth_axis).without_zero_variances()


def with_axes_in_order(source: Any, names: Sequence[str]) -> Any:
    """Reorder a histogram of hist whose axes have these `names`. Return anything else as it is."""
    stored_names = [axis.name for axis in axes_of(source)] if hasattr(source, "project") else []
    if all(names) and stored_names != list(names) and sorted(stored_names) == sorted(names):
        return source.project(*map(stored_names.index, names))
    return source


def axes_of(source: Any) -> list[GridAxis]:
    """Return the axes of a histogram object. An array has none."""
    return [_axis(axis, len(axis)) for axis in source.axes] if is_uhi(source) else []


def sides_of(matrix: Any, truth_axis: str | Sequence[str]) -> list[list[GridAxis]]:
    """Return the reco axes and the truth axes of a histogram object. An array has none."""
    axes = axes_of(matrix)
    sides = matrix_axes(axes, truth_axis) if axes else ([], [])
    return [[axes[place] for place in side] for side in sides]


def has_lost_variances(source: Any) -> bool:
    """Whether a histogram's variances are unknown, as after a weighted fill of plain storage."""
    return is_uhi(source) and source.variances() is None


def lost_variances_note(name: str, consequence: str) -> Finding:
    return finding(
        "assumed_counts",
        f"The variances of {name} are unknown: it was weighted, scaled or added up in a storage "
        f"that does not keep them. {consequence} If it is weighted, fill it with Weight storage.",
    )


def root_axis(axis: Any) -> GridAxis:
    """Convert a TAxis, which has edges and both flow bins even if its bins have labels."""
    name = str(axis.member("fName"))
    name = "" if name in ("xaxis", "yaxis", "zaxis") else name
    return GridAxis.with_flow(axis.edges(), True, True, name, str(axis.member("fTitle")))


def _axis(axis: Any, extent: int) -> GridAxis:
    """Convert a UHI axis along which the contents have `extent` bins, flow bins included."""
    if hasattr(axis, "member"):
        return root_axis(axis)
    name, title = (str(getattr(axis, key, None) or "") for key in ("name", "label"))
    flow_bins = extent - len(axis)
    if (edges := axis_edges(axis)) is None:
        return GridAxis(None, name, title, tuple(map(str, axis)), flow_bins > 0)
    under = flow_bins == 2 or (flow_bins == 1 and axis.traits.underflow)
    over = flow_bins > 1 if under else flow_bins > 0
    return GridAxis.with_flow(edges, under, over, name, title)


def grid_of(source: Any, name: str) -> Grid:
    """Return a histogram object as a `Grid`, with its flow bins if it has any."""
    if source.kind != "COUNT":
        raise InputError(f"{name} is a profile, not a histogram of events.")
    try:
        values, variances = source.values(flow=True), source.variances(flow=True)
    except TypeError:  # the protocol does not require flow bins
        values, variances = source.values(), source.variances()
    # uproot reports the contents as variances where the file stores none.
    if hasattr(source, "member") and not len(source.member("fSumw2")):
        variances = None
    if variances is not None:
        variances = finite_array(variances, f"The variance of {name}")
    with located(name):
        axes = [_axis(*pair) for pair in zip(source.axes, np.shape(values), strict=True)]
    return Grid(axes, finite_array(values, name), variances)


def check_axis(
    stored: Binning | None, bins: Binning | None, name: str, notes: list[Finding]
) -> None:
    """Refuse a matrix whose `stored` edges are not those of `bins`, unless they number the bins."""
    if stored is None or bins is None:
        return
    if stored.n_axes == bins.n_axes and len(stored) == len(bins):
        slack = EDGE_TOLERANCE * np.nan_to_num(stored.high - stored.low, posinf=0)
        sides = ((stored.low, bins.low), (stored.high, bins.high))
        # A flow bin may pose as an ordinary one.
        if all((np.isinf(used) | np.isclose(ends, used, 0, slack)).all() for ends, used in sides):
            return
    if not stored.is_index:
        stored_text = " × ".join(map(_briefly, stored.edges))
        used_text = " × ".join(map(_briefly, bins.edges))
        raise InputError(
            f"{name} has the edges {stored_text}, but is used on {used_text}. If it only numbers "
            "the bins, give its values as an array."
        )
    if bins.n_axes == 1:
        notes.append(
            finding(
                "bin_order",
                f"{name} has the edges {_briefly(stored.edges[0])}, taken to number its bins.",
            )
        )


def _briefly(edges: Array) -> str:
    """Return edges as text, without the middle of a long list."""
    texts = [f"{edge:g}" for edge in edges]
    return f"[{', '.join(texts if len(texts) < 9 else [*texts[:5], '…', texts[-1]])}]"


def as_covariance(source: Any, bins: Binning | None, name: str, notes: list[Finding]) -> Array:
    """Return an array of variances or covariances, or the in-range cells of a histogram."""
    if not is_uhi(source):
        return finite_array(source, name)
    matrix = as_matrix(source, name).in_range()
    if bins is not None and len(bins) == len(matrix.values):
        check_axis(matrix.rows, bins, name, notes)
    return matrix.values
