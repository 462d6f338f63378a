"""A HEPData submission."""

import contextlib
import gzip
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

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
# HEPData limits the size of a table, so larger matrices are attached as files.
_MOST_CELLS = 40_000
# A table may have 10 MB. With more errors than fit, the result's breakdown is attached too.
_MOST_ERROR_BYTES = 7_000_000
_BYTES_PER_ERROR = 60
# An upload may have 52 MB, tables included.
_MOST_ATTACHED_BYTES = 40_000_000


class _Matrix(NamedTuple):
    """A matrix or vector of the record. `sides` holds the label and the bins of each index."""

    description: str
    values: Array
    sides: dict[str, Binning]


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
    """Return a table with the keywords and qualifiers. The last variable is the dependent one."""
    table = Table(name)
    table.description, table.location = description, "Unfolded with gpunfold"
    table.keywords = {key: list(map(_tidy, values)) for key, values in naming.keywords.items()}
    for key, given in naming.qualifiers.items():
        # A unit may follow a number.
        match = re.fullmatch(r"([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?) +([A-Za-z]\S*)", str(given))
        if match:
            number, unit = match.groups()
            variables[-1].add_qualifier(key, number, unit)
        else:
            variables[-1].add_qualifier(key, _tidy(given))
    for variable in variables:
        table.add_variable(variable)
    return table


def _tidy(value: float | str) -> float | str:
    """Return a whole number as an int, so that 13000 is not written as 13000.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _edges(bins: Binning, axis: int, rows: Any = slice(None)) -> list[tuple[float, float]]:
    return list(zip(bins.low[rows, axis].tolist(), bins.high[rows, axis].tolist(), strict=True))


def _result_table(spectrum: Spectrum, naming: Naming, parts: Mapping[str, Binning]) -> Any:
    """Return the table of the values, with an uncertainty for each source that has any effect."""
    axes = [
        _variable(
            axis.name, axis.unit, _edges(spectrum.internal.bins, i), independent=True, binned=True
        )
        for i, axis in enumerate(naming.axes)
    ]
    if parts:
        axes += _part_variables(parts)
    values = _variable(naming.quantity, naming.unit, spectrum.values.tolist(), independent=False)
    errors = _signed_errors(spectrum)
    if _are_too_many(errors):
        others = np.linalg.norm([sizes for name, sizes in errors.items() if name != DATA], axis=0)
        errors = {DATA: spectrum.uncertainties[DATA], "all other sources": others}
    for name, sizes in errors.items():
        uncertainty = Uncertainty(name, is_symmetric=True)
        uncertainty.values = sizes.tolist()
        values.add_uncertainty(uncertainty)
    return _table("Result", naming.description, [*axes, values], naming)


def _signed_errors(spectrum: Spectrum) -> dict[str, Array]:
    """Return the error of each source that has any. Its sign says how it correlates the bins."""
    sizes = spectrum.uncertainties
    return {
        name: np.where(spectrum.shifts.get(name, 0) < 0, -sizes[name], sizes[name])
        for name in spectrum.sources
        if sizes[name].any()
    }


def _are_too_many(errors: Mapping[str, Array]) -> bool:
    size = sum(len(sizes) * (_BYTES_PER_ERROR + len(name)) for name, sizes in errors.items())
    return size > _MOST_ERROR_BYTES


def _part_variables(parts: Mapping[str, Binning]) -> list[Any]:
    """Return the two columns that name the result and the bin of each row of a joint table."""
    results, labels = [], []
    for name, bins in parts.items():
        results += [name] * len(bins)
        labels += [bins.label(row) for row in range(len(bins))]
    return [
        _variable("Result", "", results, independent=True),
        _variable("Bin", "", labels, independent=True),
    ]


def _matrix_table(name: str, matrix: _Matrix, naming: Naming) -> Any:
    """Return a table with a row for each cell. Bins are given by their edges, or else by number."""
    variables = []
    indices = np.indices(matrix.values.shape)
    for (side, bins), index in zip(matrix.sides.items(), indices, strict=True):
        binned = bins.n_axes == 1 and not bins.outside.any()
        values = _edges(bins, 0, index.ravel()) if binned else (index.ravel() + 1).tolist()
        label = side if binned else f"{side} (bin number)"
        variables.append(_variable(label, "", values, independent=True, binned=binned))
    cells = _variable(name, "", matrix.values.ravel().tolist(), independent=False)
    return _table(name, matrix.description, [*variables, cells], naming)


def _covariances(spectrum: Spectrum, naming: Naming) -> dict[str, _Matrix]:
    bins, axis = spectrum.internal.bins, ", ".join(naming.axis_labels)
    sides = {f"{axis}, first": bins, f"{axis}, second": bins}
    return {
        "Covariance": _Matrix(
            "The total covariance of the result, in the square of its unit.",
            spectrum.covariance,
            sides,
        ),
        "Statistical covariance": _Matrix(
            "The covariance from the data's statistics alone.", spectrum.covariances[DATA], sides
        ),
    }


def _response_and_kit(spectrum: Spectrum, measurement: Measurement) -> dict[str, _Matrix]:
    spans = []
    for name in measurement.channel_names:
        rows = measurement.rows[name]
        spans.append(f"{rows.start + 1} to {rows.stop} are {name}")
    order = f" The reco bins {', '.join(spans)}." if spans else ""
    matrices = {
        "Response": _Matrix(
            "The probability that an event of a truth bin is found in a reco bin, efficiency "
            f"included.{order}",
            measurement.response_matrix[:, ~measurement.truth.outside],
            {"Reco": measurement.reco_bins, "Truth": spectrum.internal.bins},
        )
    }
    for entry in comparison_kit(spectrum, measurement.reco_bins):
        if entry.key != "sampling_covariance":  # the record has it as the statistical covariance
            matrices[entry.title] = _Matrix(entry.text, entry.values, entry.sides)
    return matrices


def _add_matrices(submission: Any, matrices: Mapping[str, _Matrix], naming: Naming) -> list[str]:
    """Add each matrix as a table or an attachment, and return the names of those too large."""
    room = _MOST_ATTACHED_BYTES
    omitted = []
    for name, matrix in matrices.items():
        if matrix.values.size <= _MOST_CELLS:
            submission.add_table(_matrix_table(name, matrix, naming))
        elif (file := _attachment(name, matrix.values, room)) is not None:
            description = f"{name}. {matrix.description}"
            submission.add_additional_resource(description, str(file), copy_file=True)
            room -= file.stat().st_size
        else:
            omitted.append(name)
    return omitted


def write_hepdata(
    folder: Path,
    spectrum: Spectrum,
    measurement: Measurement | None,
    naming: Naming,
    parts: Mapping[str, Binning] | None = None,
) -> None:
    """Replace the folder by a record of the spectrum, its covariances, the response and the kit.

    A derived quantity has no `measurement`, and so no response and no comparison kit. A joint one
    gives the bins of each of its results as `parts`.
    """
    matrices = _covariances(spectrum, naming)
    if _are_too_many(errors := _signed_errors(spectrum)):
        text = f"A row for each bin, and a column for each of the sources {', '.join(errors)}."
        sides = {"Bin": spectrum.internal.bins, "Source": Binning.numbered(len(errors))}
        matrices = {
            "Uncertainties": _Matrix(text, np.column_stack([*errors.values()]), sides)
        } | matrices
    if measurement is not None:
        matrices |= _response_and_kit(spectrum, measurement)
    submission = Submission()
    submission.add_table(_result_table(spectrum, naming, parts or {}))
    # hepdata_lib also drops a tar file into the working folder.
    with (
        replacing(folder.absolute()) as partial,
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
    ):
        omitted = _add_matrices(submission, matrices, naming)
        submission.comment = naming.description
        if omitted:
            submission.comment += f" Too large for this record: {', '.join(omitted)}."
        submission.create_files(str(partial), validate=False)


def _attachment(name: str, matrix: Array, room: int) -> Path | None:
    """Write a matrix as gzipped CSV and return its path, or None if it exceeds `room` bytes."""
    path = Path(f"{name.lower().replace(' ', '_')}.csv.gz")
    with path.open("wb") as file, gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
        for row in matrix:
            packed.write(f"{','.join(map(repr, row.tolist()))}\n".encode())
            if file.tell() > room:
                return None
    return path
