"""How far two runs of an analysis differ, in units of their errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.basics.arrays import deviations, diagonal_of, floats, outer
from gpunfold.config.study import Study
from gpunfold.storage.artefacts import load_arrays, load_json
from gpunfold.storage.releases import COMPARISON, REFOLDED, RESULT, TOYS


@dataclass(frozen=True)
class Difference:
    """`study` is the analysis, or the combination of its sweep, to which `what` belongs."""

    analysis: str
    study: Study
    part: str
    what: str
    size: float
    # Of the rerun.
    warnings: tuple[str, ...] = ()


def compared_files(study: Study) -> list[str]:
    optional = {"comparison.json": study.analysis.compare, "sweep.json": study.combinations}
    return ["unfolded.npz", "validation.json", *(name for name, has in optional.items() if has)]


def differences(study: Study, old: Path, new: Path) -> Iterator[Difference]:
    """Between the folders of two runs."""
    warnings = tuple(load_arrays(new / "unfolded.npz")["warnings"])
    for part, what, size in (*_of_result(old, new), *_of_checks(study, old, new)):
        yield Difference(new.name, study, part, what, size, warnings)
    if not study.combinations:
        return
    rows = (load_json(folder / "sweep.json")["rows"] for folder in (old, new))
    for index, (combination, then, now) in enumerate(zip(study.combinations, *rows, strict=False)):
        # A combination that its release refused has no result to reproduce.
        size = 0.0 if then["status"] == now["status"] or "folder" not in then else float("inf")
        if "folder" in then and "folder" in now:
            found = _of_result(old / then["folder"], new / now["folder"])
            size = max(size for part, _, size in found if part == RESULT)
        own = combination.study or study
        yield Difference(new.name, own, RESULT, f"sweep row {index}", size, warnings)


def derived_differences(study: Study, old: Path, new: Path) -> Iterator[Difference]:
    """`study` is one of the analyses that it rests on."""
    for part, what, size in _of_spectrum("derived.npz", old, new):
        yield Difference(new.name, study, part, what, size)


def _largest(old: Any, new: Any, error: Any) -> float:
    old, new = floats(old), floats(new)
    if old.shape != new.shape or (np.isnan(old) != np.isnan(new)).any():
        return float("inf")
    floor = 1e-12 * np.abs(old) + 1e-300
    return float(np.nanmax(np.abs(new - old) / np.fmax(floats(error), floor), initial=0))


def _of_spectrum(file: str, *folders: Path) -> Iterator[tuple[str, str, float]]:
    old, new = (load_arrays(folder / file) for folder in folders)
    errors = deviations(old["covariance"])
    yield RESULT, "values", _largest(old["values"], new["values"], errors)
    yield (
        RESULT,
        "covariance",
        _largest(old["covariance"], new["covariance"], outer(errors, errors)),
    )


def _of_result(*folders: Path) -> Iterator[tuple[str, str, float]]:
    yield from _of_spectrum("unfolded.npz", *folders)
    errors = deviations(load_arrays(folders[0] / "unfolded.npz")["covariance"])
    # The table is what people quote, so it is compared too.
    then, now = (
        np.loadtxt(f / "unfolded.csv", delimiter=",", skiprows=1, ndmin=2) for f in folders
    )
    yield RESULT, "unfolded.csv", _largest(then, now, errors[:, None])


def _of_checks(study: Study, *folders: Path) -> Iterator[tuple[str, str, float]]:
    old, new = (load_arrays(folder / "unfolded.npz")["refolded"] for folder in folders)
    given = load_arrays(folders[1] / "response.npz")["data_covariance"]
    variances = np.maximum(new, 1) if given is None else diagonal_of(given)
    yield REFOLDED, "refolded", _largest(old, new, np.sqrt(variances))
    then, now = (load_json(folder / "validation.json")["coverage"] for folder in folders)
    for truth, toys in then.items():
        for name in ("bias", "interval_width"):
            size = _largest(toys[name], now.get(truth, {}).get(name, []), toys["interval_width"])
            yield TOYS, f"{name.replace('_', ' ')} on the {truth} toys", size
    if not study.analysis.compare:
        return
    # A label names the settings that differ from its release's defaults, so order counts instead.
    then, now = (load_json(folder / "comparison.json")["estimates"] for folder in folders)
    if len(then) != len(now):
        yield COMPARISON, "the number of compared methods", float("inf")
    for (label, before), after in zip(then.items(), now.values(), strict=False):
        error = (floats(before["upper"]) - floats(before["lower"])) / 2
        yield RESULT, f"values of {label}", _largest(before["values"], after["values"], error)
        yield COMPARISON, f"interval of {label}", _largest(before["upper"], after["upper"], error)
