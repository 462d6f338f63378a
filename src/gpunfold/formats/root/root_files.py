"""Histograms, matrices, efficiencies and graphs in ROOT files, read by uproot."""

from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array, Indices, finite_array, floats, ratio
from gpunfold.basics.findings import Finding, finding
from gpunfold.errors import InputError, suggest
from gpunfold.formats.labelled_errors import variances_from
from gpunfold.formats.root.objects import TREES, class_name, members_of, name_of, open_object
from gpunfold.formats.sources import TEXT_OPTIONS, BinnedSource, refuse_unused
from gpunfold.formats.uhi_files import grid_from
from gpunfold.histograms.contents import Matrix
from gpunfold.histograms.grids import Grid
from gpunfold.histograms.listings import ListedAxis, Listing
from gpunfold.histograms.objects import grid_of, root_axis


def read(source: BinnedSource, notes: list[Finding]) -> Grid | Listing | Matrix:
    """Read the object that the source names, in the way that its class calls for."""
    refuse_unused(source, (*TEXT_OPTIONS, "row", "column", "errors"), "a ROOT file")
    with open_object(source.path, source.object) as stored:
        kind = class_name(stored)
        if kind.startswith("TMatrixT"):
            return Matrix(_tmatrix(stored, kind))
        if kind in ("TGraph", "TGraphErrors", "TGraphAsymmErrors"):
            return _graph(stored, notes).reduced(source.axes, source.select)
        if kind == "TEfficiency":
            return _efficiency(stored, source)
        if kind.startswith(("THnSparse", "THnT")):
            if not source.select:
                notes += _range_notes(stored)
            return _sparse(stored) if "Sparse" in kind else _dense(stored)
        if kind in TREES and "uhi" in stored.keys():  # noqa: SIM118 - a tree is no mapping
            import uhi.io.uproot

            return grid_from(uhi.io.uproot.read(stored.file.root_directory, str(source.object)))
        return plain_histogram(stored)


def plain_histogram(stored: Any) -> Grid:
    """Return the grid of a TH1, TH2 or TH3. Refuse any other class, with a hint if there is one."""
    kind = class_name(stored)
    if kind[:3] in ("TH1", "TH2", "TH3") and len(kind) == 4:
        if (floats(stored.all_members.get("fBuffer", ()))[:1] > 0).any():
            raise InputError("Its entries are still in its buffer. Call BufferEmpty before Write.")
        return grid_of(stored, "The histogram")
    hint = ""
    if kind in TREES:
        hint = " For an event list, name its columns with `reco`."
    elif kind.startswith("RooUnfoldResponse"):
        hint = " Give it as `roounfold`."
    elif (members := members_of(stored)) is not None:
        hint = f" Name an object in it, as in FILE:LIST/NAME. {suggest('', map(name_of, members))}"
    raise InputError(f"It is a {kind}, where a TH1, TH2, TH3, THn or TMatrix is needed.{hint}")


def _tmatrix(stored: Any, kind: str) -> Array:
    """Return the elements of a dense TMatrixT, or of a symmetric one that stores its upper half."""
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


def _graph(stored: Any, notes: list[Finding]) -> Listing:
    """Return a graph's points, with the errors along x as their bins."""
    members, x, y = stored.all_members, floats(stored.member("fX")), floats(stored.member("fY"))
    if not len(x):
        raise InputError("The graph has no points.")

    def sides(axis: str) -> Array:
        both = members.get(f"fE{axis}", 0 * x)
        return floats([members.get(f"fE{axis}{side}", both) for side in ("low", "high")])

    variances = variances_from({"error": sides("Y").T}, None, y, notes)
    return Listing.of([ListedAxis.about("", x, *sides("X"))], y, variances)


def _efficiency(stored: Any, source: BinnedSource) -> Grid:
    """Return the ratio of a TEfficiency's two histograms, with binomial variances."""
    refuse_unused(source, ("axes", "select"), "a TEfficiency")
    passed, total = (plain_histogram(stored.member(f"f{n}Histogram")) for n in ("Passed", "Total"))
    share = ratio(passed.values, total.values)
    passed_squares = passed.values if passed.variances is None else passed.variances
    total_squares = total.values if total.variances is None else total.variances
    variances = ratio(passed_squares * (1 - 2 * share) + total_squares * share**2, total.values**2)
    return Grid(total.axes, share, np.maximum(variances, 0))


def _range_notes(stored: Any) -> list[Finding]:
    """Warn of each axis of a THn that was saved with a range, which ROOT's projections honour."""
    notes = []
    for number, axis in enumerate(stored.member("fAxes")):
        first, last, count = (axis.member(name) for name in ("fFirst", "fLast", "fNbins"))
        if (first, last) != (0, 0) and (first > 1 or last < count):
            text = (
                f"Its axis {number} was saved with the range of bins {first} to {last}. ROOT would "
                "project only those, but all are used here. Choose with `select`."
            )
            notes.append(finding("stored_range", text))
    return notes


def _dense(stored: Any) -> Grid:
    """Return the grid of a THn. ROOT leaves an array that was never filled without elements."""
    axes = [root_axis(axis) for axis in stored.member("fAxes")]
    shape = [len(axis) for axis in axes]
    values, squares = (floats(list(stored.member(n).member("fData"))) for n in ("fArray", "fSumw2"))
    if not values.size:
        raise InputError("It is zero in every bin. Was it filled, and is it the right object?")
    return Grid(axes, values.reshape(shape), squares.reshape(shape) if squares.size else None)


def _sparse(stored: Any) -> Grid:
    """Return the sparse grid of a THnSparse, which stores its filled cells in chunks."""
    axes = [root_axis(axis) for axis in stored.member("fAxes")]
    cells, values, squares = [np.zeros((len(axes), 0), int)], [np.zeros(0)], [np.zeros(0)]
    for chunk in stored.member("fBinContent"):
        size, used = chunk.member("fSingleCoordinateSize"), chunk.member("fCoordinatesSize")
        packed = np.asarray(chunk.member("fCoordinates"))[:used].view(np.uint8).reshape(-1, size)
        cells.append(_unpacked(packed, [len(axis).bit_length() for axis in axes]))
        values.append(floats(chunk.member("fContent"))[: len(packed)])
        if chunk.member("fSumw2") is not None:
            squares.append(floats(chunk.member("fSumw2"))[: len(packed)])
    variances = np.concatenate(squares) if len(squares) == len(values) else None
    return Grid(axes, np.concatenate(values), variances, np.hstack(cells))


def _unpacked(packed: Any, widths: list[int]) -> Indices:
    """Return the bins [axis, cell] from the bytes [cell, byte] of a THnSparse.

    A cell's bytes hold its bin on each axis in turn, in `widths` bits, with the lowest bit first.
    """
    bits = np.unpackbits(packed, axis=1, bitorder="little")
    parts = np.hsplit(bits, np.cumsum(widths))[:-1]
    return np.array([part @ (1 << np.arange(part.shape[1])) for part in parts])
