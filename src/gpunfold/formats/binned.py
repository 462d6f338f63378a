"""Reading histograms and matrices from any format, chosen by the file's ending."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, are_counts
from gpunfold.errors import InputError
from gpunfold.formats import documents, numpy_files, uhi_files, yoda_files
from gpunfold.formats.files.open_files import opened
from gpunfold.formats.root import root_files
from gpunfold.formats.sources import BinnedSource, HistogramSource, refuse_unused
from gpunfold.formats.tables import text_tables
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.grids import Grid
from gpunfold.histograms.listings import Listing

Stored = Grid | Listing | Histogram | Matrix
# These formats say themselves what they hold. Arrays and text are what the config takes them for.
_DESCRIBED: dict[str, Callable[[BinnedSource, list[str]], Stored]] = {
    ".root": root_files.read,
    **dict.fromkeys((".yaml", ".yml", ".json"), documents.read),
    **dict.fromkeys((".zip", ".h5", ".hdf5", ".hdf"), uhi_files.read),
    **dict.fromkeys((".yoda", ".yoda1"), yoda_files.read),
}
_ARRAYS = (".npy", ".npz")
ZERO_VARIANCES_NOTE = "Its variances are all zero, so they are taken not to have been stored"


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _stored(source: BinnedSource, notes: list[str], other: Callable[[], Stored]) -> Stored:
    if source.index is None and source.index_axis is not None:
        raise InputError("index_axis needs an index.")
    ending = _ending(source.path)
    if ending in (".parquet", ".pq"):
        raise InputError("A Parquet file is an event list. Name its columns with `reco`.")

    def read() -> tuple[Stored, list[str]]:
        own: list[str] = []
        stored = _DESCRIBED[ending](source, own)
        return stored.reduced(source.axes, source.select) if isinstance(
            stored, Grid
        ) else stored, own

    if ending not in _DESCRIBED:
        stored, remarks = other(), list[str]()
    elif source.index is None:
        stored, remarks = read()
    else:  # all universes of a batch come from one reading
        key = (source.path, source.object, repr((source.axes, source.select)), "whole")
        with opened(key, lambda: nullcontext(read())) as (stored, remarks):
            pass
    notes += remarks
    if isinstance(stored, Grid):
        refuse_unused(source, ("row", "column", "errors"), "a histogram object")
        end = source.index_axis or "last"
        return stored if source.index is None else stored.sliced(source.index, end)
    if source.index is not None and ending not in _ARRAYS:
        raise InputError(
            "index needs a NumPy array, or a histogram of ROOT or UHI. In a table, choose a row or "
            "a column."
        )
    if not isinstance(stored, Listing):
        refuse_unused(source, ("axes", "select"), "contents without named axes")
    return stored


def _check(values: Array, variances: Array | None, may_be_zero: bool) -> None:
    for name, array in (("contents", values), ("variances", variances)):
        if array is not None and not np.isfinite(array).all():
            where = np.argwhere(~np.isfinite(array))[0].tolist()
            raise InputError(f"Its {name} hold NaN or infinity, first at index {where}.")
    if variances is not None and (variances < 0).any():
        raise InputError("It has negative variances.")
    if not values.any() and not may_be_zero:
        raise InputError("It is zero in every bin. Was it filled, and is it the right object?")


def read_histogram(
    source: HistogramSource, notes: list[str], may_be_zero: bool = False
) -> Histogram:
    own: list[str] = []
    plain = numpy_files if _ending(source.path) in _ARRAYS else text_tables
    stored = _stored(source, own, lambda: plain.read_histogram(source, own))
    if isinstance(stored, Matrix):
        raise InputError("It is a TMatrix, where a histogram is needed.")
    if isinstance(stored, Grid):
        stored = stored.histogram()
    histogram = stored.histogram(own) if isinstance(stored, Listing) else stored
    notes += [f"{source.label}: {note}" for note in own]
    _check(histogram.values, histogram.variances, may_be_zero)
    histogram = histogram.without_zero_variances()
    if not source.ignore_edges:
        return histogram
    return replace(histogram.in_range(), bins=None, points=None, may_omit=False)


def read_matrix(
    source: BinnedSource, truth_axis: str | Sequence[str] | None, notes: list[str]
) -> Matrix:
    """As stored. Given the `truth_axis`, with reco in rows."""
    own: list[str] = []
    side = truth_axis.lower() if isinstance(truth_axis, str) else truth_axis

    def plain() -> Stored:
        if _ending(source.path) in _ARRAYS:
            return numpy_files.read_matrix(source, own)
        return text_tables.read_matrix(
            source, None if side is None else side not in ("rows", "columns"), own
        )

    stored = _stored(source, own, plain)
    assert not isinstance(stored, Histogram)
    if isinstance(stored, Matrix):
        if side not in (None, "rows", "columns"):
            raise InputError(f"truth_axis must be rows or columns here, not {truth_axis}.")
        if _ending(source.path) != ".npz":  # its edges may be in other arrays
            refuse_unused(source, ("ignore_edges",), "a matrix without edges")
        matrix = stored.transposed() if side == "rows" else stored
    else:
        matrix = (
            stored.matrix(truth_axis)
            if isinstance(stored, Grid)
            else stored.matrix(truth_axis, own)
        )
    limits.check_bins(max(matrix.in_range().values.shape), limits.MAX_RECO_BINS, "matrix")
    _check(matrix.values, matrix.variances, may_be_zero=False)
    if matrix.variances is not None and not matrix.variances.any() and side is not None:
        own += [f"{ZERO_VARIANCES_NOTE}, and its whole numbers to be counts."] * are_counts(
            matrix.values
        )
    notes += [f"{source.label}: {note}" for note in own]
    return matrix.without_zero_variances()
