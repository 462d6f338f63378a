"""Unfold the data again with each variation of a batch, or with some universes."""

from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import RefitSettings
from gpunfold.pipeline.procedure import load_procedure, pack_outside


def main(job: JobContext[RefitSettings]) -> None:
    procedure, experiment = load_procedure(job)
    data, names = experiment.observation.values, job.settings["names"]
    universes = slice(*job.settings["universes"]) if "universes" in job.settings else slice(None)
    job.save(pack_outside(procedure.outside(names, data, universes)))


if __name__ == "__main__":
    run(main)
