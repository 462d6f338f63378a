"""Receipts: what a job was asked and what it wrote, kept beside its results.

They show a result to be stale or damaged even when Snakemake's own records are gone.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from gpunfold.formats.files.atomic import write_text
from gpunfold.formats.files.checksums import sampled_sha256, sha256

_LARGEST_HASHED = 4_000_000


def canonical(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def digest(value: Any) -> str:
    return hashlib.sha256(canonical(value).encode()).hexdigest()


def _file_signature(name: str) -> str | None:
    """The content of a small file. Large ones are not read for this: size and time stand in."""
    try:
        status = Path(name).stat()
    except FileNotFoundError:  # another rule has yet to make it
        return None
    if status.st_size > _LARGEST_HASHED:
        return f"{status.st_size}@{status.st_mtime_ns}"
    return _checksum(Path(name).absolute(), status.st_ino, status.st_ctime_ns, status.st_size)


@cache
def _checksum(path: Path, *state: int) -> str:
    return sha256(path)


def large_checksums(names: Iterable[str]) -> dict[str, str]:
    """Of those files that a fingerprint knows only by their size and time."""
    paths = {name: Path(name) for name in names if Path(name).is_file()}
    return {
        name: _sampled(path.absolute(), path.stat().st_ctime_ns)
        for name, path in paths.items()
        if path.stat().st_size > _LARGEST_HASHED
    }


@cache
def _sampled(path: Path, changed: int) -> str:
    return sampled_sha256(path)


def fingerprint(order: Mapping[str, Any], upstream: Sequence[str | None]) -> str:
    """Changes with anything that could change the result: settings, code, files, upstream."""
    return digest([order, [_file_signature(name) for name in order["files"]], upstream])


def receipt_path(folder: Path, stage: str) -> Path:
    return folder / "logs" / f"{stage}.json"


def _written(folder: Path, outputs: Iterable[Path]) -> Iterator[Path]:
    """An output in or as a folder stands for all of that folder."""
    for top in dict.fromkeys(folder / path.relative_to(folder).parts[0] for path in outputs):
        paths = sorted(top.iterdir()) if top.is_dir() else [top]
        yield from (path for path in paths if not path.name.startswith("."))


def write_receipt(path: Path, outputs: Iterable[Path], **entries: Any) -> None:
    folder = path.parents[1]
    files = {
        file.relative_to(folder).as_posix(): [file.stat().st_size, sha256(file)]
        for file in _written(folder, outputs)
    }
    write_text(path, json.dumps({**entries, "files": files}, indent=1))


def read_receipt(path: Path) -> dict[str, Any]:
    try:
        receipt = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return receipt if isinstance(receipt, dict) else {}


def written_files(path: Path) -> list[Path]:
    """Those that a receipt lists."""
    return [path.parents[1] / name for name in read_receipt(path).get("files", ())]


def is_current(path: Path, expected: str) -> bool:
    """Only files that were touched after their receipt have their checksum taken again."""
    receipt, folder = read_receipt(path), path.parents[1]
    if receipt.get("fingerprint") != expected or not receipt.get("files") or "failed" in receipt:
        return False
    try:
        written = path.stat().st_mtime_ns
        for name, (size, checksum) in receipt["files"].items():
            status = (folder / name).stat()
            if status.st_size != size:
                return False
            if status.st_mtime_ns >= written and sha256(folder / name) != checksum:
                return False
    except OSError:
        return False
    return True
