"""Histograms and matrices in npy and npz files. Nothing is unpickled."""

import zipfile
import zlib
from contextlib import nullcontext
from typing import Any

import numpy as np

from gpunfold.arrays import Array, finite_array
from gpunfold.errors import InputError
from gpunfold.formats.columns import histogram_from_array, ignored_note, role_of
from gpunfold.formats.open_files import opened
from gpunfold.formats.sources import BinnedSource, HistogramSource
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix, check_index
from gpunfold.lookup_names import find_name


def _load(source: BinnedSource, name: str | None, whole: bool = False) -> tuple[Array, list[str]]:
    """An array, or its slice `index`, and the names of all in the file."""
    if source.index is None or whole:
        array, label, names = _stored(source, name)
        return finite_array(array, label), names
    # All universes of a batch come from one reading.
    with opened((source.path, "array", name), lambda: nullcontext(_stored(source, name))) as stored:
        array, label, names = stored
    if array.ndim < 2:
        raise InputError(f"index needs a further axis, but the array has the shape {array.shape}.")
    axis = -1 if source.index_axis == "last" else 0
    check_index(source.index, array.shape[axis], source.index_axis or "first")
    return finite_array(np.moveaxis(array, axis, 0)[source.index], label), names


def _stored(source: BinnedSource, name: str | None) -> tuple[Any, str, list[str]]:
    try:
        with opened((source.path, "bytes"), lambda: source.path.open("rb")) as file:
            file.seek(0)
            loaded = np.load(file, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                if name is not None:
                    raise InputError(f"An npy file holds one array, so none is named {name!r}.")
                return loaded, "The array", []
            names = loaded.files
            if name is None and len(names) != 1 and "values" not in names:
                raise InputError(f"Name an array, as in FILE:NAME. It has {', '.join(names)}.")
            chosen = names[find_name(names, name or ("values" if names[1:] else names[0]), "array")]
            return loaded[chosen], f"The array {chosen}", names
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        reason = "it holds pickled objects or is no NumPy file" if "pickle" in str(error) else error
        raise InputError(f"It cannot be read as plain NumPy arrays: {reason}.") from None


def read_histogram(source: HistogramSource, notes: list[str]) -> Histogram:
    """An array `values` takes `edges` and `errors` or `variances` from beside it."""
    values, names = _load(source, source.object)
    if isinstance(source.row, str) or isinstance(source.column, str):
        raise InputError("Rows and columns of an array have numbers, from 0, not names.")
    if values.ndim == 2 and (source.row is not None or source.column is not None):
        return histogram_from_array(values, source)
    own = source.object is None or role_of(source.object) == "value"
    companions = {role_of(name) or name.lower(): name for name in names if own}
    variances = bins = None
    if source.errors is not None or "error" in companions:
        errors = companions["error"] if source.errors is None else str(source.errors)
        variances = _load(source, errors)[0] ** 2
    elif "variance" in companions:
        variances = _load(source, companions["variance"])[0]
    elif ignored := [name for role, name in companions.items() if role not in ("value", "edges")]:
        notes.append(ignored_note(ignored))
    if variances is not None and variances.shape != values.shape:
        raise InputError(f"The errors have the shape {variances.shape}, the values {values.shape}.")
    if "edges" in companions:
        bins = Binning.from_edges(_load(source, "edges", whole=True)[0])
        if len(bins) != values.size:
            raise InputError(f"Its edges give {len(bins)} bins, but it has {values.size} values.")
    flat = None if variances is None else variances.ravel()
    return Histogram(values.ravel(), flat, bins, array_shape=values.shape)


def read_matrix(source: BinnedSource) -> Matrix:
    values = _load(source, source.object)[0]
    if values.ndim != 2:
        raise InputError(f"A matrix needs two dimensions, but the shape is {values.shape}.")
    return Matrix(values)
