"""Artefacts: npz and JSON files with a format version, read without pickle."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.errors import FitError, InputError
from gpunfold.formats.files.atomic import replacing, write_text
from gpunfold.storage.migrations import check_version, migrated
from gpunfold.version import FORMAT_VERSION

# Stands in `meta` for an array. No name from a config can hold this character.
_ARRAY = "\0array"


def without_arrays(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """As JSON data, with each array moved to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {_ARRAY: name}
    if isinstance(value, Mapping):
        entries = enumerate(value.items())
        return {k: without_arrays(v, f"{name}.{i}", arrays) for i, (k, v) in entries}
    if isinstance(value, list | tuple):
        return [without_arrays(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def with_arrays(text: str, arrays: Mapping[str, Any]) -> Any:
    return json.loads(text, object_hook=lambda d: arrays[d[_ARRAY]] if _ARRAY in d else d)


class ArtefactWriter:
    """An npz file that is written an array at a time."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def add(self, name: str, array: Any) -> None:
        with self._archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)

    def finish(self, content: Mapping[str, Any]) -> None:
        """Arrays at the top keep their names. All else goes into the JSON text `meta`."""
        arrays: dict[str, Any] = {"format_version": np.array(FORMAT_VERSION)}
        meta = {name: without_arrays(value, name, arrays) for name, value in content.items()}
        for name, array in ({"meta": np.array(json.dumps(meta))} | arrays).items():
            self.add(name, array)


@contextmanager
def writing(path: Path) -> Iterator[ArtefactWriter]:
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        yield ArtefactWriter(archive)


def save_arrays(path: Path, content: Mapping[str, Any]) -> None:
    with writing(path) as writer:
        writer.finish(content)


def load_arrays(path: Path) -> dict[str, Any]:
    """Raises `FitError` for the artefact of a job that could not be fitted."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            check_version(version := int(file["format_version"]), path)
            content: dict[str, Any] = with_arrays(str(file["meta"]), file)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise OSError(f"{path} is damaged ({error}). Delete it and run again.") from None
    if "failure" in content:
        raise FitError(content["failure"])
    return migrated(content, version)


def plain(value: Any, digits: int = 17) -> Any:
    """As strict JSON data: lists for arrays, and null for what is not finite."""
    if isinstance(value, Mapping):
        return {key: plain(item, digits) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), digits)
    if isinstance(value, list | tuple):
        return [plain(item, digits) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else None
    return value


def save_json(path: Path, content: Mapping[str, Any], digits: int = 17) -> None:
    document = plain({"format_version": FORMAT_VERSION, **content}, digits)
    write_text(path, json.dumps(document, indent=1, ensure_ascii=False) + "\n")


def load_json(path: Path) -> dict[str, Any]:
    document: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    check_version(document.get("format_version"), path)
    return document
