"""Running a chunk of toys, and merging chunks."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gpunfold.analysis.fitting import level_of
from gpunfold.analysis.measurement import Measurement
from gpunfold.arrays import Array
from gpunfold.methods.registry import method_from_settings
from gpunfold.progress import Progress
from gpunfold.unfolding.unfolder import Unfolder
from gpunfold.validation.toys import Tally, ToySource, run_toys

# Sums taken in another order differ in their last digits, which are therefore not written.
STABLE_DIGITS = 8


def run_chunk(
    measurement: Measurement, truths: Mapping[str, Array], settings: Mapping[str, Any]
) -> dict[str, Tally]:
    problem, covariance = measurement.problem, measurement.observation.covariance
    inside = ~problem._truth.outside
    if inside.sum() > (settings["most_bins"] or np.inf):
        return {}
    toys = range(*settings["toys"])
    unfolder = Unfolder(problem, method_from_settings(settings["method"]), covariance)
    task = f"Toys {toys.start} to {toys.stop} with {unfolder.method.name}"
    with Progress(task, "fits", len(toys) * len(truths)) as progress:
        return {
            name: run_toys(
                unfolder,
                ToySource(problem, covariance, truth, name, settings["seed"]),
                truth[inside],
                toys,
                level_of(settings),
                progress.advance,
            )
            for name, truth in truths.items()
        }


def merge_chunks(chunks: Iterable[Mapping[str, Any]]) -> dict[str, Tally]:
    merged: dict[str, Tally] = {}
    for chunk in chunks:
        for name, fields in chunk["tallies"].items():
            merged[name] = merged[name] + Tally(**fields) if name in merged else Tally(**fields)
    return merged


def overall_scores(tallies: Mapping[str, Tally], level: float) -> dict[str, float]:
    """Averages over the truths, and the worst bin of any."""
    scores = [tally.scores(level) for tally in tallies.values()]
    if not scores:
        return {}
    means = {name: float(np.mean([score[name] for score in scores])) for name in scores[0]}
    return means | {"worst_coverage": min(score["worst_coverage"] for score in scores)}
