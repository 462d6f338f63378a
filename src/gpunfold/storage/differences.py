"""The differences between an archived run and its rerun, in units of the errors.

Throughout, `old` and `new` are the folders of the same analysis in these two runs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.basics.arrays import deviations, diagonal_of, floats, outer
from gpunfold.config.study import Study
from gpunfold.storage.artefacts import load_artefact, load_json
from gpunfold.storage.releases import COMPARISON, DERIVED, REFOLDED, RESULT, TOYS

# An error counts as at least this share of the value, plus a tiny amount. Without these floors, a
# value with no error would be divided by zero.
_RELATIVE_FLOOR = 1e-12
_ABSOLUTE_FLOOR = 1e-300
# The `part`, `what` and `size` of a `Difference`.
_Entry = tuple[str, str, float]


@dataclass(frozen=True)
class Difference:
    """The largest difference in one quantity between two runs."""

    # The name of the analysis, or of the derived quantity.
    analysis: str
    # The analysis, or the combination of its sweep, to which the quantity belongs.
    study: Study
    # RESULT, DERIVED, REFOLDED, TOYS or COMPARISON.
    part: str
    # The quantity, as messages name it.
    what: str
    # In units of the error. It is infinite if the two cannot be compared.
    size: float
    # The warnings of the rerun's result.
    warnings: tuple[str, ...] = ()


def compared_files(study: Study) -> list[str]:
    """Return the files that the rerun of an analysis has to make."""
    files = ["unfolded.npz", "validation.json"]
    if study.analysis.compare:
        files.append("comparison.json")
    if study.combinations:
        files.append("sweep.json")
    return files


def differences(study: Study, old: Path, new: Path) -> Iterator[Difference]:
    """Yield the differences in an analysis's result, its cross-checks and its sweep."""
    warnings = tuple(load_artefact(new / "unfolded.npz")["warnings"])
    entries = [*_in_result(old, new), _in_refolded(old, new), *_in_toys(old, new)]
    if study.analysis.compare:
        entries += _in_comparison(old, new)
    for part, what, size in entries:
        yield Difference(new.name, study, part, what, size, warnings)
    if not study.combinations:
        return
    old_rows, new_rows = (load_json(folder / "sweep.json")["rows"] for folder in (old, new))
    rows = zip(study.combinations, old_rows, new_rows, strict=False)
    for index, (combination, old_row, new_row) in enumerate(rows):
        size = _size_in_sweep_row(old, new, old_row, new_row)
        row_study = combination.study or study
        yield Difference(new.name, row_study, RESULT, f"sweep row {index}", size, warnings)


def derived_differences(study: Study, old: Path, new: Path) -> Iterator[Difference]:
    """Yield the differences in a derived quantity. `study` is one of the analyses it rests on."""
    shares_simulation = load_artefact(new / "derived.npz")["summary"]["same_simulation"]
    for part, what, size in _in_spectrum("derived.npz", old, new):
        own_part = DERIVED if shares_simulation and what == "covariance" else part
        yield Difference(new.name, study, own_part, what, size)


def _largest(old_values: Any, new_values: Any, error: Any) -> float:
    """Return the largest |new − old| / error, or infinity if their shapes or their NaNs differ."""
    before, after = floats(old_values), floats(new_values)
    if before.shape != after.shape or (np.isnan(before) != np.isnan(after)).any():
        return float("inf")
    floor = _RELATIVE_FLOOR * np.abs(before) + _ABSOLUTE_FLOOR
    return float(np.nanmax(np.abs(after - before) / np.fmax(floats(error), floor), initial=0))


def _in_spectrum(file: str, old: Path, new: Path) -> Iterator[_Entry]:
    """Compare the values and the covariance in an artefact."""
    before, after = load_artefact(old / file), load_artefact(new / file)
    errors = deviations(before["covariance"])
    yield RESULT, "values", _largest(before["values"], after["values"], errors)
    size = _largest(before["covariance"], after["covariance"], outer(errors, errors))
    yield RESULT, "covariance", size


def _in_result(old: Path, new: Path) -> Iterator[_Entry]:
    """Compare the unfolded spectrum, and also its table, since that is what people quote."""
    yield from _in_spectrum("unfolded.npz", old, new)
    errors = deviations(load_artefact(old / "unfolded.npz")["covariance"])
    before, after = (
        np.loadtxt(folder / "unfolded.csv", delimiter=",", skiprows=1, ndmin=2)
        for folder in (old, new)
    )
    yield RESULT, "unfolded.csv", _largest(before, after, errors[:, None])


def _in_refolded(old: Path, new: Path) -> _Entry:
    """Compare the refolded histogram, in units of the data's given errors or of Poisson errors."""
    before, after = (load_artefact(folder / "unfolded.npz")["refolded"] for folder in (old, new))
    covariance = load_artefact(new / "response.npz")["data_covariance"]
    variances = np.maximum(after, 1) if covariance is None else diagonal_of(covariance)
    return REFOLDED, "refolded", _largest(before, after, np.sqrt(variances))


def _in_toys(old: Path, new: Path) -> Iterator[_Entry]:
    """Compare the bias and the interval's width for each test truth, in units of that width."""
    before, after = (load_json(folder / "validation.json")["coverage"] for folder in (old, new))
    for truth, old_toys in before.items():
        new_toys = after.get(truth, {})
        for name in ("bias", "interval_width"):
            size = _largest(old_toys[name], new_toys.get(name, []), old_toys["interval_width"])
            yield TOYS, f"{name.replace('_', ' ')} on the {truth} toys", size


def _in_comparison(old: Path, new: Path) -> Iterator[_Entry]:
    """Compare the values and the upper end of the interval of each compared method."""
    old_methods, new_methods = (
        load_json(folder / "comparison.json")["estimates"] for folder in (old, new)
    )
    if len(old_methods) != len(new_methods):
        yield COMPARISON, "the number of compared methods", float("inf")
    # A label names the settings that differ from its release's defaults, so order counts instead.
    for (label, before), after in zip(old_methods.items(), new_methods.values(), strict=False):
        error = (floats(before["upper"]) - floats(before["lower"])) / 2
        yield RESULT, f"values of {label}", _largest(before["values"], after["values"], error)
        yield COMPARISON, f"interval of {label}", _largest(before["upper"], after["upper"], error)


def _size_in_sweep_row(
    old: Path, new: Path, old_row: dict[str, Any], new_row: dict[str, Any]
) -> float:
    """Return the largest difference in a combination's result. A row with one has a "folder"."""
    if "folder" not in old_row:  # the archive's release refused it: there is nothing to reproduce
        return 0.0
    if "folder" not in new_row:
        return 0.0 if old_row["status"] == new_row["status"] else float("inf")
    entries = _in_result(old / old_row["folder"], new / new_row["folder"])
    return max(size for _, _, size in entries)
