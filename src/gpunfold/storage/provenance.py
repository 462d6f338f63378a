"""What a result was made from, and with."""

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
    if everything:
        found = {d.name.lower(): d.version for d in metadata.distributions() if d.name}
    else:
        found = {name: metadata.version(name) for name in _LIBRARIES}
    return {"python": platform.python_version(), **dict(sorted(found.items()))}
