"""Generate unbinned toy events."""

from gpunfold.config.sections.toy import Toy
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import GenerateSettings
from gpunfold.reading.toy import generate_events


def main(job: JobContext[GenerateSettings]) -> None:
    job.save(generate_events(Toy.model_validate(job.settings["toy"])))


if __name__ == "__main__":
    run(main)
