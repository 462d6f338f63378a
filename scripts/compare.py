"""Put several methods side by side."""

from gpunfold.formats.csv_output import write_rows
from gpunfold.pipeline.rows import load_rows
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.artefacts import save_json


def main(order: Order) -> None:
    rows, estimates = [], {}
    for label, row in zip(order.settings["labels"], load_rows(order), strict=True):
        assert row is not None
        rows.append({"method": label} | row.scores)
        if row.result is not None:
            estimates[label] = {n: getattr(row.result, n) for n in ("values", "lower", "upper")}
    save_json(order.output("comparison.json"), {"rows": rows, "estimates": estimates})
    write_rows(order.output("comparison.csv"), rows)


if __name__ == "__main__":
    run(main)
