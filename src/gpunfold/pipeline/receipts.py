"""Receipts: what a job was asked and what it wrote, kept beside its results.

They show a result to be stale or damaged even when Snakemake's own records are gone.
"""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gpunfold.formats.atomic import write_text
from gpunfold.formats.checksums import sha256


def written_files(folder: Path, outputs: Iterable[str]) -> Iterator[Path]:
    """An output in or as a folder stands for all of that folder."""
    for top in dict.fromkeys(folder / Path(name).parts[0] for name in outputs):
        paths = sorted(top.iterdir()) if top.is_dir() else [top]
        yield from (path for path in paths if not path.name.startswith("."))


def write_receipt(path: Path, folder: Path, outputs: Iterable[str], **entries: Any) -> None:
    files = {
        file.relative_to(folder).as_posix(): [file.stat().st_size, sha256(file)]
        for file in written_files(folder, outputs)
    }
    write_text(path, json.dumps({**entries, "files": files}, indent=1))


def read_receipt(path: Path) -> dict[str, Any]:
    try:
        receipt = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return receipt if isinstance(receipt, dict) else {}


def is_current(path: Path, folder: Path, fingerprint: str) -> bool:
    """Only files that were touched after their receipt have their checksum taken again."""
    receipt = read_receipt(path)
    if receipt.get("fingerprint") != fingerprint or not receipt.get("files"):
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
