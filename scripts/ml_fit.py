"""Fit without regularisation, or say why no such estimate exists."""

from dataclasses import replace

from gpunfold.errors import FitError
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.loading import level_of
from gpunfold.pipeline.planning.settings import FitSettings
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.storage.results import pack_result


def main(job: JobContext[FitSettings]) -> None:
    procedure, experiment = load_procedure(job)
    try:
        result = procedure.fit(experiment.observation, level_of(job.settings))
    except FitError as error:
        job.save({"exists": False, "reason": str(error)})
    else:
        result = replace(result, internal=replace(result.internal, link=None))
        job.save({"exists": True, "reason": "", **pack_result(result)})


if __name__ == "__main__":
    run(main)
