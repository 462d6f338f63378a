"""Unfold one chunk of toys for every truth."""

from gpunfold.analysis.toy_study import run_chunk
from gpunfold.pipeline.loading import load, load_measurement
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    measurement, truths = load_measurement(order.inputs["response"]), load(order.inputs["truths"])
    tallies = run_chunk(measurement, truths["truths"], order.settings)
    order.save({"tallies": {name: vars(tally) for name, tally in tallies.items()}})


if __name__ == "__main__":
    run(main)
