"""Receipts: what a job was asked and what it wrote, kept beside its results.

A receipt is the file logs/STAGE.json in the job's folder. It holds the job's *fingerprint*, a
digest of all that the result depends on, and the size and checksum of each output. So it shows a
result to be stale or damaged even when Snakemake's own records are gone.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from gpunfold.formats.files.atomic import write_text
from gpunfold.formats.files.checksums import sampled_sha256, sha256

# In bytes. Every run takes the fingerprints of all jobs, so it does not read larger input files.
_LARGEST_HASHED = 4_000_000


def canonical(value: Any) -> str:
    """Return a value as compact JSON. The keys keep their order, so it affects a `digest`."""
    return json.dumps(value, separators=(",", ":"))


def digest(value: Any) -> str:
    return hashlib.sha256(canonical(value).encode()).hexdigest()


def _file_signature(name: str) -> str | None:
    """Return the checksum of a small file, the size and time of a large one, or None if absent."""
    try:
        status = Path(name).stat()
    except FileNotFoundError:  # another rule has yet to make it
        return None
    if status.st_size > _LARGEST_HASHED:
        return f"{status.st_size}@{status.st_mtime_ns}"
    return _checksum(Path(name).absolute(), status.st_ino, status.st_ctime_ns, status.st_size)


@cache
def _checksum(path: Path, *state: int) -> str:
    """Return a file's checksum. `state` only keys the cache, so a changed file is read again."""
    return sha256(path)


def large_checksums(names: Iterable[str]) -> dict[str, str]:
    """Return sampled checksums of the files that a fingerprint knows only by size and time."""
    paths = {name: Path(name) for name in names if Path(name).is_file()}
    return {
        name: _sampled_checksum(path.absolute(), path.stat().st_ctime_ns)
        for name, path in paths.items()
        if path.stat().st_size > _LARGEST_HASHED
    }


@cache
def _sampled_checksum(path: Path, changed: int) -> str:
    """Return a large file's checksum. `changed`, the time of its last change, keys the cache."""
    return sampled_sha256(path)


def fingerprint(order: Mapping[str, Any], upstream: Sequence[str | None]) -> str:
    """Return a digest of all that could change a job's result.

    That is its `order`, which has its settings and the digest of its code (see `Job.order`), the
    user's files that it reads, and the fingerprints of the `upstream` jobs.
    """
    return digest([order, [_file_signature(name) for name in order["files"]], upstream])


def receipt_path(folder: Path, stage: str) -> Path:
    return folder / "logs" / f"{stage}.json"


def _files_of_outputs(folder: Path, outputs: Iterable[Path]) -> Iterator[Path]:
    """Yield the files that a rule's outputs in the job's `folder` stand for, except hidden ones.

    An output that is a sub-folder, or lies in one, stands for all files of that sub-folder.
    """
    for top in dict.fromkeys(folder / path.relative_to(folder).parts[0] for path in outputs):
        paths = sorted(top.iterdir()) if top.is_dir() else [top]
        yield from (path for path in paths if not path.name.startswith("."))


def write_receipt(path: Path, outputs: Iterable[Path], **entries: Any) -> None:
    """Write a receipt with the `entries`, and with the size and checksum of each output file."""
    folder = path.parents[1]
    files = {
        file.relative_to(folder).as_posix(): [file.stat().st_size, sha256(file)]
        for file in _files_of_outputs(folder, outputs)
    }
    write_text(path, json.dumps({**entries, "files": files}, indent=1))


def read_receipt(path: Path) -> dict[str, Any]:
    """Return the content of a receipt, which is empty if the file is missing or damaged."""
    try:
        receipt = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return receipt if isinstance(receipt, dict) else {}


def written_files(path: Path) -> list[Path]:
    """Return the output files that the receipt at `path` lists."""
    return [path.parents[1] / name for name in read_receipt(path).get("files", ())]


def is_current(path: Path, expected: str) -> bool:
    """Return whether a receipt has the `expected` fingerprint, and all its files are intact.

    Only files that were touched after the receipt was written have their checksum taken again.
    """
    receipt, folder = read_receipt(path), path.parents[1]
    if receipt.get("fingerprint") != expected or not receipt.get("files") or "failed" in receipt:
        return False
    try:
        receipt_time = path.stat().st_mtime_ns
        for name, (size, checksum) in receipt["files"].items():
            status = (folder / name).stat()
            if status.st_size != size:
                return False
            if status.st_mtime_ns >= receipt_time and sha256(folder / name) != checksum:
                return False
    except OSError:
        return False
    return True
