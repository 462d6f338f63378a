"""Unfold the data again with each variation of a batch, or with some universes.

One such job instead judges the fit, with all sources allowed for.
"""

from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import RefitSettings
from gpunfold.pipeline.procedure import load_procedure, pack_outside
from gpunfold.storage.results import pack_agreement


def main(job: JobContext[RefitSettings]) -> None:
    procedure, experiment = load_procedure(job)
    if job.settings.get("agreement"):
        agreement = procedure.agreement(experiment.observation.values)
        job.save(pack_outside({}) | {"agreement": pack_agreement(agreement)})
        return
    universes = slice(*job.settings["universes"]) if "universes" in job.settings else slice(None)
    outside = procedure.outside(job.settings["names"], experiment.observation.values, universes)
    job.save(pack_outside(outside))


if __name__ == "__main__":
    run(main)
