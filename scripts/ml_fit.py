"""Fit without regularisation, or say why no such estimate exists."""

from gpunfold.analysis.fitting import fit
from gpunfold.analysis.stored_result import pack_result
from gpunfold.errors import FitError
from gpunfold.pipeline.loading import load_measurement
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    measurement = load_measurement(order.inputs["response"])
    try:
        result = fit(measurement.problem, measurement, order.settings)
    except FitError as error:
        order.save({"exists": False, "reason": str(error)})
    else:
        order.save({"exists": True, "reason": "", **pack_result(result)})


if __name__ == "__main__":
    run(main)
