"""Collect one row for each combination of a sweep."""

from gpunfold.formats.csv_output import write_rows
from gpunfold.pipeline.rows import load_rows
from gpunfold.pipeline.runner import Order, run
from gpunfold.presentation.score_rows import failed_row
from gpunfold.storage.artefacts import save_json


def main(order: Order) -> None:
    rows = []
    for combination, row in zip(order.settings["rows"], load_rows(order), strict=True):
        scores = failed_row(combination["invalid"]) if row is None else row.scores
        if row is not None and row.result is not None:
            scores["folder"] = (order.results / row.node).relative_to(order.folder).as_posix()
        rows.append(combination["values"] | scores)
    swept = list(order.settings["rows"][0]["values"])
    save_json(order.output("sweep.json"), {"swept": swept, "rows": rows})
    write_rows(order.output("sweep.csv"), rows)


if __name__ == "__main__":
    run(main)
