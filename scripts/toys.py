"""Unfold one chunk of toys for every truth."""

import math

from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.loading import level_of
from gpunfold.pipeline.planning.settings import ToysSettings
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.studies import pack_tallies, unpack_samples
from gpunfold.validation.toys import run_study


def main(job: JobContext[ToysSettings]) -> None:
    settings = job.settings
    procedure = load_procedure(job)[0]
    samples = unpack_samples(load_artefact(job.input("truths")))
    affordable = len(procedure.measurement.reported) <= (settings["most_bins"] or math.inf)
    toys = range(*settings["toys"]) if affordable else range(0)
    refits = not settings.get("refit_once")
    tallies = run_study(procedure, samples, toys, settings["seed"], level_of(settings), refits)
    job.save(pack_tallies(tallies))


if __name__ == "__main__":
    run(main)
