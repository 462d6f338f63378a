"""Put several methods side by side."""

from gpunfold.analysis.overview import failed_row, overview_row
from gpunfold.errors import FitError
from gpunfold.formats.artefacts import save_json
from gpunfold.formats.csv_output import write_rows
from gpunfold.pipeline.loading import load_each, load_result
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    rows, estimates = [], {}
    for label, paths in order.inputs.items():
        try:
            result = load_result(paths["result"])
            rows.append({"method": label} | overview_row(result, load_each(paths["toys"])))
            estimates[label] = {
                "values": result.values,
                "lower": result.lower,
                "upper": result.upper,
            }
        except FitError as error:
            rows.append({"method": label} | failed_row(str(error)))
    save_json(order.path("comparison.json"), {"rows": rows, "estimates": estimates})
    write_rows(order.path("comparison.csv"), rows)


if __name__ == "__main__":
    run(main)
