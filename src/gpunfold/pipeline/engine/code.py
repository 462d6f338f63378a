"""A digest of the code that each stage runs."""

import hashlib
import re
from functools import cache
from pathlib import Path

from gpunfold.pipeline.installation import PACKAGE, ROOT

_IMPORT = re.compile(rb"^\s*from gpunfold((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _scanned(path: Path) -> tuple[bytes, frozenset[Path]]:
    """A file's digest, and the library's files that it uses. A template goes with its module."""
    source = path.read_bytes()
    used = {path.with_suffix(".html")} - {path}
    for module, names in _IMPORT.findall(source):
        place = PACKAGE.joinpath(*module.decode().split("."))
        if place.is_dir():
            used |= {place / f"{name}.py" for name in re.findall(r"\w+", names.decode())}
        else:
            used.add(place.with_suffix(".py"))
    return hashlib.sha256(source).digest(), frozenset(p for p in used if p.is_file())


def files_used_by(path: Path) -> set[Path]:
    found, waiting = set(), [path]
    while waiting:
        if (current := waiting.pop()) not in found:
            found.add(current)
            waiting += _scanned(current)[1]
    return found


@cache
def stage_digest(stage: str) -> str:
    """It depends on content alone, so reinstalling the same code reruns nothing."""
    digests = sorted(_scanned(path)[0] for path in files_used_by(ROOT / "scripts" / f"{stage}.py"))
    return hashlib.sha256(b"".join(digests)).hexdigest()
