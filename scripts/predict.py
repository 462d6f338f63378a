"""Evaluate the Gaussian process on another binning."""

from gpunfold.analysis.stored_result import pack_spectrum
from gpunfold.formats.csv_output import write_columns
from gpunfold.methods.registry import method_from_settings
from gpunfold.pipeline.loading import load_for_fit, load_result
from gpunfold.pipeline.runner import Order, run
from gpunfold.unfolding.api import predict_from


def main(order: Order) -> None:
    settings = order.settings
    problem, measurement = load_for_fit(order.inputs, settings["backgrounds"])
    method, result = method_from_settings(settings["method"]), load_result(order.inputs["unfold"])
    spectrum = predict_from(problem, measurement.observation, method, result, settings["edges"])
    order.save(pack_spectrum(spectrum))
    write_columns(order.path("predicted.csv"), spectrum._columns())


if __name__ == "__main__":
    run(main)
