"""Earlier results outlive a failed run. Snakemake deletes a job's outputs before it starts it."""

import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpunfold.formats.atomic import write_text
from gpunfold.pipeline.job import Job
from gpunfold.pipeline.receipts import read_receipt, written_files


@contextmanager
def keeping_earlier(results: Path, pending: Iterable[Job]) -> Iterator[None]:
    """A second link to each file takes no space, and no job writes into an existing file."""
    store = results / "logs" / ".earlier"
    shutil.rmtree(store, ignore_errors=True)
    kept: dict[Job, dict[Path, Path]] = {}
    for number, job in enumerate(pending):
        files = [*written_files(job.receipt), job.receipt]
        kept[job] = {file: store / f"{number}.{place}" for place, file in enumerate(files)}
        for file, link in kept[job].items():
            with suppress(OSError):  # it is gone already, or the file system has no links
                store.mkdir(exist_ok=True)
                link.hardlink_to(file)
    try:
        yield
    finally:
        for job, links in kept.items():
            # A job that was stopped before its script began still has its earlier receipt.
            earlier = links[job.receipt]
            same = earlier.exists() and job.receipt.exists() and earlier.samefile(job.receipt)
            if same or "fingerprint" not in read_receipt(job.receipt):
                _restore(links, job.receipt)
        shutil.rmtree(store, ignore_errors=True)


def _restore(links: dict[Path, Path], receipt: Path) -> None:
    """With their own receipt, which shows them to be out of date. A job's error is kept in it."""
    error = read_receipt(receipt).get("error")
    for file, link in links.items():
        with suppress(OSError):
            if link.exists() and (file != receipt or error is None):
                file.parent.mkdir(exist_ok=True)
                link.replace(file)
            elif link.exists():
                earlier = {"files": read_receipt(link).get("files", {}), "error": error}
                write_text(receipt, json.dumps(earlier))
