"""Tune the method's hyperparameters, and store their scan with the fit at the chosen point."""

from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.loading import level_of
from gpunfold.pipeline.planning.settings import FitSettings
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.storage.results import pack_result


def main(job: JobContext[FitSettings]) -> None:
    procedure, experiment = load_procedure(job)
    job.save(pack_result(procedure.fit(experiment.observation, level_of(job.settings))))


if __name__ == "__main__":
    run(main)
