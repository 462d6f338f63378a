"""A job for each file of the event lists that have several."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from gpunfold.config.binning import Binnings
from gpunfold.config.inputs import Setup
from gpunfold.config.reading.file_sums import Request, requests
from gpunfold.pipeline.batches import slug
from gpunfold.pipeline.job import Job
from gpunfold.pipeline.receipts import canonical

# The sums of more universes than this, for each file, could outgrow the files themselves.
_MOST_REQUESTS = 128


def fill_jobs(
    setups: Sequence[Setup], binning: Binnings, bins: tuple[int, int] | None, known: Setup | None
) -> Iterator[tuple[str, Job]]:
    """With the name of their folder. What the `known` inputs fill is left to their jobs."""
    taken = {(file, canonical(own)) for file, own in requests([known] if known else [], binning)}
    by_file: dict[str, dict[str, Request]] = {}
    for file, request in requests(setups, binning):
        if (file, spelling := canonical(request)) not in taken:
            by_file.setdefault(file, {})[spelling] = request
    for file, wanted in by_file.items():
        if len(wanted) <= _MOST_REQUESTS:
            settings = {"file": file, "requests": [wanted[key] for key in sorted(wanted)]}
            job = Job("fill", settings, files=[file], bins=bins)
            yield f"{slug(Path(file).stem)}-{job.identity[:8]}", job
