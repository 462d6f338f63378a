"""The `RooUnfoldResponse` of RooUnfold 2 and 3, however it was constructed."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpunfold.errors import InputError
from gpunfold.formats.root.objects import class_name, open_object
from gpunfold.formats.root.root_files import plain_histogram
from gpunfold.formats.sources import TEXT_OPTIONS, FileSource, refuse_unused
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.histograms.lookup import BinLookup
from gpunfold.model.assembly.simulation import Simulation

_KINDS = ("RooUnfoldResponse", "RooUnfoldResponseT<TH1,TH2>")
# Contents that differ by less than this share are equal but for rounding in single precision.
_ROUNDING = 1e-5


def read_roounfold(source: FileSource) -> tuple[Simulation, bool]:
    """Return the simulation in a RooUnfoldResponse, and whether RooUnfold would use its flow bins.

    The object holds the migration matrix `_res`, with reco along x, and the measured, truth and
    fake histograms `_mes`, `_tru` and `_fak`. If those have several axes, `_res` numbers their bins
    with the first axis fastest.
    """
    refuse_unused(source, TEXT_OPTIONS, "a ROOT file")
    with open_object(source.path, source.object, _KINDS) as stored:
        if class_name(stored) not in _KINDS:
            raise InputError(f"It is a {class_name(stored)}, not a RooUnfoldResponse.")
        members = stored.all_members
        if members.get("_density"):
            raise InputError(
                "It was built from densities. Give its histograms with `density: true`."
            )
        if members.get("_res") is None:
            raise InputError("It is empty: it was never set up.")
        matrix = plain_histogram(members["_res"]).reduced().matrix().without_zero_variances()
        reco, truth, fakes = (_histogram(members.get(name)) for name in ("_mes", "_tru", "_fak"))
    assert matrix.rows is not None and matrix.columns is not None
    reco, truth = _on_real_bins(reco, matrix.rows), _on_real_bins(truth, matrix.columns)
    assert reco.bins is not None and truth.bins is not None
    without_fakes = not reco.values.any() or (fakes is not None and not fakes.values.any())
    if without_fakes:
        reco = _at_least_projection(reco, matrix)
    assert reco.bins is not None
    matrix = _unflattened(matrix, reco.bins)
    matrix = _unflattened(matrix.transposed(), truth.bins).transposed()
    uses_flow = bool(members.get("_overflow")) and reco.bins.n_axes == truth.bins.n_axes == 1
    return Simulation(matrix, truth if truth.values.any() else None, reco), uses_flow


def _histogram(stored: Any) -> Histogram | None:
    if stored is None:
        return None
    return plain_histogram(stored).reduced().histogram().without_zero_variances()


def _on_real_bins(histogram: Histogram | None, axis: Binning) -> Histogram:
    """Return the histogram, on the matrix's `axis` if it is missing or has made-up bins.

    For a histogram that it was not given, RooUnfold makes up an axis from 0 to 1.
    """
    if histogram is None:
        return Histogram(np.zeros(len(axis)), None, axis)
    assert histogram.bins is not None
    made_up = Binning.grid([np.linspace(0, 1, len(axis.inside) + 1)])
    return replace(histogram, bins=axis) if histogram.bins.inside.matches(made_up) else histogram


def _at_least_projection(reco: Histogram, matrix: Matrix) -> Histogram:
    """Return the matrix's row sums if `reco` falls short of them and nowhere exceeds them.

    Otherwise return `reco`. The projection that RooUnfold 3 puts in place of a measured histogram
    lacks the last truth bin.
    """
    assert reco.bins is not None
    projection = _unflattened(matrix, reco.bins).row_sums()
    assert projection.bins is not None
    lookup = BinLookup(reco.bins)
    measured, projection = reco.merged(lookup), projection.merged(lookup)
    shortfall = (projection.values - measured.values)[~lookup.bins.outside]
    margin = _ROUNDING * np.abs(projection.values[~lookup.bins.outside])
    if not ((shortfall > margin).any() and (shortfall >= -margin).all()):
        return reco
    return projection.select(lookup.locate(reco.bins.low))


def _unflattened(matrix: Matrix, bins: Binning) -> Matrix:
    """Return the matrix with `bins` as its rows, in place of RooUnfold's flattened index.

    With several axes, the index's flow bins have no place and are dropped. Their events stay in
    `_tru` or `_mes`, as misses or fakes.
    """
    assert matrix.rows is not None
    if len(matrix.rows.inside) != len(bins.inside):
        raise InputError(
            "Its response does not have the bins of its truth and measured histograms."
        )
    if bins.n_axes == 1:
        return replace(matrix, rows=bins)
    return replace(matrix.select_rows(~matrix.rows.outside), rows=bins.inside.first_axis_fastest())
