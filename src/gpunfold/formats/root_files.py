"""Histograms, matrices and RooUnfold responses in ROOT files, read by uproot."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold import limits
from gpunfold.arrays import Array, Indices, finite_array
from gpunfold.errors import InputError, suggest
from gpunfold.formats.open_files import opened
from gpunfold.formats.sources import BinnedSource, FileSource, HistogramSource
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix, Slices, as_histogram, as_matrix
from gpunfold.model.simulation import Simulation

TREES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import uproot

    # An open file, so that uproot takes nothing in the path for a URL or an object.
    with path.open("rb") as stream, uproot.open(stream, array_cache=None) as file:
        yield file


@contextmanager
def open_object(path: Path, name: str | None, kinds: tuple[str, ...] = ()) -> Iterator[Any]:
    """The named object. Without a name, the only one of these `kinds`."""
    try:
        with opened((path, "root"), partial(_open, path)) as file:
            if name is None or name not in file:
                classes = file.classnames(cycle=False)
                names = [key for key, kind in classes.items() if kind != "TDirectory"]
                fitting = [key for key in names if classes[key] in kinds]
                if name is not None:
                    raise InputError(f"There is no object {name!r}. {suggest(name, names)}")
                if len(fitting) != 1:
                    raise InputError(f"Name an object, as in FILE:OBJECT. {suggest('', names)}")
                name = fitting[0]
            yield file[name]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file can make uproot raise nearly anything
        reason = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
        raise InputError(f"It cannot be read as ROOT ({reason}). Is the file complete?") from None


def class_name(stored: Any) -> str:
    return str(getattr(stored, "classname", "TDirectory"))


def _histogram(stored: Any) -> Histogram:
    kind = class_name(stored)
    if kind[:3] not in ("TH1", "TH2", "TH3") or len(kind) != 4:
        hint = " For an event list, name its columns with `reco`." if kind in TREES else ""
        raise InputError(f"It is a {kind}, where a TH1, TH2 or TH3 is needed.{hint}")
    return as_histogram(_numeric(stored), "The histogram").without_zero_variances()


def _numeric(stored: Any) -> Any:
    """Bin labels would make the axes discrete, though they have edges."""
    for axis in stored.axes:
        axis._members["fLabels"] = None  # noqa: SLF001 - uproot has no public way
    return stored


def _slices(source: BinnedSource) -> Slices:
    """All universes of a batch come from one reading."""
    axis = source.index_axis or "last"

    def read() -> AbstractContextManager[Slices]:
        with open_object(source.path, source.object) as stored:
            _histogram(stored)  # refuses other classes
            return nullcontext(Slices(stored, "The histogram", axis))

    with opened((source.path, source.object, axis), read) as slices:
        return slices


def read_histogram(source: HistogramSource, notes: list[str]) -> Histogram:
    if (source.row, source.column, source.errors) != (None, None, None):
        raise InputError("row, column and errors do not apply to ROOT files. Remove them.")
    if source.index is not None:
        return _slices(source).histogram(source.index)
    with open_object(source.path, source.object) as stored:
        return _histogram(stored)


def read_matrix(source: BinnedSource) -> Matrix:
    """Rows are the x axis of a TH2, and the rows of a TMatrix."""
    if source.index is not None:
        return _slices(source).matrix(source.index)
    with open_object(source.path, source.object) as stored:
        kind = class_name(stored)
        if kind.startswith("TMatrixT"):
            return Matrix(_tmatrix(stored, kind))
        if kind == "RooUnfoldResponse":
            raise InputError("It is a RooUnfoldResponse. Give it as `roounfold`.")
        if not kind.startswith("TH2") or len(kind) != 4:
            raise InputError(f"It is a {kind}, where a TH2 or a TMatrix is needed.")
        limits.check_bins(max(len(axis) for axis in stored.axes), limits.MAX_RECO_BINS, "matrix")
        return as_matrix(_numeric(stored), "The matrix")


def _tmatrix(stored: Any, kind: str) -> Array:
    try:
        rows, columns = stored.member("fNrows"), stored.member("fNcols")
        elements = finite_array(stored.member("fElements"), "The matrix")
    except KeyError:
        elements, rows, columns = np.zeros(0), 1, 1
    if elements.size == rows * columns and "Sparse" not in kind:
        return elements.reshape(rows, columns)
    if kind.startswith("TMatrixTSym") and elements.size == rows * (rows + 1) // 2:
        upper = np.zeros((rows, rows))
        upper[np.triu_indices(rows)] = elements
        return upper + np.triu(upper, 1).T
    raise InputError(f"This {kind} cannot be read. Store it as a TH2 or a TMatrixD.")


def read_roounfold(source: FileSource) -> Simulation:
    """`_res` has reco along x. With several axes its index runs with the first axis fastest."""
    with open_object(source.path, source.object, ("RooUnfoldResponse",)) as stored:
        if class_name(stored) != "RooUnfoldResponse":
            raise InputError(f"It is a {class_name(stored)}, not a RooUnfoldResponse.")
        if stored.member("_density", none_if_missing=True):
            raise InputError(
                "It was built from densities. Give its histograms with `density: true`."
            )
        reco, truth = (_histogram(stored.member(name)) for name in ("_mes", "_tru"))
        matrix = as_matrix(_numeric(stored.member("_res")), "The response")
    assert reco.bins is not None and truth.bins is not None
    matrix = _unflattened(matrix, reco.bins)
    return Simulation(_unflattened(matrix.transposed(), truth.bins).transposed(), truth, reco)


def _unflattened(matrix: Matrix, bins: Binning) -> Matrix:
    """A flattened index's flow has no place. It stays in `_tru` or `_mes`, as misses or fakes."""
    assert matrix.rows is not None
    if len(matrix.rows.inside) != len(bins.inside):
        raise InputError(
            "Its response does not have the bins of its truth and measured histograms."
        )
    if bins.n_axes == 1:
        return replace(matrix, rows=bins)
    inside = matrix.select_rows(~matrix.rows.outside)
    return replace(inside, rows=bins.inside[first_axis_fastest(bins.shape)])


def first_axis_fastest(shape: tuple[int, ...]) -> Indices:
    """For each position in that order, the bin's number with the last axis fastest."""
    return np.arange(np.prod(shape)).reshape(shape).ravel(order="F")
