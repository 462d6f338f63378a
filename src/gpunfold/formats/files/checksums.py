"""The checksum of a file."""

import hashlib
from pathlib import Path

# A large file is sampled in this many pieces. More would notice more changes, but take longer.
_PIECES = 100
# The size of each piece. With `_PIECES`, it bounds the reading at 100 MB.
_PIECE_BYTES = 1_000_000


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sampled_sha256(path: Path) -> str:
    """Return the checksum of a file, or of evenly spaced pieces from end to end of a large one."""
    size = path.stat().st_size
    if size <= _PIECES * _PIECE_BYTES:
        return sha256(path)
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for number in range(_PIECES):
            file.seek(number * (size - _PIECE_BYTES) // (_PIECES - 1))
            digest.update(file.read(_PIECE_BYTES))
    return digest.hexdigest()
