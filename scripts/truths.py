"""Build the truths that toys are drawn from, and read the closure sample."""

from gpunfold.arrays import Array
from gpunfold.pipeline.loading import load_experiment
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.studies import pack_samples
from gpunfold.validation.samples import collect_samples


def main(order: Order) -> None:
    experiment, settings = load_experiment(order), order.settings
    own, closure, notes = dict[str, Array](), None, list[str]()
    if settings["samples"]:
        from gpunfold.config.outputs import Validation
        from gpunfold.config.reading.samples import read_samples

        given = Validation(**settings["samples"])
        own, closure = read_samples(experiment.measurement, given, notes)
    samples = collect_samples(
        experiment, own, closure, settings["within_bins"], tuple(notes), settings["clear_bump"]
    )
    order.save(pack_samples(samples))


if __name__ == "__main__":
    run(main)
