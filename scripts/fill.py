"""Fill one file of an event list into histograms."""

from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import FillSettings
from gpunfold.reading.file_sums import filled
from gpunfold.storage.provenance import describe_files


def main(job: JobContext[FillSettings]) -> None:
    sums = filled(job.settings["file"], job.settings["requests"])
    job.save({"sums": sums, "files": describe_files(job.files)})


if __name__ == "__main__":
    run(main)
