"""Evaluate the Gaussian process on another binning."""

from gpunfold.formats.csv_output import write_columns
from gpunfold.inference.prediction import predicted
from gpunfold.inference.spectrum import table_columns
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.results import load, pack_spectrum


def main(order: Order) -> None:
    procedure, experiment = load_procedure(order)
    result, edges = load(order.input("result")), order.settings["edges"]
    spectrum = predicted(
        experiment.measurement, experiment.observation, procedure.method, result, edges
    )
    order.save(pack_spectrum(spectrum))
    write_columns(order.output("predicted.csv"), table_columns(spectrum))


if __name__ == "__main__":
    run(main)
