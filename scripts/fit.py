"""Tune the method, and keep the surface with the fit at the chosen point."""

from gpunfold.pipeline.loading import level_of
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.results import pack_result


def main(order: Order) -> None:
    procedure, experiment = load_procedure(order)
    order.save(pack_result(procedure.fit(experiment.observation, level_of(order.settings))))


if __name__ == "__main__":
    run(main)
