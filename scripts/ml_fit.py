"""Fit without regularisation, or say why no such estimate exists."""

from dataclasses import replace

from gpunfold.errors import FitError
from gpunfold.pipeline.loading import level_of
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.results import pack_result


def main(order: Order) -> None:
    procedure, experiment = load_procedure(order)
    try:
        result = procedure.fit(experiment.observation, level_of(order.settings))
    except FitError as error:
        order.save({"exists": False, "reason": str(error)})
    else:
        result = replace(result, internal=replace(result.internal, link=None))
        order.save({"exists": True, "reason": "", **pack_result(result)})


if __name__ == "__main__":
    run(main)
