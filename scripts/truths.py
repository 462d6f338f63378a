"""Build the truths that toys are drawn from, and read the closure sample."""

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.loading import load_experiment
from gpunfold.pipeline.planning.settings import TruthsSettings
from gpunfold.storage.studies import pack_samples
from gpunfold.validation.samples import collect_samples


def main(job: JobContext[TruthsSettings]) -> None:
    settings = job.settings
    experiment = load_experiment(job)
    user_truths: dict[str, Array] = {}
    closure = None
    notes: list[Finding] = []
    if settings["samples"]:
        from gpunfold.config.sections.outputs import Validation
        from gpunfold.reading.samples import read_samples

        given = Validation(**settings["samples"])
        user_truths, closure = read_samples(experiment.measurement, given, notes)
    within_bins, clear_bump = settings["within_bins"], settings["clear_bump"]
    samples = collect_samples(
        experiment, user_truths, closure, within_bins, tuple(notes), clear_bump
    )
    job.save(pack_samples(samples))


if __name__ == "__main__":
    run(main)
