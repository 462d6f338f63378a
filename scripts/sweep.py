"""Collect one row for each combination of a sweep."""

from gpunfold.formats.tables.csv_output import write_rows
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import SweepSettings
from gpunfold.pipeline.rows import load_rows
from gpunfold.presentation.score_rows import failed_row
from gpunfold.storage.artefacts import save_json


def main(job: JobContext[SweepSettings]) -> None:
    rows = []
    for combination, row in zip(job.settings["rows"], load_rows(job), strict=True):
        scores = failed_row(combination["invalid"]) if row is None else row.scores
        if row is not None and row.result is not None:
            scores["folder"] = (job.results / row.node).relative_to(job.folder).as_posix()
        rows.append(combination["values"] | scores)
    swept = list(job.settings["rows"][0]["values"])
    save_json(job.output("sweep.json"), {"swept": swept, "rows": rows})
    write_rows(job.output("sweep.csv"), rows)


if __name__ == "__main__":
    run(main)
