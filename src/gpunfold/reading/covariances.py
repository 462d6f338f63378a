"""Reading covariances over reco bins: those of the data, and those of a systematic."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.basics.findings import Finding
from gpunfold.config.sections.sources import CovarianceSource, SystematicCovariance
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Matrix
from gpunfold.model.assembly.observing import check_symmetric
from gpunfold.model.systematics.covariance import block_rows, covariance_root
from gpunfold.reading.files import Files
from gpunfold.reading.placing import AxisPlacement, check_order_is_used, widths


class _CovarianceAxis(NamedTuple):
    """A covariance's rows or columns: the `source` that describes them, and the bins to keep."""

    source: CovarianceSource
    reco: AxisPlacement
    used: Mask | Indices


def _read_symmetric(source: CovarianceSource, files: Files, notes: list[Finding]) -> Matrix:
    """Return the file's whole matrix. If the file has only one triangle, that is mirrored."""
    matrix = files.matrix(source, notes)
    shape = matrix.in_range().values.shape
    if shape[0] != shape[1]:
        raise InputError(f"A covariance must be square, but has the shape {shape}.")
    if matrix.values.shape[0] != matrix.values.shape[1]:  # only one axis has flow bins
        matrix = matrix.in_range()
    values = matrix.values
    triangle = source.triangle or _listed_triangle(matrix)
    if triangle is not None:
        half = np.triu(values) if triangle == "upper" else np.tril(values)
        values = half + half.T - np.diag(np.diag(half))
    matrix = Matrix(values, None, matrix.rows, matrix.columns)
    check_symmetric(matrix.in_range().values)
    return matrix


def _listed_triangle(matrix: Matrix) -> str | None:
    """Return "upper" or "lower" if the file lists cells on only that side of the diagonal."""
    if matrix.listed is None:
        return None
    above = np.triu(matrix.listed, 1).any()
    below = np.tril(matrix.listed, -1).any()
    if above == below:
        return None
    return "upper" if above else "lower"


def _has_edges(matrix: Matrix, source: CovarianceSource, reco: AxisPlacement) -> bool:
    """Whether the rows are placed by their edges, and not by their order.

    A TH2 made from a TMatrix only numbers its bins. If they are as many as the data's, that is all
    its edges can mean.
    """
    return not (source.block or matrix.rows is None or reco.is_numbered(matrix.rows))


def _on_used_rows(
    matrix: Matrix, source: CovarianceSource, reco: AxisPlacement, used: Mask | Indices
) -> Matrix:
    """Scale the rows to events, merge them into the reco bins, and keep the `used` ones."""
    matrix = reco.place_rows(matrix, source)
    check_order_is_used(source, reco)
    assert matrix.rows is not None
    factor = source.scale * (widths(matrix.rows)[:, None] if source.density else 1.0)
    return matrix.scaled(factor).merged_rows(reco.lookup).select_rows(used)


def _read_on_axes(
    rows: _CovarianceAxis, columns: _CovarianceAxis, files: Files, notes: list[Finding]
) -> Array:
    """Return the part of one file's matrix that these two axes choose."""
    matrix = _read_symmetric(rows.source, files, notes)
    for source, reco, used in (rows, columns):  # each turn places the rows, and transposes
        if not _has_edges(matrix, source, reco):
            inside = matrix if matrix.rows is None else matrix.select_rows(~matrix.rows.outside)
            block = block_rows(source.block, len(inside.values))
            matrix = Matrix(inside.values[block], None, None, matrix.columns)
        matrix = _on_used_rows(matrix, source, reco, used).transposed()
    return matrix.values


def read_covariance(
    source: CovarianceSource, files: Files, reco: AxisPlacement, used: Mask, notes: list[Finding]
) -> Array:
    """Return the covariance of one channel's data, on its `used` reco bins."""
    axis = _CovarianceAxis(source, reco, used)
    return _read_on_axes(axis, axis, files, notes)


def read_between(
    first: tuple[CovarianceSource, Binning], second: tuple[CovarianceSource, Binning], files: Files
) -> Array:
    """Return the covariance between two data sets on these bins, which are blocks of one matrix."""

    def axis(source: CovarianceSource, bins: Binning) -> _CovarianceAxis:
        reco = AxisPlacement.like("reco", bins)
        return _CovarianceAxis(source, reco, reco.lookup.locate(bins.low))

    return _read_on_axes(axis(*first), axis(*second), files, [])


def read_root(
    source: SystematicCovariance, files: Files, channels: Sequence[tuple[AxisPlacement, Mask]]
) -> Array:
    """Return L[reco bin, column], where a systematic's covariance is L Lᵀ. See `covariance_root`.

    `channels` gives each one's reco bins, and which are used. L has the used bins of all in a row.
    """
    matrix = _read_symmetric(source, files, [])
    if len(channels) > 1:
        n_reco = sum(int(used.sum()) for _, used in channels)
        return _root_of_several_channels(matrix, source, n_reco)
    reco, used = channels[0]
    if _has_edges(matrix, source, reco):
        root = Matrix(covariance_root(matrix.values, None), None, matrix.rows)
    else:
        root = Matrix(covariance_root(matrix.in_range().values, source.block))
    placed = _on_used_rows(root, source, reco, used).values
    if source.relative and (source.density or len(root.in_range().values) > len(placed)):
        raise InputError("A relative covariance must have the analysis's own bins, and no density.")
    return placed


def _root_of_several_channels(matrix: Matrix, source: SystematicCovariance, n_reco: int) -> Array:
    """Return L for a matrix whose rows must already be the channels' used bins, in their order."""
    root = covariance_root(matrix.in_range().values, source.block)
    if len(root) != n_reco:
        raise InputError(
            f"It has {len(root)} rows, but its channels have {n_reco} reco bins. Choose "
            "with `channels` or `block`."
        )
    if source.density:
        raise InputError("`density` needs a covariance of one channel.")
    return source.scale * root
