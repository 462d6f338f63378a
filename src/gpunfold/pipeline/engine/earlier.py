"""Earlier results outlive a failed run. Snakemake deletes a job's outputs before it starts it."""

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

    They are kept as second links, which take no space. No job writes into an existing file.
    """
    store = results / "logs" / ".earlier"
    shutil.rmtree(store, ignore_errors=True)
    kept: dict[Path, dict[Path, Path]] = {}
    for number, receipt in enumerate(receipts):
        files = [*written_files(receipt), receipt]
        kept[receipt] = {file: store / f"{number}.{place}" for place, file in enumerate(files)}
        for file, link in kept[receipt].items():
            with suppress(OSError):  # it is gone already, or the file system has no links
                store.mkdir(exist_ok=True)
                link.hardlink_to(file)
    try:
        yield
    finally:
        for receipt, links in kept.items():
            # A job that was stopped before its script began still has its earlier receipt.
            earlier = links[receipt]
            same = earlier.exists() and receipt.exists() and earlier.samefile(receipt)
            if same or "fingerprint" not in read_receipt(receipt):
                _restore(links, receipt)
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
