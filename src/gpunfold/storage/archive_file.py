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
_LARGEST_MANIFEST = 200_000_000
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def _copy(source: IO[bytes], target: IO[bytes]) -> dict[str, Any]:
    checksum, size = hashlib.sha256(), 0
    while block := source.read(1 << 20):
        checksum.update(block)
        size += target.write(block)
    return {"bytes": size, "sha256": checksum.hexdigest()}


def pack(path: Path, members: Mapping[str, Path | str], manifest: Mapping[str, Any]) -> None:
    """Members are files, or texts."""
    with replacing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        sums = {}
        for name, content in members.items():
            source = (
                content.open("rb") if isinstance(content, Path) else io.BytesIO(content.encode())
            )
            with source, archive.open(name, "w", force_zip64=True) as target:
                sums[name] = _copy(source, target)
        document = {"format_version": FORMAT_VERSION, **manifest, "members": sums}
        archive.writestr(MANIFEST, json.dumps(document, indent=1))


def is_contained(name: str) -> bool:
    """Whether a member's name stays inside the folder that it is unpacked in."""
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
        manifest = _manifest(archive, stored.pop(MANIFEST, None))
        for name in sorted(stored.keys() ^ manifest["members"].keys()):
            fault = "is not in the manifest" if name in stored else "is missing"
            raise InputError(f"The member {name} {fault}.")
        for name, expected in manifest["members"].items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                if stored[name].file_size != expected["bytes"]:
                    raise zipfile.BadZipFile("its size differs from the manifest's")
                with archive.open(name) as source, (folder / name).open("wb") as target:
                    if _copy(source, target)["sha256"] != expected["sha256"]:
                        raise zipfile.BadZipFile("its checksum differs from the manifest's")
            except _DAMAGE as error:
                raise InputError(f"The member {name} is damaged: {error}.") from None
    return manifest


def _manifest(archive: zipfile.ZipFile, info: zipfile.ZipInfo | None) -> dict[str, Any]:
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
