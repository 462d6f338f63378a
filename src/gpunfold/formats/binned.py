"""Reading histograms and matrices from any format, chosen by the file's ending."""

from dataclasses import replace
from types import ModuleType

import numpy as np

from gpunfold import limits
from gpunfold.arrays import Array
from gpunfold.errors import InputError
from gpunfold.formats import hepdata_tables, numpy_files, root_files, tables
from gpunfold.formats.sources import BinnedSource, HistogramSource
from gpunfold.histograms.contents import Histogram, Matrix

# Each has read_histogram and read_matrix. Any other ending is a text table.
_FORMATS: dict[str, ModuleType] = {
    ".root": root_files,
    ".npy": numpy_files,
    ".npz": numpy_files,
    ".yaml": hepdata_tables,
    ".yml": hepdata_tables,
}


def _format(source: BinnedSource) -> ModuleType:
    found = _FORMATS.get(source.path.suffix.lower(), tables)
    if source.index is None and source.index_axis is not None:
        raise InputError("index_axis needs an index.")
    if source.index is not None and found not in (root_files, numpy_files):
        raise InputError("index needs a NumPy or ROOT file. In a table, choose a row or a column.")
    return found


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
    histogram: Histogram = _format(source).read_histogram(source, own)
    notes += [f"{source.label}: {note}" for note in own]
    _check(histogram.values, histogram.variances, may_be_zero)
    histogram = histogram.without_zero_variances()
    return replace(histogram.in_range(), bins=None) if source.ignore_edges else histogram


def read_matrix(source: BinnedSource, truth_axis: str | None = None) -> Matrix:
    """As stored. Given the `truth_axis`, with reco in rows."""
    matrix: Matrix = _format(source).read_matrix(source)
    limits.check_bins(max(matrix.values.shape) - 2, limits.MAX_RECO_BINS, "matrix")
    _check(matrix.values, matrix.variances, may_be_zero=False)
    has_axes = matrix.rows is not None or _format(source) is hepdata_tables
    if truth_axis is None:
        return matrix
    expected = ("x", "y") if has_axes else ("rows", "columns")
    if truth_axis not in expected:
        raise InputError(f"truth_axis must be {' or '.join(expected)} here, not {truth_axis}.")
    return matrix.transposed() if truth_axis == expected[0] else matrix
