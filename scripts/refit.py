"""Unfold the data again with each variation of a batch, or with some universes."""

from gpunfold.inference.systematics import Refit, Scatter
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    procedure, experiment = load_procedure(order)
    data, names = experiment.observation.values, order.settings["names"]
    found = procedure.outside(names, data, slice(*order.settings.get("universes", [None])))
    order.save(
        {
            key: {name: vars(own) for name, own in found.items() if isinstance(own, kind)}
            for key, kind in (("refits", Refit), ("scatters", Scatter))
        }
    )


if __name__ == "__main__":
    run(main)
