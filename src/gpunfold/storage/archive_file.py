"""The archive's container: a zip with a manifest of checksums."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import IO, Any

from gpunfold.errors import InputError
from gpunfold.formats.files.atomic import replacing
from gpunfold.storage.migrations import check_version
from gpunfold.version import FORMAT_VERSION

MANIFEST = "manifest.json"
# In bytes. The manifest is read into memory at once, so an absurdly large one is refused.
_LARGEST_MANIFEST = 200_000_000
# The errors that reading a damaged zip file can raise.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def _copy(source: IO[bytes], target: IO[bytes]) -> dict[str, Any]:
    """Copy a stream block by block, and return its size and checksum as the manifest lists them."""
    checksum = hashlib.sha256()
    size = 0
    while block := source.read(1 << 20):
        checksum.update(block)
        size += target.write(block)
    return {"bytes": size, "sha256": checksum.hexdigest()}


def pack(path: Path, members: Mapping[str, Path | str], manifest: Mapping[str, Any]) -> None:
    """Write an archive. Each member is a file or a text, and the manifest gains their checksums."""
    with replacing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        checksums = {}
        for name, content in members.items():
            source = (
                content.open("rb") if isinstance(content, Path) else io.BytesIO(content.encode())
            )
            with source, archive.open(name, "w", force_zip64=True) as target:
                checksums[name] = _copy(source, target)
        document = {"format_version": FORMAT_VERSION, **manifest, "members": checksums}
        archive.writestr(MANIFEST, json.dumps(document, indent=1))


def is_contained(name: str) -> bool:
    """Return whether a member's name stays inside the folder that it is unpacked in."""
    path = PurePosixPath(name)
    return (
        bool(path.parts) and not path.is_absolute() and ".." not in path.parts and "\\" not in name
    )


def unpack(path: Path, folder: Path) -> dict[str, Any]:
    """Check every member while unpacking it, and return the manifest."""
    try:
        archive = zipfile.ZipFile(path)
    except _DAMAGE as error:
        raise InputError(f"It is not a complete zip archive ({error}).") from None
    with archive:
        stored = {info.filename: info for info in archive.infolist() if not info.is_dir()}
        for name in stored:
            if not is_contained(name):
                raise InputError(f"The member {name!r} points outside the archive's folder.")
        manifest = _read_manifest(archive, stored.pop(MANIFEST, None))
        if unmatched := stored.keys() ^ manifest["members"].keys():
            name = min(unmatched)
            fault = "is not in the manifest" if name in stored else "is missing"
            raise InputError(f"The member {name} {fault}.")
        for name, expected in manifest["members"].items():
            _extract(archive, stored[name], expected, folder)
    return manifest


def _extract(
    archive: zipfile.ZipFile, info: zipfile.ZipInfo, expected: Mapping[str, Any], folder: Path
) -> None:
    """Write one member into `folder`. Raise unless it has the `expected` size and checksum."""
    name = info.filename
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    try:
        if info.file_size != expected["bytes"]:
            raise zipfile.BadZipFile("its size differs from the manifest's")
        with archive.open(name) as source, (folder / name).open("wb") as target:
            if _copy(source, target)["sha256"] != expected["sha256"]:
                raise zipfile.BadZipFile("its checksum differs from the manifest's")
    except _DAMAGE as error:
        raise InputError(f"The member {name} is damaged: {error}.") from None


def _read_manifest(archive: zipfile.ZipFile, info: zipfile.ZipInfo | None) -> dict[str, Any]:
    """Return the manifest, after checking its format version and its structure."""
    if info is None or info.file_size > _LARGEST_MANIFEST:
        raise InputError(f"It has no usable {MANIFEST}, so gpunfold did not write it.")
    try:
        manifest: dict[str, Any] = json.loads(archive.read(info))
        check_version(manifest["format_version"], "It")
        if not all({"bytes", "sha256"} <= entry.keys() for entry in manifest["members"].values()):
            raise KeyError("sha256")
        if not all(isinstance(manifest[key], dict) for key in ("versions", "omitted", "binned")):
            raise TypeError("a section is not a mapping")
        if not all(isinstance(entry, dict) for entry in manifest.get("defaults", {}).values()):
            raise TypeError("its defaults are not mappings")
    except InputError:
        raise
    except (*_DAMAGE, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The member {MANIFEST} is damaged: {error}.") from None
    return manifest
