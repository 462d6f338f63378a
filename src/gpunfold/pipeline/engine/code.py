"""A digest of the code that each stage runs, so that an edit reruns only the stages it affects."""

import hashlib
import re
from functools import cache
from pathlib import Path

from gpunfold.pipeline.installation import PACKAGE, ROOT

_IMPORT = re.compile(rb"^\s*from gpunfold((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _digest_and_imports(path: Path) -> tuple[bytes, frozenset[Path]]:
    """Return a file's digest, and the library's files that it imports directly.

    An HTML template with the name of a module counts as one of that module's imports.
    """
    source = path.read_bytes()
    used = {path.with_suffix(".html")} - {path}
    for module, names in _IMPORT.findall(source):
        imported = PACKAGE.joinpath(*module.decode().split("."))
        if imported.is_dir():  # the names may be modules of this package
            used |= {imported / f"{name}.py" for name in re.findall(r"\w+", names.decode())}
        else:
            used.add(imported.with_suffix(".py"))
    return hashlib.sha256(source).digest(), frozenset(file for file in used if file.is_file())


def files_used_by(path: Path) -> set[Path]:
    """Return a file and all of the library's files that it imports, directly or through others."""
    visited, waiting = set(), [path]
    while waiting:
        if (current := waiting.pop()) not in visited:
            visited.add(current)
            waiting += _digest_and_imports(current)[1]
    return visited


@cache
def stage_digest(stage: str) -> str:
    """Return the digest of a stage's script and of the library's files that it uses.

    The digest depends on their content alone, so reinstalling the same code reruns nothing.
    """
    files = files_used_by(ROOT / "scripts" / f"{stage}.py")
    digests = sorted(_digest_and_imports(path)[0] for path in files)
    return hashlib.sha256(b"".join(digests)).hexdigest()
