"""Build the truths that toys are drawn from, and read the closure sample."""

from pathlib import Path

from gpunfold.analysis.samples import collect_samples
from gpunfold.analysis.stored_measurement import unpack_measurement
from gpunfold.config.outputs import Validation
from gpunfold.formats.artefacts import load_arrays
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    measurement = unpack_measurement(load_arrays(Path(order.inputs["response"])))
    order.save(collect_samples(measurement, Validation(**order.settings)))


if __name__ == "__main__":
    run(main)
