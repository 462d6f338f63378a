"""Put several methods side by side."""

from gpunfold.formats.tables.csv_output import write_rows
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import CompareSettings
from gpunfold.pipeline.rows import load_rows
from gpunfold.storage.artefacts import save_json


def main(job: JobContext[CompareSettings]) -> None:
    rows, estimates = [], {}
    for label, row in zip(job.settings["labels"], load_rows(job), strict=True):
        assert row is not None
        rows.append({"method": label} | row.scores)
        if row.result is not None:
            result = row.result
            estimates[label] = {
                "values": result.values,
                "lower": result.lower,
                "upper": result.upper,
            }
    save_json(job.output("comparison.json"), {"rows": rows, "estimates": estimates})
    write_rows(job.output("comparison.csv"), rows)


if __name__ == "__main__":
    run(main)
