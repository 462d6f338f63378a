"""Tune the method, and keep the surface with the fit at the chosen point."""

from gpunfold.analysis.fitting import fit
from gpunfold.analysis.stored_result import pack_result
from gpunfold.pipeline.loading import load_for_fit
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    problem, measurement = load_for_fit(order.inputs, order.settings["backgrounds"])
    order.save(pack_result(fit(problem, measurement, order.settings)))


if __name__ == "__main__":
    run(main)
