"""Unfold one chunk of toys for every truth."""

import math

from gpunfold.pipeline.loading import level_of
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.artefacts import load_arrays
from gpunfold.storage.studies import pack_tallies, unpack_samples
from gpunfold.validation.toys import run_study


def main(order: Order) -> None:
    settings, procedure = order.settings, load_procedure(order)[0]
    samples = unpack_samples(load_arrays(order.input("truths")))
    affordable = len(procedure.measurement.reported) <= (settings["most_bins"] or math.inf)
    toys = range(*settings["toys"]) if affordable else range(0)
    tallies = run_study(procedure, samples, toys, settings["seed"], level_of(settings))
    order.save(pack_tallies(tallies))


if __name__ == "__main__":
    run(main)
