"""Covariances in reco space: of the data, or of a systematic."""

from collections.abc import Sequence

import numpy as np

from gpunfold.basics.arrays import Array, Indices, Mask
from gpunfold.config.sections.sources import CovarianceSource, SystematicCovariance
from gpunfold.errors import InputError
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Matrix
from gpunfold.model.assembly.observing import check_symmetric
from gpunfold.model.systematics.covariance import block_rows, covariance_root
from gpunfold.reading.files import Files
from gpunfold.reading.placing import AxisPlacement, check_order_is_used, widths


def _square(source: CovarianceSource, files: Files, notes: list[str]) -> Matrix:
    matrix = files.matrix(source, notes)
    values, shape, triangle = matrix.values, matrix.in_range().values.shape, source.triangle
    if shape[0] != shape[1]:
        raise InputError(f"A covariance must be square, but has the shape {shape}.")
    if values.shape[0] != values.shape[1]:  # only one axis has flow bins
        values = (matrix := matrix.in_range()).values
    if triangle is None and matrix.listed is not None:
        above, below = (half(matrix.listed, k).any() for half, k in ((np.triu, 1), (np.tril, -1)))
        triangle = None if above == below else "upper" if above else "lower"
    if triangle is not None:
        half = np.triu(values) if triangle == "upper" else np.tril(values)
        values = half + half.T - np.diag(np.diag(half))
    matrix = Matrix(values, None, matrix.rows, matrix.columns)
    check_symmetric(matrix.in_range().values)
    return matrix


def _has_edges(matrix: Matrix, source: CovarianceSource, reco: AxisPlacement) -> bool:
    """A TH2 made from a TMatrix numbers its bins. With the data's bins, that is all it can mean."""
    return not (source.block or matrix.rows is None or reco.is_numbered(matrix.rows))


def _on_used_rows(
    matrix: Matrix, source: CovarianceSource, reco: AxisPlacement, used: Mask | Indices
) -> Matrix:
    matrix = reco.place_rows(matrix, source)
    check_order_is_used(source, reco)
    assert matrix.rows is not None
    factor = source.scale * (widths(matrix.rows)[:, None] if source.density else 1.0)
    return matrix.scaled(factor).merged_rows(reco.lookup).select_rows(used)


def _between(
    files: Files, notes: list[str], *sides: tuple[CovarianceSource, AxisPlacement, Mask | Indices]
) -> Array:
    """The rows of the first side against those of the second, in one matrix."""
    matrix = _square(sides[0][0], files, notes)
    for source, reco, used in sides:
        if not _has_edges(matrix, source, reco):
            inside = matrix if matrix.rows is None else matrix.select_rows(~matrix.rows.outside)
            rows = block_rows(source.block, len(inside.values))
            matrix = Matrix(inside.values[rows], None, None, matrix.columns)
        matrix = _on_used_rows(matrix, source, reco, used).transposed()
    return matrix.values


def read_covariance(
    source: CovarianceSource, files: Files, reco: AxisPlacement, used: Mask, notes: list[str]
) -> Array:
    return _between(files, notes, *[(source, reco, used)] * 2)


def read_between(
    first: tuple[CovarianceSource, Binning], second: tuple[CovarianceSource, Binning], files: Files
) -> Array:
    """The covariance between two data sets on these bins, which have blocks of one matrix."""
    sides = [(source, AxisPlacement.like("reco", bins), bins) for source, bins in (first, second)]
    return _between(
        files, [], *[(s, side, side.lookup.locate(bins.low)) for s, side, bins in sides]
    )


def read_root(
    source: SystematicCovariance, files: Files, channels: Sequence[tuple[AxisPlacement, Mask]]
) -> Array:
    """[the used bins of these channels in a row, column]. See `covariance_root`."""
    matrix, (reco, used) = _square(source, files, []), channels[0]
    if len(channels) == 1 and _has_edges(matrix, source, reco):
        root = Matrix(covariance_root(matrix.values, None), None, matrix.rows)
    else:
        root = Matrix(covariance_root(matrix.in_range().values, source.block))
    if len(channels) > 1:
        if len(root.values) != (count := sum(int(own.sum()) for _, own in channels)):
            raise InputError(
                f"It has {len(root.values)} rows, but its channels have {count} reco bins. Choose "
                "with `channels` or `block`."
            )
        if source.density:
            raise InputError("`density` needs a covariance of one channel.")
        return source.scale * root.values
    placed = _on_used_rows(root, source, reco, used).values
    if source.relative and (source.density or len(root.in_range().values) > len(placed)):
        raise InputError("A relative covariance must have the analysis's own bins, and no density.")
    return placed
