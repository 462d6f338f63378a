"""A HEPData submission."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from hepdata_lib import Submission, Table, Uncertainty, Variable

from gpunfold.arrays import Array
from gpunfold.formats.atomic import replacing
from gpunfold.formats.csv_output import write_matrix
from gpunfold.histograms.binning import Binning
from gpunfold.inference.spectrum import Spectrum
from gpunfold.model.measurement import Measurement
from gpunfold.presentation.exports.kit import comparison_kit
from gpunfold.presentation.naming import Naming

# The library's default of 5 digits would leave a regularised covariance indefinite.
_DIGITS = 17
# HEPData limits the size of a table, so larger matrices are attached as CSV files.
_MOST_CELLS = 40_000


def _variable(name: str, unit: str, values: Any, *, independent: bool, binned: bool = False) -> Any:
    variable = Variable(
        name,
        is_independent=independent,
        is_binned=binned,
        units=unit,
        zero_uncertainties_warning=False,
    )
    variable.values, variable.digits = values, _DIGITS
    return variable


def _table(name: str, description: str, variables: list[Any]) -> Any:
    table = Table(name)
    table.description, table.location = description, "Unfolded with gpunfold"
    for variable in variables:
        table.add_variable(variable)
    return table


def _edges(bins: Binning, axis: int, rows: Any = slice(None)) -> list[tuple[float, float]]:
    return list(zip(bins.low[rows, axis].tolist(), bins.high[rows, axis].tolist(), strict=True))


def _result_table(spectrum: Spectrum, naming: Naming) -> Any:
    axes = [
        _variable(
            axis.name, axis.unit, _edges(spectrum.internal.bins, i), independent=True, binned=True
        )
        for i, axis in enumerate(naming.axes)
    ]
    values = _variable(naming.quantity, naming.unit, spectrum.values.tolist(), independent=False)
    sizes = spectrum.uncertainties
    for name in spectrum.sources:
        signed = name in spectrum.shifts
        uncertainty = Uncertainty(name, is_symmetric=True)
        negative = signed and spectrum.shifts[name] < 0
        uncertainty.values = np.where(negative, -sizes[name], sizes[name]).tolist()
        if sizes[name].any():
            values.add_uncertainty(uncertainty)
    return _table("Result", naming.description, [*axes, values])


def _matrix_table(name: str, text: str, matrix: Array, sides: dict[str, Binning]) -> Any:
    variables = []
    for (side, bins), index in zip(sides.items(), np.indices(matrix.shape), strict=True):
        binned = bins.n_axes == 1 and not bins.outside.any()
        values = _edges(bins, 0, index.ravel()) if binned else (index.ravel() + 1).tolist()
        label = side if binned else f"{side} (bin number)"
        variables.append(_variable(label, "", values, independent=True, binned=binned))
    cells = _variable(name, "", matrix.ravel().tolist(), independent=False)
    return _table(name, text, [*variables, cells])


def write_hepdata(
    folder: Path, spectrum: Spectrum, measurement: Measurement | None, naming: Naming
) -> None:
    """A derived quantity has no measurement."""
    bins, axis = spectrum.internal.bins, ", ".join(naming.axis_labels)
    matrices = {
        "Covariance": (
            "The total covariance of the result, in the square of its unit.",
            spectrum.covariance,
            {f"{axis}, first": bins, f"{axis}, second": bins},
        ),
    }
    if measurement is not None:
        channel = measurement.channel
        spans = [f"{rows.start + 1} to {rows.stop} are {n}" for n, rows in channel.rows.items()]
        order = f" The reco bins {', '.join(spans)}." * bool(spans)
        matrices["Response"] = (
            "The probability that an event of a truth bin is found in a reco bin, efficiency "
            f"included.{order}",
            measurement.response.matrix[:, ~measurement.truth.outside],
            {"Reco": channel.bins, "Truth": bins},
        )
        matrices |= {
            entry.title: (entry.text, entry.values, entry.sides)
            for entry in comparison_kit(spectrum, channel.bins)
        }
    submission = Submission()
    submission.comment = naming.description
    submission.add_table(_result_table(spectrum, naming))
    # hepdata_lib also drops a tar file into the working folder.
    with (
        replacing(folder.absolute()) as partial,
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
    ):
        for name, (text, matrix, sides) in matrices.items():
            if matrix.size <= _MOST_CELLS:
                submission.add_table(_matrix_table(name, text, matrix, sides))
            else:
                write_matrix(file := Path(f"{name.lower().replace(' ', '_')}.csv"), matrix)
                submission.add_additional_resource(text, str(file), copy_file=True)
        submission.create_files(str(partial), validate=False)
