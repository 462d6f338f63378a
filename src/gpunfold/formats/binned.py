"""Reading histograms and matrices from any format, chosen by the file's ending."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, are_counts
from gpunfold.basics.findings import Finding, about, finding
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
# The readers of formats that say what they hold, by ending. NumPy files and text tables do not:
# they are read as a histogram or as a matrix, whichever the config takes them for.
_SELF_DESCRIBING: dict[str, Callable[[BinnedSource, list[Finding]], Stored]] = {
    ".root": root_files.read,
    **dict.fromkeys((".yaml", ".yml", ".json"), documents.read),
    **dict.fromkeys((".zip", ".h5", ".hdf5", ".hdf"), uhi_files.read),
    **dict.fromkeys((".yoda", ".yoda1"), yoda_files.read),
}
_NUMPY_ENDINGS = (".npy", ".npz")
ZERO_VARIANCES_NOTE = "Its variances are all zero, so they are taken not to have been stored"


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _read_self_describing(source: BinnedSource) -> tuple[Stored, list[Finding]]:
    """Return what the file holds, with `axes` and `select` applied, and the reader's notes."""

    def read() -> tuple[Stored, list[Finding]]:
        notes: list[Finding] = []
        stored = _SELF_DESCRIBING[_ending(source.path)](source, notes)
        if isinstance(stored, Grid):
            stored = stored.reduced(source.axes, source.select)
        return stored, notes

    if source.index is None:
        return read()
    # Sources that differ only in their index, as the universes of a batch do, share one reading.
    key = (source.path, source.object, repr((source.axes, source.select)), "whole")
    with opened(key, lambda: nullcontext(read())) as reading:
        return reading


def _read_stored(
    source: BinnedSource, notes: list[Finding], read_plain: Callable[[], Stored]
) -> Stored:
    """Return the contents that the source chooses, and refuse options that cannot apply to them.

    `read_plain` reads a NumPy file or a text table.
    """
    if source.index is None and source.index_axis is not None:
        raise InputError("index_axis needs an index.")
    ending = _ending(source.path)
    if ending in (".parquet", ".pq"):
        raise InputError("A Parquet file is an event list. Name its columns with `reco`.")
    if ending in (".coffea", ".pkl", ".pickle"):
        raise InputError(
            "A pickle can run any code, so it is never opened. Load it yourself, and save each "
            "histogram as UHI: json.dump(histogram, file, default=uhi.io.json.default)."
        )
    if ending in _SELF_DESCRIBING:
        stored, remarks = _read_self_describing(source)
        notes += remarks
    else:
        stored = read_plain()
    if isinstance(stored, Grid):
        refuse_unused(source, ("row", "column", "errors"), "a histogram object")
        end = source.index_axis or "last"
        return stored if source.index is None else stored.sliced(source.index, end)
    if source.index is not None and ending not in _NUMPY_ENDINGS:
        raise InputError(
            "index needs a NumPy array, or a histogram of ROOT or UHI. In a table, choose a row or "
            "a column."
        )
    if not isinstance(stored, Listing):
        refuse_unused(source, ("axes", "select"), "contents without named axes")
    return stored


def _check_contents(values: Array, variances: Array | None, may_be_zero: bool) -> None:
    for name, array in (("contents", values), ("variances", variances)):
        if array is not None and not np.isfinite(array).all():
            where = np.argwhere(~np.isfinite(array))[0].tolist()
            raise InputError(f"Its {name} hold NaN or infinity, first at index {where}.")
    if variances is not None and (variances < 0).any():
        raise InputError("It has negative variances.")
    if not values.any() and not may_be_zero:
        raise InputError("It is zero in every bin. Was it filled, and is it the right object?")


def read_histogram(
    source: HistogramSource, notes: list[Finding], may_be_zero: bool = False
) -> Histogram:
    """Read a histogram from a file of any format, and add what the user should know to `notes`."""
    file_notes: list[Finding] = []
    plain_format = numpy_files if _ending(source.path) in _NUMPY_ENDINGS else text_tables
    stored = _read_stored(
        source, file_notes, lambda: plain_format.read_histogram(source, file_notes)
    )
    if isinstance(stored, Matrix):
        raise InputError("It is a TMatrix, where a histogram is needed.")
    if isinstance(stored, Grid):
        stored = stored.histogram()
    histogram = stored.histogram(file_notes) if isinstance(stored, Listing) else stored
    notes += [about(source.label, note) for note in file_notes]
    _check_contents(histogram.values, histogram.variances, may_be_zero)
    histogram = histogram.without_zero_variances()
    if not source.ignore_edges:
        return histogram
    return replace(histogram.in_range(), bins=None, points=None, may_omit=False)


def read_matrix(
    source: BinnedSource, truth_axis: str | Sequence[str] | None, notes: list[Finding]
) -> Matrix:
    """Read a matrix from a file of any format, and add what the user should know to `notes`.

    Given the `truth_axis`, the matrix has reco in rows. Without it, the matrix is as stored.
    """
    file_notes: list[Finding] = []
    side = truth_axis.lower() if isinstance(truth_axis, str) else truth_axis

    def read_plain() -> Stored:
        if _ending(source.path) in _NUMPY_ENDINGS:
            return numpy_files.read_matrix(source, file_notes)
        # Only a table with a row for each cell has axes other than rows and columns.
        long = None if side is None else side not in ("rows", "columns")
        return text_tables.read_matrix(source, long, file_notes)

    stored = _read_stored(source, file_notes, read_plain)
    assert not isinstance(stored, Histogram)
    if isinstance(stored, Matrix):
        if side not in (None, "rows", "columns"):
            raise InputError(f"truth_axis must be rows or columns here, not {truth_axis}.")
        if _ending(source.path) != ".npz":  # its edges may be in other arrays
            refuse_unused(source, ("ignore_edges",), "a matrix without edges")
        matrix = stored.transposed() if side == "rows" else stored
    elif isinstance(stored, Grid):
        matrix = stored.matrix(truth_axis)
    else:
        matrix = stored.matrix(truth_axis, file_notes)
    limits.check_bins(max(matrix.in_range().values.shape), limits.MAX_RECO_BINS, "matrix")
    _check_contents(matrix.values, matrix.variances, may_be_zero=False)
    zero_variances = matrix.variances is not None and not matrix.variances.any()
    if zero_variances and side is not None and are_counts(matrix.values):
        file_notes.append(
            finding(
                "simulation_errors_assumed",
                f"{ZERO_VARIANCES_NOTE}, and its whole numbers to be counts.",
            )
        )
    notes += [about(source.label, note) for note in file_notes]
    return matrix.without_zero_variances()
