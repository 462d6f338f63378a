"""Generate unbinned toy events."""

from gpunfold.config.reading.toy import generate_events
from gpunfold.config.toy import Toy
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    order.save(generate_events(Toy.model_validate(order.settings["toy"])))


if __name__ == "__main__":
    run(main)
