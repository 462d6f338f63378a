"""The record of the input files and the software that made a result."""

import platform
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

from gpunfold.formats.files.checksums import sha256

_LIBRARIES = ("gpunfold", "numpy", "scipy", "iminuit", "uproot", "snakemake")
# Larger files are not read a second time just for their checksum.
_LARGEST_CHECKSUMMED = 500_000_000


def describe_files(names: Iterable[str]) -> list[dict[str, Any]]:
    """Return the path, size and checksum of each file. A very large file has no checksum."""
    sizes = {name: Path(name).stat().st_size for name in names}
    return [
        {
            "path": name,
            "bytes": size,
            "sha256": sha256(Path(name)) if size <= _LARGEST_CHECKSUMMED else None,
        }
        for name, size in sizes.items()
    ]


def versions(everything: bool = False) -> dict[str, str]:
    """Return the versions of Python and of the main libraries, or of `everything` installed."""
    if everything:
        packages = {d.name.lower(): d.version for d in metadata.distributions() if d.name}
    else:
        packages = {name: metadata.version(name) for name in _LIBRARIES}
    return {"python": platform.python_version(), **dict(sorted(packages.items()))}
