"""The results and toys that a comparison or a sweep collects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpunfold.errors import FitError
from gpunfold.inference.results.result import Result
from gpunfold.pipeline.engine.runner import JobContext
from gpunfold.presentation.score_rows import failed_row, score_row
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.results import unpack_result
from gpunfold.storage.studies import unpack_tallies
from gpunfold.validation.tally import merge_chunks


@dataclass(frozen=True)
class Row:
    """The row of a compared method, or of a combination of a sweep.

    `node` is the folder of its result. A row whose fit failed has only `scores`, with the reason.
    """

    scores: dict[str, Any]
    result: Result | None = None
    node: str = ""


def load_rows(job: JobContext[object]) -> Iterator[Row | None]:
    """Yield the rows of a `compare` or `sweep` job, and None for a combination that never ran."""
    results, toys = job.inputs_by_node("results"), job.inputs_by_node("toys")
    for node, chunks in zip(job.needs["combine"], job.needs["toys"], strict=True):
        if node is None:
            yield None
            continue
        try:
            result = unpack_result(load_artefact(results[node]))
            tallies = merge_chunks(unpack_tallies(load_artefact(toys[chunk])) for chunk in chunks)
        except FitError as error:
            yield Row(failed_row(str(error)))
        else:
            yield Row(score_row(result, tallies), result, node)
