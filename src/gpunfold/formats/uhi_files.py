"""Histograms that hist, boost-histogram and others serialise through UHI: JSON, ZIP and HDF5."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpunfold.basics import limits
from gpunfold.basics.arrays import floats
from gpunfold.basics.findings import Finding
from gpunfold.errors import InputError, suggest
from gpunfold.formats.sources import TEXT_OPTIONS, BinnedSource, refuse_unused
from gpunfold.histograms.grids import Grid, GridAxis

# The version of UHI's schema that this module reads.
_SCHEMA = 1
# How many levels of a document are searched for histograms. The limit bounds the recursion.
_SEARCH_DEPTH = 8


@contextmanager
def _reporting_schema_errors() -> Iterator[None]:
    """Turn what a malformed histogram raises into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, AssertionError) as error:
        reason = "it holds pickled objects" if "pickle" in str(error) else repr(error)
        raise InputError(f"It does not follow UHI's schema: {reason}.") from None


def _chosen(names: Sequence[str], wanted: str | None) -> str:
    """Return the wanted name, or the only one. A file that is itself a histogram has just ""."""
    if not names:
        raise InputError("It holds no histogram in UHI's format.")
    if wanted is None and len(names) > 1:
        raise InputError(f"Name a histogram, as in FILE:NAME. {suggest('', names)}")
    if wanted is not None and names == [""]:
        raise InputError(f"It is one histogram, so nothing in it is named {wanted!r}.")
    if wanted is not None and wanted.strip("/") not in names:
        raise InputError(f"There is no histogram {wanted!r}. {suggest(wanted, names)}")
    return names[0] if wanted is None else wanted.strip("/")


def histograms_in(document: Any, depth: int = _SEARCH_DEPTH) -> dict[str, Any]:
    """Return the UHI histograms in a parsed document, by their paths."""
    if not isinstance(document, dict) or not depth:
        return {}
    if "uhi_schema" in document:
        return {"": document}
    return {
        f"{name}/{path}".strip("/"): histogram
        for name, entry in document.items()
        for path, histogram in histograms_in(entry, depth - 1).items()
    }


def grid_among(histograms: Mapping[str, Any], source: BinnedSource) -> Grid:
    """Return the one of `histograms` that the source names."""
    return grid_from(histograms[_chosen(list(histograms), source.object)])


def read(source: BinnedSource, notes: list[Finding]) -> Grid:
    refuse_unused(source, TEXT_OPTIONS, "a ZIP or HDF5 file")
    zipped = source.path.suffix.lower() == ".zip"
    read_from = _from_zip if zipped else _from_hdf5
    try:
        with source.path.open("rb") as stream, _reporting_schema_errors():
            return grid_from(read_from(stream, source.object))
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        reason = (str(error).splitlines() or [""])[0]
        raise InputError(f"It cannot be read as {'ZIP' if zipped else 'HDF5'}: {reason}.") from None


def _from_zip(stream: Any, wanted: str | None) -> Any:
    import uhi.io.zip

    with zipfile.ZipFile(stream) as file:
        limits.check_unpacked_sizes(file)
        names = [name.removesuffix(".json") for name in file.namelist() if name.endswith(".json")]
        return uhi.io.zip.read(file, _chosen(names, wanted))


def _from_hdf5(stream: Any, wanted: str | None) -> Any:
    import h5py
    import uhi.io.hdf5

    with h5py.File(stream, "r") as file:
        names = [""] if "uhi_schema" in file.attrs else []

        def collect(name: str, group: Any) -> None:
            if "uhi_schema" in group.attrs:
                names.append(name)

        file.visititems(collect)
        return uhi.io.hdf5.read(file[_chosen(names, wanted) or "/"])


def _axis(stored: Mapping[str, Any]) -> GridAxis:
    kind, metadata = stored["type"], stored.get("metadata") or {}
    name, title = (str(metadata.get(key) or "") for key in ("name", "label"))
    if kind == "boolean":
        return GridAxis(None, name, title, ("False", "True"))
    if kind in ("category_int", "category_str"):
        return GridAxis(None, name, title, tuple(map(str, stored["categories"])), stored["flow"])
    if kind == "regular":
        limits.check_bins(stored["bins"], limits.MAX_GRID_CELLS, "grid")
        edges = np.linspace(stored["lower"], stored["upper"], stored["bins"] + 1)
    else:
        edges = stored["edges"]
    return GridAxis.with_flow(
        edges, bool(stored["underflow"]), bool(stored["overflow"]), name, title
    )


def grid_from(histogram: Mapping[str, Any]) -> Grid:
    """Return the grid of a histogram in UHI's intermediate form, dense or sparse."""
    with _reporting_schema_errors():
        if histogram["uhi_schema"] != _SCHEMA:
            raise InputError(f"It has UHI's schema {histogram['uhi_schema']}; only 1 is known.")
        storage, axes = histogram["storage"], [_axis(axis) for axis in histogram["axes"]]
        if storage["type"] not in ("int", "double", "weighted"):
            raise InputError(f"It is a profile ({storage['type']}), not a histogram of events.")
        if "values" not in storage:
            raise InputError("It has axes, but no contents.")
        values, shape, cells = floats(storage["values"]), tuple(map(len, axes)), None
        variances = floats(storage["variances"]) if storage["type"] == "weighted" else None
        if "index" in storage:
            cells = np.asarray(storage["index"], np.intp).reshape(len(axes), len(values))
            if ((cells < 0) | (cells >= np.array(shape)[:, None])).any():
                raise InputError("Its index of filled bins goes beyond its axes.")
            shape = (len(values),)
    if any(array is not None and array.shape != shape for array in (values, variances)):
        raise InputError(f"Its arrays do not have the shape {shape} of its axes, with their flow.")
    return Grid(axes, values, variances, cells)
