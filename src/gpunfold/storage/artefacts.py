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

from gpunfold.basics.findings import Finding
from gpunfold.errors import FitError, InputError
from gpunfold.formats.files.atomic import replacing, write_text
from gpunfold.storage.fields import stored_fields
from gpunfold.storage.migrations import check_version, migrated
from gpunfold.version import FORMAT_VERSION

# In JSON, {_ARRAY: name} stands for an array. No name from a config can hold the character \0.
_ARRAY = "\0array"
# This many significant digits give back every float exactly.
_ALL_DIGITS = 17


def without_arrays(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """Return a value as JSON data, with each array moved to `arrays` and a reference in its place.

    An array is named by `name` and its position at each level of the nest, such as "shifts.0.1".
    """
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {_ARRAY: name}
    if isinstance(value, Finding):
        return plain(value)
    if isinstance(value, Mapping):
        return {
            key: without_arrays(item, f"{name}.{i}", arrays)
            for i, (key, item) in enumerate(value.items())
        }
    if isinstance(value, list | tuple):
        return [without_arrays(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def with_arrays(text: str, arrays: Mapping[str, Any]) -> Any:
    """Parse JSON text, and put back the arrays that `without_arrays` took out."""

    def resolved(entry: dict[str, Any]) -> Any:
        return arrays[entry[_ARRAY]] if _ARRAY in entry else entry

    return json.loads(text, object_hook=resolved)


class ArtefactWriter:
    """An npz file that is written an array at a time."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def add(self, name: str, array: Any) -> None:
        with self._archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)

    def finish(self, content: Mapping[str, Any]) -> None:
        """Write the content and the format version.

        Arrays at the top level keep their names. All but arrays goes into the JSON text `meta`.
        """
        arrays: dict[str, Any] = {"format_version": np.array(FORMAT_VERSION)}
        meta = {name: without_arrays(value, name, arrays) for name, value in content.items()}
        for name, array in ({"meta": np.array(json.dumps(meta))} | arrays).items():
            self.add(name, array)


@contextmanager
def writing(path: Path) -> Iterator[ArtefactWriter]:
    """Yield a writer whose file replaces `path` only if the block ends without an error."""
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        yield ArtefactWriter(archive)


def save_artefact(path: Path, content: Mapping[str, Any]) -> None:
    with writing(path) as writer:
        writer.finish(content)


def load_artefact(path: Path) -> dict[str, Any]:
    """Return the content of an npz artefact, in the present format.

    A damaged file raises `OSError`. The artefact of a job that could not be fitted raises
    `FitError`, with the reason.
    """
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            version = int(file["format_version"])
            check_version(version, path)
            content: dict[str, Any] = with_arrays(str(file["meta"]), file)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise OSError(f"{path} is damaged ({error}). Delete it and run again.") from None
    if "failure" in content:
        raise FitError(content["failure"])
    return migrated(content, version)


def plain(value: Any, digits: int = _ALL_DIGITS) -> Any:
    """Return a value as strict JSON data, with floats rounded to significant `digits`.

    Arrays become lists, and numbers that are not finite become None.
    """
    if isinstance(value, Finding):
        return plain(stored_fields(value))
    if isinstance(value, Mapping):
        return {key: plain(item, digits) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), digits)
    if isinstance(value, list | tuple):
        return [plain(item, digits) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else None
    return value


def save_json(path: Path, content: Mapping[str, Any], digits: int = _ALL_DIGITS) -> None:
    document = plain({"format_version": FORMAT_VERSION, **content}, digits)
    write_text(path, json.dumps(document, indent=1, ensure_ascii=False) + "\n")


def load_json(path: Path) -> dict[str, Any]:
    document: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    check_version(document.get("format_version"), path)
    return document
