"""Collect one row for each combination of a sweep."""

from pathlib import Path

from gpunfold.analysis.overview import failed_row, overview_row
from gpunfold.errors import FitError
from gpunfold.formats.artefacts import save_json
from gpunfold.formats.csv_output import write_rows
from gpunfold.pipeline.loading import load_each, load_result
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    rows = []
    for combination, paths in zip(order.settings["rows"], order.inputs["rows"], strict=True):
        outcome = failed_row(combination["invalid"])
        if paths is not None:
            try:
                outcome = overview_row(load_result(paths["result"]), load_each(paths["toys"]))
                outcome["folder"] = (
                    Path(paths["result"]).parent.relative_to(order.folder).as_posix()
                )
            except FitError as error:
                outcome = failed_row(str(error))
        rows.append(combination["values"] | outcome)
    swept = list(order.settings["rows"][0]["values"])
    save_json(order.path("sweep.json"), {"swept": swept, "rows": rows})
    write_rows(order.path("sweep.csv"), rows)


if __name__ == "__main__":
    run(main)
