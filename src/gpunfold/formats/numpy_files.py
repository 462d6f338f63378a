"""Histograms and matrices in npy and npz files. Nothing is unpickled."""

import zipfile
import zlib
from contextlib import nullcontext
from typing import Any

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import Array, finite_array
from gpunfold.basics.findings import Finding, finding
from gpunfold.basics.lookup_names import find_name
from gpunfold.errors import InputError
from gpunfold.formats.files.open_files import opened
from gpunfold.formats.sources import TEXT_OPTIONS, BinnedSource, HistogramSource, refuse_unused
from gpunfold.formats.tables.columns import histogram_from_array, ignored_note, role_of
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.grids import check_index


def _load(source: BinnedSource, name: str | None, whole: bool = False) -> tuple[Array, list[str]]:
    """Return an array, and the names of all in the file. Unless `whole`, `index` slices it."""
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
    """Return an array as stored, what messages call it, and the names of all in an npz file.

    Without a `name`, the array is the only one, or else that named values.
    """
    try:
        with opened((source.path, "bytes"), lambda: source.path.open("rb")) as file:
            file.seek(0)
            loaded = np.load(file, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                if name is not None:
                    raise InputError(f"An npy file holds one array, so none is named {name!r}.")
                return loaded, "The array", []
            limits.check_unpacked_sizes(loaded.zip)
            names = loaded.files
            if name is None and len(names) != 1 and "values" not in names:
                raise InputError(f"Name an array, as in FILE:NAME. It has {', '.join(names)}.")
            if not name:
                name = "values" if len(names) > 1 else names[0]
            chosen = names[find_name(names, name, "array")]
            return loaded[chosen], f"The array {chosen}", names
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, MemoryError) as error:
        reason = "it holds pickled objects or is no NumPy file" if "pickle" in str(error) else error
        raise InputError(f"It cannot be read as plain NumPy arrays: {reason}.") from None


def _companions(source: BinnedSource, names: list[str]) -> dict[str, str]:
    """Return the names of the arrays that may give edges, errors or variances, by their role.

    They belong to the default array or one named values. Any other array has no companions.
    """
    if source.object is not None and role_of(source.object) != "value":
        return {}
    return {role_of(name) or name.lower(): name for name in names}


def _variances(source: BinnedSource, values: Array, companions: dict[str, str]) -> Array | None:
    """Return the variances from the array that `errors` names, or else from a companion."""
    if isinstance(source.errors, list):
        raise InputError("Name one array of errors.")
    if source.errors is not None or "error" in companions:
        name = companions["error"] if source.errors is None else str(source.errors)
        if ((errors := _load(source, name)[0]) < 0).any():
            raise InputError(f"The errors in {name} are not all positive.")
        variances = errors**2
    elif "variance" in companions:
        variances = _load(source, companions["variance"])[0]
    else:
        return None
    if variances.shape != values.shape:
        raise InputError(f"The errors have the shape {variances.shape}, the values {values.shape}.")
    return variances


def read_histogram(source: HistogramSource, notes: list[Finding]) -> Histogram:
    """Read an array as a histogram, with the edges and errors that are stored beside it."""
    refuse_unused(source, TEXT_OPTIONS, "a NumPy file")
    values, names = _load(source, source.object)
    if isinstance(source.row, str) or isinstance(source.column, str):
        raise InputError("Rows and columns of an array have numbers, from 0, not names.")
    if values.ndim == 2 and (source.row is not None or source.column is not None):
        return histogram_from_array(values, source, notes)
    refuse_unused(source, ("row", "column"), f"an array of the shape {values.shape}")
    if not names:
        refuse_unused(source, ("ignore_edges",), "a file without edges")
    companions, bins = _companions(source, names), None
    variances = _variances(source, values, companions)
    ignored = [name for role, name in companions.items() if role not in ("value", "edges")]
    if variances is None and ignored:
        notes.append(ignored_note(ignored))
    if "edges" in companions:
        bins = Binning.from_edges(_load(source, companions["edges"], whole=True)[0])
        if len(bins) != values.size:
            raise InputError(f"Its edges give {len(bins)} bins, but it has {values.size} values.")
    else:
        notes += _unused_edges(source, names)
    flat = None if variances is None else variances.ravel()
    return Histogram(values.ravel(), flat, bins, array_shape=values.shape)


def _unused_edges(source: BinnedSource, names: list[str]) -> list[Finding]:
    """Return a note on arrays that look like edges, unless the user ignores edges."""
    edges = ", ".join(name for name in names if "edge" in name.lower())
    if not edges or source.ignore_edges:
        return []
    return [
        finding(
            "ignored_columns",
            f"Its edges ({edges}) are not used, so its bins are not checked. Give `ignore_edges: "
            "true`.",
        )
    ]


def read_matrix(source: BinnedSource, notes: list[Finding]) -> Matrix:
    refuse_unused(source, (*TEXT_OPTIONS, "column"), "a matrix in a NumPy file")
    values, names = _load(source, source.object)
    if values.ndim != 2:
        raise InputError(f"A matrix needs two dimensions, but the shape is {values.shape}.")
    notes += _unused_edges(source, names)
    return Matrix(values, _variances(source, values, _companions(source, names)))
