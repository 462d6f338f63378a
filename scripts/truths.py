"""Build the truths that toys are drawn from, and read the closure sample."""

from gpunfold.basics.arrays import Array
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.loading import load_experiment
from gpunfold.pipeline.planning.settings import TruthsSettings
from gpunfold.storage.studies import pack_samples
from gpunfold.validation.samples import collect_samples


def main(job: JobContext[TruthsSettings]) -> None:
    experiment, settings = load_experiment(job), job.settings
    own, closure, notes = dict[str, Array](), None, list[str]()
    if settings["samples"]:
        from gpunfold.config.sections.outputs import Validation
        from gpunfold.reading.samples import read_samples

        given = Validation(**settings["samples"])
        own, closure = read_samples(experiment.measurement, given, notes)
    samples = collect_samples(
        experiment, own, closure, settings["within_bins"], tuple(notes), settings["clear_bump"]
    )
    job.save(pack_samples(samples))


if __name__ == "__main__":
    run(main)
