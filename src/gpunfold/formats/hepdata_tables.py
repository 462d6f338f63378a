"""Histograms and matrices in the data files of HEPData."""

import math
from typing import Any

import numpy as np

from gpunfold.arrays import Array, floats
from gpunfold.errors import InputError
from gpunfold.formats.columns import checked_boxes
from gpunfold.formats.sources import FileSource, HistogramSource
from gpunfold.formats.text import read_text
from gpunfold.formats.yaml_text import parse_yaml
from gpunfold.histograms.binning import Binning
from gpunfold.histograms.contents import Histogram, Matrix
from gpunfold.lookup_names import find_name

_MOST_VALUES = 20_000_000
Axis = list[dict[str, Any]]


def _number(value: Any, row: int, whole: float | None = None) -> float:
    """Errors may be percentages of `whole`, and an empty one is zero."""
    try:
        if whole is not None and isinstance(value, str) and value.strip()[-1:] in ("%", ""):
            return float(value.strip()[:-1] or 0) * whole / 100
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{value!r} in row {row + 1} is not a number.") from None


def _variance(entry: dict[str, Any], row: int) -> float:
    """All errors in quadrature. An asymmetric one counts with the mean of its sides."""
    value, squares = _number(entry["value"], row), 0.0
    for error in entry.get("errors") or []:
        sides = [error["symerror"]] if "symerror" in error else error["asymerror"].values()
        squares += (sum(abs(_number(side, row, value)) for side in sides) / len(sides)) ** 2
    return squares


def _read(source: FileSource, column: int | str | None) -> tuple[list[Axis], Array, Array | None]:
    text = read_text(source.path, source.encoding)[0]
    document = parse_yaml(text, min(_MOST_VALUES, 20 * len(text)))[0]
    try:
        variables = document["dependent_variables"]
        names = [str(variable["header"]["name"]) for variable in variables]
        if column is None and len(names) != 1:
            raise InputError(f"Choose one of its variables, as FILE:NAME: {', '.join(names)}.")
        index = find_name(names, column, "variable") if isinstance(column, str) else column or 0
        entries = variables[index]["values"]
        axes = [variable["values"] for variable in document["independent_variables"]]
        if not entries or any(len(axis) != len(entries) for axis in axes):
            raise InputError("Its variables do not all have the same number of rows.")
        if not all(isinstance(entry, dict) for axis in axes for entry in axis):
            raise TypeError("a bin is not a mapping")
        values = floats([_number(entry["value"], row) for row, entry in enumerate(entries)])
        variances = floats([_variance(entry, row) for row, entry in enumerate(entries)])
    except (KeyError, IndexError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise InputError(
            f"It is not a HEPData table with independent_variables and dependent_variables "
            f"({type(error).__name__}: {error})."
        ) from None
    return axes, values, variances if any(entry.get("errors") for entry in entries) else None


def _has_edges(axis: Axis) -> bool:
    return all("low" in entry and "high" in entry for entry in axis)


def _side(axis: Axis, side: str) -> Array:
    return floats([_number(entry.get(side), row) for row, entry in enumerate(axis)])


def read_histogram(source: HistogramSource, notes: list[str]) -> Histogram:
    axes, values, variances = _read(
        source, source.object if source.column is None else source.column
    )
    if not axes or not all(map(_has_edges, axes)):
        return Histogram(values, variances)
    low, high = (np.column_stack([_side(axis, s) for axis in axes]) for s in ("low", "high"))
    return Histogram(values, variances, checked_boxes(low, high))


def read_matrix(source: FileSource) -> Matrix:
    """Rows are the first independent variable, x."""
    axes, values, variances = _read(source, source.object)
    if len(axes) != 2:
        raise InputError(f"A matrix needs two independent variables, but there are {len(axes)}.")
    indices, bins = [], list[Binning | None]()
    for axis in axes:
        sides = ("low", "high") if _has_edges(axis) else ("value",)
        keys = np.column_stack([_side(axis, side) for side in sides])
        unique, index = np.unique(keys, axis=0, return_inverse=True)
        indices.append(index.ravel())
        bins.append(checked_boxes(unique[:, :1], unique[:, 1:]) if len(sides) == 2 else None)
    shape = tuple(int(index.max()) + 1 for index in indices)
    cells = np.ravel_multi_index(indices, shape)
    if len(np.unique(cells)) != len(cells) or len(cells) != math.prod(shape):
        raise InputError(f"It must list each of the {shape[0]} × {shape[1]} cells exactly once.")
    order = np.argsort(cells)
    spread = None if variances is None else variances[order].reshape(shape)
    return Matrix(values[order].reshape(shape), spread, bins[0], bins[1])
