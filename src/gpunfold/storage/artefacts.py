"""Artefacts: npz and JSON files with a format version, read without pickle."""

import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.errors import FitError, InputError
from gpunfold.formats.atomic import replacing, write_text
from gpunfold.storage.migrations import check_version, migrated
from gpunfold.version import FORMAT_VERSION

# Stands in `meta` for an array. No name from a config can hold this character.
_ARRAY = "\0array"


def save_arrays(path: Path, content: Mapping[str, Any]) -> None:
    """Arrays at the top keep their names. All else goes into the JSON text `meta`."""
    arrays: dict[str, Any] = {"format_version": np.array(FORMAT_VERSION)}

    def packed(value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name] = value
            return {_ARRAY: name}
        if isinstance(value, Mapping):
            return {k: packed(v, f"{name}.{i}") for i, (k, v) in enumerate(value.items())}
        if isinstance(value, list | tuple):
            return [packed(item, f"{name}.{index}") for index, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    meta = {name: packed(value, name) for name, value in content.items()}
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, meta=np.array(json.dumps(meta)), allow_pickle=False, **arrays)


def load_arrays(path: Path) -> dict[str, Any]:
    """Raises `FitError` for the artefact of a job that could not be fitted."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            check_version(version := int(file["format_version"]), path)
            content: dict[str, Any] = json.loads(
                str(file["meta"]), object_hook=lambda d: file[d[_ARRAY]] if _ARRAY in d else d
            )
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
