"""A HEPData submission."""

import contextlib
import gzip
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from hepdata_lib import Submission, Table, Uncertainty, Variable

from gpunfold.basics.arrays import Array
from gpunfold.formats.files.atomic import replacing
from gpunfold.histograms.binning import Binning
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.model.measurement import Measurement
from gpunfold.model.source_names import DATA
from gpunfold.presentation.exports.kit import comparison_kit
from gpunfold.presentation.naming import Naming

# The library's default of 5 digits would leave a regularised covariance indefinite.
_DIGITS = 17
# HEPData limits the size of a table, so larger matrices are attached. An upload may have 52 MB.
_MOST_CELLS, _MOST_ATTACHED_BYTES = 40_000, 40_000_000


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


def _table(name: str, description: str, variables: list[Any], naming: Naming) -> Any:
    """The last variable is the dependent one."""
    table = Table(name)
    table.description, table.location = description, "Unfolded with gpunfold"
    table.keywords = {key: list(map(_tidy, values)) for key, values in naming.keywords.items()}
    for key, given in naming.qualifiers.items():
        # A unit may follow a number.
        match = re.fullmatch(r"([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?) +([A-Za-z]\S*)", str(given))
        variables[-1].add_qualifier(key, *(match.groups() if match else [_tidy(given)]))
    for variable in variables:
        table.add_variable(variable)
    return table


def _tidy(value: float | str) -> float | str:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _edges(bins: Binning, axis: int, rows: Any = slice(None)) -> list[tuple[float, float]]:
    return list(zip(bins.low[rows, axis].tolist(), bins.high[rows, axis].tolist(), strict=True))


def _result_table(spectrum: Spectrum, naming: Naming, parts: Mapping[str, Binning]) -> Any:
    axes = [
        _variable(
            axis.name, axis.unit, _edges(spectrum.internal.bins, i), independent=True, binned=True
        )
        for i, axis in enumerate(naming.axes)
    ]
    if parts:
        rows = [(name, own.label(row)) for name, own in parts.items() for row in range(len(own))]
        columns = zip(("Result", "Bin"), zip(*rows, strict=True), strict=True)
        axes += [_variable(name, "", list(cells), independent=True) for name, cells in columns]
    values = _variable(naming.quantity, naming.unit, spectrum.values.tolist(), independent=False)
    sizes = spectrum.uncertainties
    for name in spectrum.sources:
        signed = name in spectrum.shifts
        uncertainty = Uncertainty(name, is_symmetric=True)
        negative = signed and spectrum.shifts[name] < 0
        uncertainty.values = np.where(negative, -sizes[name], sizes[name]).tolist()
        if sizes[name].any():
            values.add_uncertainty(uncertainty)
    return _table("Result", naming.description, [*axes, values], naming)


def _matrix_table(
    name: str, text: str, matrix: Array, sides: dict[str, Binning], naming: Naming
) -> Any:
    variables = []
    for (side, bins), index in zip(sides.items(), np.indices(matrix.shape), strict=True):
        binned = bins.n_axes == 1 and not bins.outside.any()
        values = _edges(bins, 0, index.ravel()) if binned else (index.ravel() + 1).tolist()
        label = side if binned else f"{side} (bin number)"
        variables.append(_variable(label, "", values, independent=True, binned=binned))
    cells = _variable(name, "", matrix.ravel().tolist(), independent=False)
    return _table(name, text, [*variables, cells], naming)


def write_hepdata(
    folder: Path,
    spectrum: Spectrum,
    measurement: Measurement | None,
    naming: Naming,
    parts: Mapping[str, Binning] | None = None,
) -> None:
    """A derived quantity has no measurement. A joint one has the bins of each of its `parts`."""
    bins, axis = spectrum.internal.bins, ", ".join(naming.axis_labels)
    matrices = {
        "Covariance": (
            "The total covariance of the result, in the square of its unit.",
            spectrum.covariance,
            {f"{axis}, first": bins, f"{axis}, second": bins},
        ),
        "Statistical covariance": (
            "The covariance from the data's statistics alone.",
            spectrum.covariances[DATA],
            {f"{axis}, first": bins, f"{axis}, second": bins},
        ),
    }
    if measurement is not None:
        named = {name: measurement.rows[name] for name in measurement.channel_names}
        spans = [f"{rows.start + 1} to {rows.stop} are {name}" for name, rows in named.items()]
        order = f" The reco bins {', '.join(spans)}." * bool(spans)
        matrices["Response"] = (
            "The probability that an event of a truth bin is found in a reco bin, efficiency "
            f"included.{order}",
            measurement.response_matrix[:, ~measurement.truth.outside],
            {"Reco": measurement.reco_bins, "Truth": bins},
        )
        matrices |= {
            entry.title: (entry.text, entry.values, entry.sides)
            for entry in comparison_kit(spectrum, measurement.reco_bins)
            if entry.key != "sampling_covariance"
        }
    submission = Submission()
    submission.add_table(_result_table(spectrum, naming, parts or {}))
    # hepdata_lib also drops a tar file into the working folder.
    with (
        replacing(folder.absolute()) as partial,
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
    ):
        room, omitted = _MOST_ATTACHED_BYTES, []
        for name, (text, matrix, sides) in matrices.items():
            if matrix.size <= _MOST_CELLS:
                submission.add_table(_matrix_table(name, text, matrix, sides, naming))
            elif (file := _attachment(name, matrix, room)) is not None:
                submission.add_additional_resource(f"{name}. {text}", str(file), copy_file=True)
                room -= file.stat().st_size
            else:
                omitted.append(name)
        note = f" Too large for this record: {', '.join(omitted)}."
        submission.comment = naming.description + note * bool(omitted)
        submission.create_files(str(partial), validate=False)


def _attachment(name: str, matrix: Array, room: int) -> Path | None:
    """As gzipped CSV, unless that takes more than `room` bytes."""
    path = Path(f"{name.lower().replace(' ', '_')}.csv.gz")
    with path.open("wb") as file, gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
        for row in matrix:
            packed.write(f"{','.join(map(repr, row.tolist()))}\n".encode())
            if file.tell() > room:
                return None
    return path
