"""Keeping the results of an earlier run when a new run fails.

Snakemake deletes a job's outputs before it starts the job, so a failure would leave none.
"""

import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpunfold.formats.files.atomic import write_text
from gpunfold.pipeline.engine.receipts import read_receipt, written_files


@contextmanager
def keeping_earlier(results: Path, receipts: Iterable[Path]) -> Iterator[None]:
    """Put back the earlier outputs of each job, given by its receipt, that does not finish.

    The outputs are kept as hard links, which take no space. That is safe because no job writes
    into an existing file.
    """
    store = results / "logs" / ".earlier"
    shutil.rmtree(store, ignore_errors=True)
    # For each receipt, the link that keeps each of the job's files, the receipt among them.
    kept: dict[Path, dict[Path, Path]] = {}
    for number, receipt in enumerate(receipts):
        files = [*written_files(receipt), receipt]
        kept[receipt] = {file: store / f"{number}.{index}" for index, file in enumerate(files)}
        for file, link in kept[receipt].items():
            with suppress(OSError):  # the file is gone already, or the file system has no links
                store.mkdir(exist_ok=True)
                link.hardlink_to(file)
    try:
        yield
    finally:
        for receipt, links in kept.items():
            # A job that was stopped before its script began still has its earlier receipt.
            earlier = links[receipt]
            never_began = earlier.exists() and receipt.exists() and earlier.samefile(receipt)
            # Only a job that finishes writes a receipt with a fingerprint.
            if never_began or "fingerprint" not in read_receipt(receipt):
                _restore(links, receipt)
        shutil.rmtree(store, ignore_errors=True)


def _restore(links: dict[Path, Path], receipt: Path) -> None:
    """Put back a job's earlier outputs, with the earlier receipt, which shows them to be stale.

    If the job reported an error, the receipt holds that error and the list of the earlier files.
    """
    error = read_receipt(receipt).get("error")
    for file, link in links.items():
        with suppress(OSError):
            if not link.exists():
                continue
            if file != receipt or error is None:
                file.parent.mkdir(exist_ok=True)
                link.replace(file)
            else:
                earlier = {"files": read_receipt(link).get("files", {}), "error": error}
                write_text(receipt, json.dumps(earlier))
