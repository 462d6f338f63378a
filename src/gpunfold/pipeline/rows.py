"""The results and toys that a comparison or a sweep collects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpunfold.errors import FitError
from gpunfold.inference.result import Result
from gpunfold.pipeline.runner import Order
from gpunfold.presentation.score_rows import failed_row, score_row
from gpunfold.storage.artefacts import load_arrays
from gpunfold.storage.results import unpack_result
from gpunfold.storage.studies import unpack_tallies
from gpunfold.validation.tally import merge_chunks


@dataclass(frozen=True)
class Row:
    """One that failed has only its `scores`, which give the reason."""

    scores: dict[str, Any]
    result: Result | None = None
    node: str = ""


def load_rows(order: Order) -> Iterator[Row | None]:
    """None for a combination that was never run."""
    results, toys = order.inputs_by_node("results"), order.inputs_by_node("toys")
    for node, chunks in zip(order.needs["combine"], order.needs["toys"], strict=True):
        if node is None:
            yield None
            continue
        try:
            result = unpack_result(load_arrays(results[node]))
            tallies = merge_chunks(unpack_tallies(load_arrays(toys[chunk])) for chunk in chunks)
        except FitError as error:
            yield Row(failed_row(str(error)))
        else:
            yield Row(score_row(result, tallies), result, node)
