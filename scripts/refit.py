"""Unfold the data again with each variation of a batch, or with some universes."""

from gpunfold.inference.fitting.combination import Refit, Scatter
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.procedure import load_procedure


def main(job: JobContext) -> None:
    procedure, experiment = load_procedure(job)
    data, names = experiment.observation.values, job.settings["names"]
    found = procedure.outside(names, data, slice(*job.settings.get("universes", [None])))
    job.save(
        {
            key: {name: vars(own) for name, own in found.items() if isinstance(own, kind)}
            for key, kind in (("refits", Refit), ("scatters", Scatter))
        }
    )


if __name__ == "__main__":
    run(main)
