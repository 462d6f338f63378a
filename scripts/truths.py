"""Build the truths that toys are drawn from, and read the closure sample."""

from gpunfold.pipeline.loading import load_experiment
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.studies import pack_samples
from gpunfold.validation.samples import collect_samples


def main(order: Order) -> None:
    experiment = load_experiment(order)
    within_bins = order.settings["within_bins"]
    if not (samples := order.settings["samples"]):
        return order.save(pack_samples(collect_samples(experiment, {}, None, within_bins)))

    from gpunfold.config.outputs import Validation
    from gpunfold.config.reading.samples import read_samples

    notes: list[str] = []
    own, closure = read_samples(experiment.measurement, Validation(**samples), notes)
    return order.save(
        pack_samples(collect_samples(experiment, own, closure, within_bins, tuple(notes)))
    )


if __name__ == "__main__":
    run(main)
