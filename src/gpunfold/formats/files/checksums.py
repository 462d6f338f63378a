"""The checksum of a file."""

import hashlib
from pathlib import Path


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sampled_sha256(path: Path) -> str:
    """Of all of a file up to 100 MB. Of a larger one, of as much in pieces from end to end."""
    pieces, piece, size = 100, 1_000_000, path.stat().st_size
    if size <= pieces * piece:
        return sha256(path)
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for number in range(pieces):
            file.seek(number * (size - piece) // (pieces - 1))
            digest.update(file.read(piece))
    return digest.hexdigest()
