"""Histograms and matrices from arrays, and from the objects of hist, boost-histogram and uproot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, finite_array
from gpunfold.errors import InputError, located
from gpunfold.histograms.axes import matrix_axes
from gpunfold.histograms.binning import Binning, axis_edges
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.grids import Grid, GridAxis


def is_uhi(candidate: object) -> bool:
    """Whether this follows the protocol shared by hist, boost-histogram and uproot."""
    return all(hasattr(candidate, name) for name in ("axes", "values", "variances", "kind"))


def as_histogram(source: Any, name: str, order: Sequence[str] = ()) -> Histogram:
    """Flattened with the last axis fastest. Axes that have the names in `order` take that."""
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
    """The columns are the `truth_axis` of a histogram, or else the last half of its axes."""
    if isinstance(source, Matrix):
        return source
    if not is_uhi(source):
        return Matrix(finite_array(source, name, ndim=2))
    grid = grid_of(source, name)
    with located(name):
        return grid.reduced().matrix(truth_axis).without_zero_variances()


def with_axes_in_order(source: Any, names: Sequence[str]) -> Any:
    """A histogram of hist whose axes have these names. Anything else stays as it is."""
    own = [axis.name for axis in axes_of(source)] if hasattr(source, "project") else []
    moved = all(names) and own != list(names) and sorted(own) == sorted(names)
    return source.project(*map(own.index, names)) if moved else source


def axes_of(source: Any) -> list[GridAxis]:
    return [_axis(axis, len(axis)) for axis in source.axes] if is_uhi(source) else []


def sides_of(matrix: Any, truth_axis: str | Sequence[str]) -> list[list[GridAxis]]:
    """Its reco axes, and its truth axes."""
    axes = axes_of(matrix)
    sides = matrix_axes(axes, truth_axis) if axes else ([], [])
    return [[axes[place] for place in side] for side in sides]


def has_lost_variances(source: Any) -> bool:
    """Whether it says that they are unknown, as after a weighted fill of plain storage."""
    return is_uhi(source) and source.variances() is None


def lost_variances_note(name: str, consequence: str) -> str:
    return (
        f"The variances of {name} are unknown: it was weighted, scaled or added up in a storage "
        f"that does not keep them. {consequence} If it is weighted, fill it with Weight storage."
    )


def root_axis(axis: Any) -> GridAxis:
    """A TAxis has edges even if its bins have labels."""
    name = str(axis.member("fName"))
    name = "" if name in ("xaxis", "yaxis", "zaxis") else name
    return GridAxis.with_flow(axis.edges(), True, True, name, str(axis.member("fTitle")))


def _axis(axis: Any, extent: int) -> GridAxis:
    if hasattr(axis, "member"):
        return root_axis(axis)
    name, title = (str(getattr(axis, key, None) or "") for key in ("name", "label"))
    flow = extent - len(axis)
    if (edges := axis_edges(axis)) is None:
        return GridAxis(None, name, title, tuple(map(str, axis)), flow > 0)
    under = flow == 2 or (flow == 1 and axis.traits.underflow)
    return GridAxis.with_flow(edges, under, flow > under, name, title)


def grid_of(source: Any, name: str) -> Grid:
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


def check_axis(own: Binning | None, bins: Binning | None, name: str, notes: list[str]) -> None:
    """The edges that a matrix carries must be those that it is used on, unless they count bins."""
    if own is None or bins is None:
        return
    if own.n_axes == bins.n_axes and len(own) == len(bins):
        slack = 1e-3 * np.nan_to_num(own.high - own.low, posinf=0)
        sides = ((own.low, bins.low), (own.high, bins.high))
        # A flow bin may pose as an ordinary one.
        if all((np.isinf(b) | np.isclose(a, b, 0, slack)).all() for a, b in sides):
            return
    if not own.is_index:
        stored, used = (" × ".join(map(_briefly, b.edges)) for b in (own, bins))
        raise InputError(
            f"{name} has the edges {stored}, but is used on {used}. If it only numbers the bins, "
            "give its values as an array."
        )
    if bins.n_axes == 1:
        notes.append(f"{name} has the edges {_briefly(own.edges[0])}, taken to number its bins.")


def _briefly(edges: Array) -> str:
    texts = [f"{edge:g}" for edge in edges]
    return f"[{', '.join(texts if len(texts) < 9 else [*texts[:5], '…', texts[-1]])}]"


def as_covariance(source: Any, bins: Binning | None, name: str, notes: list[str]) -> Array:
    """Variances or a matrix, from an array or a histogram."""
    if not is_uhi(source):
        return finite_array(source, name)
    matrix = as_matrix(source, name).in_range()
    if bins is not None and len(bins) == len(matrix.values):
        check_axis(matrix.rows, bins, name, notes)
    return matrix.values
