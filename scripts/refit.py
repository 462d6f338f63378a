"""Unfold the data again with each variation of a batch."""

from gpunfold.pipeline.procedure import load_procedure
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    procedure, experiment = load_procedure(order)
    data, names = experiment.observation.values, order.settings["names"]
    order.save(
        {"refits": {name: vars(own) for name, own in procedure.outside(names, data).items()}}
    )


if __name__ == "__main__":
    run(main)
