"""Rewriting the file paths in a raw config, for an archive or for a merge of config files."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpunfold.config.sections.inputs import SOURCE_KEYS
from gpunfold.config.sections.placeholders import PLACEHOLDER
from gpunfold.config.sections.sources import FileSource, local_name

# The keys directly below these sections of an analysis each hold a source.
_NAMED_SOURCES = {("publish", "theory"), ("validation", "truths"), ("validation", "closure")}
Keys = tuple[str, ...]


def relocated(
    raw: dict[str, Any],
    folder: Path,
    rename: Callable[[str], str],
    gather: Callable[[dict[str, str]], str],
) -> dict[str, Any]:
    """Return the config with file patterns resolved, and each file named as `rename` says.

    A path with a placeholder, such as `{each}`, stands for files that must keep the part of their
    paths that varies. `gather` takes those files, keyed by that part, and returns their new folder.
    """

    def moved(entry: Any, object_name: Any = None) -> Any:
        """Return the new value of a `source` key."""
        if isinstance(entry, list) and PLACEHOLDER.search(str(entry)):
            parts = [moved(item, object_name) for item in entry]
            return [file for part in parts for file in (part if isinstance(part, list) else [part])]
        try:
            source = FileSource.model_validate(
                {"source": entry, "object": object_name}, context={"folder": folder, "many": True}
            )
        except ValueError:
            if PLACEHOLDER.search(str(entry)):
                return _gathered(entry, folder, gather)
            return "missing"  # only an invalid combination of a sweep names a file that is absent
        suffix = f":{source.object}" if source.object and object_name is None else ""
        files = [rename(file) + suffix for file in source.source]
        return files[0] if len(files) == 1 else files

    return _with_sources(raw, moved)


def _gathered(entry: str, folder: Path, gather: Callable[[dict[str, str]], str]) -> str:
    """Return a source with placeholders, moved to the folder that `gather` gives its files."""
    first_placeholder = PLACEHOLDER.search(entry)
    assert first_placeholder is not None
    # The mask keeps the length, so a position in `masked` is the same position in `entry`.
    masked = PLACEHOLDER.sub(lambda match: "*" * len(match[0]), entry)
    wildcards = [masked.index(character) for character in "*?[" if character in masked]
    colons = [at for at, character in enumerate(masked) if character == ":"]
    # The file's name is the whole entry, or ends at a colon before the object's name.
    for end in (len(entry), *colons):
        fixed_length = min(first_placeholder.start(), end, *wildcards)
        start = entry.rfind("/", 0, fixed_length) + 1
        base = folder / os.path.expanduser(entry[:start])  # noqa: PTH111
        matches = glob.glob(re.sub(r"\*+", "*", masked[start:end]), root_dir=base)  # noqa: PTH207
        if matches:
            new_folder = gather({match: local_name(base / match) for match in matches})
            return f"{new_folder}/{entry[start:]}"
    return "missing"


def rebased(raw: dict[str, Any], folder: Path, target: Path) -> dict[str, Any]:
    """Return the config with paths that were relative to `folder` made relative to `target`."""
    if folder.resolve() == target.resolve():
        return raw
    prefix = Path(os.path.relpath(folder.resolve(), target.resolve()))

    def moved(entry: Any, object_name: Any = None) -> Any:
        if isinstance(entry, list):
            return [moved(item) for item in entry]
        relative = (
            isinstance(entry, str) and not entry.startswith(("/", "~")) and "://" not in entry
        )
        return f"{prefix}/{entry}" if relative else entry

    return _with_sources(raw, moved)


def _with_sources(raw: dict[str, Any], moved: Callable[..., Any]) -> dict[str, Any]:
    """Return the config with each source in `analyses` and `defaults` rewritten by `moved`.

    `moved` takes the value of a `source` key, and the `object` beside it if there is one.
    """
    config = dict(raw)
    for key, value in raw.items():
        if key.lower() == "analyses" and isinstance(value, dict):
            config[key] = {name: _walk(analysis, (), moved) for name, analysis in value.items()}
        elif key.lower() == "defaults":
            config[key] = _walk(value, (), moved)
    return config


def _walk(value: Any, keys: Keys, moved: Callable[..., Any]) -> Any:
    """Return the value at `keys` in an analysis, with the sources in it rewritten by `moved`."""
    if keys == ("sweep",) and isinstance(value, dict):
        return {path: _walk_swept(path, choices, moved) for path, choices in value.items()}
    if keys[-1:] == ("source",) and _is_source(keys[:-1]):
        return moved(value)
    if _is_source(keys) and isinstance(value, str):
        files = moved(value)
        return files if isinstance(files, str) else {"source": files}
    if isinstance(value, dict):
        return _walk_mapping(value, keys, moved)
    return value


def _walk_swept(path: str, choices: Any, moved: Callable[..., Any]) -> list[Any]:
    """Return a sweep's values for one dotted path, each rewritten as if it stood at that path."""
    choices = choices if isinstance(choices, list) else [choices]
    return [_walk(choice, tuple(path.lower().split(".")), moved) for choice in choices]


def _walk_mapping(mapping: dict[Any, Any], keys: Keys, moved: Callable[..., Any]) -> dict[Any, Any]:
    object_name = None
    if _is_source(keys):
        object_name = {str(key).lower(): item for key, item in mapping.items()}.get("object")
    rewritten = {}
    for key, item in mapping.items():
        if object_name and str(key).lower() == "source":
            rewritten[key] = moved(item, object_name)
        else:
            rewritten[key] = _walk(item, (*keys, str(key).lower()), moved)
    return rewritten


def _is_source(keys: Keys) -> bool:
    """Return whether these keys, from an analysis down, lead to a source."""
    if len(keys) == 3 and keys[0] == "systematics":
        return keys[2] in ("covariance", "flux_ratios")
    if keys[:3] == ("validation", "closure", "channels"):
        return len(keys) == 4
    # A variation and a channel have the layout of `inputs`, so their keys are reduced to that.
    if len(keys) > 3 and keys[0] == "systematics" and keys[2] in ("up", "down", "universe"):
        keys = keys[3:] if keys[3] == "channels" else ("inputs", *keys[3:])
    if len(keys) > 2 and keys[0] == "channels":
        keys = ("inputs", *keys[2:])
    if len(keys) == 2:
        return keys[0] == "inputs" and keys[1] in SOURCE_KEYS
    return len(keys) == 3 and (keys[:2] == ("inputs", "backgrounds") or keys[:2] in _NAMED_SOURCES)
