"""A config with other paths, as an archive or a merge of files needs it."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpunfold.config.sections.inputs import SOURCE_KEYS
from gpunfold.config.sections.placeholders import PLACEHOLDER
from gpunfold.config.sections.sources import FileSource, local_name

_NAMED_SOURCES = {("publish", "theory"), ("validation", "truths"), ("validation", "closure")}
Keys = tuple[str, ...]


def relocated(
    raw: dict[str, Any],
    folder: Path,
    rename: Callable[[str], str],
    gather: Callable[[dict[str, str]], str],
) -> dict[str, Any]:
    """With patterns resolved, and each file named as `rename` says.

    The files of a name with a placeholder must keep the rest of their paths. `gather` takes them
    by those, and returns their new folder.
    """

    def moved(entry: Any, name: Any = None) -> Any:
        """A `source` key's value. Files that are not there belong to invalid combinations."""
        if isinstance(entry, list) and PLACEHOLDER.search(str(entry)):
            parts = [moved(item, name) for item in entry]
            return [file for part in parts for file in (part if isinstance(part, list) else [part])]
        try:
            source = FileSource.model_validate(
                {"source": entry, "object": name}, context={"folder": folder, "many": True}
            )
        except ValueError:
            return _gathered(entry, folder, gather) if PLACEHOLDER.search(str(entry)) else "missing"
        suffix = f":{source.object}" if source.object and name is None else ""
        files = [rename(file) + suffix for file in source.source]
        return files[0] if len(files) == 1 else files

    return _with_sources(raw, moved)


def _gathered(entry: str, folder: Path, gather: Callable[[dict[str, str]], str]) -> str:
    first = PLACEHOLDER.search(entry)
    assert first is not None
    masked = PLACEHOLDER.sub(lambda match: "*" * len(match[0]), entry)
    for end in (len(entry), *(at for at, character in enumerate(masked) if character == ":")):
        start = min(first.start(), end)
        start = min([start, *(masked.index(c) for c in "*?[" if c in masked)])
        start = entry.rfind("/", 0, start) + 1
        base = folder / os.path.expanduser(entry[:start])  # noqa: PTH111
        matches = glob.glob(re.sub(r"\*+", "*", masked[start:end]), root_dir=base)  # noqa: PTH207
        if matches:
            return (
                f"{gather({match: local_name(base / match) for match in matches})}/{entry[start:]}"
            )
    return "missing"


def rebased(raw: dict[str, Any], folder: Path, target: Path) -> dict[str, Any]:
    """With paths that were relative to `folder` made relative to `target`."""
    if folder.resolve() == target.resolve():
        return raw
    way = Path(os.path.relpath(folder.resolve(), target.resolve()))

    def moved(entry: Any, name: Any = None) -> Any:
        if isinstance(entry, list):
            return [moved(item) for item in entry]
        relative = (
            isinstance(entry, str) and not entry.startswith(("/", "~")) and "://" not in entry
        )
        return f"{way}/{entry}" if relative else entry

    return _with_sources(raw, moved)


def _with_sources(raw: dict[str, Any], moved: Callable[..., Any]) -> dict[str, Any]:
    """`moved` takes the value of each `source`, and the `object` beside it if there is one."""

    def walk(value: Any, keys: Keys) -> Any:
        if keys == ("sweep",) and isinstance(value, dict):
            return {
                path: [
                    walk(item, tuple(path.lower().split(".")))
                    for item in (items if isinstance(items, list) else [items])
                ]
                for path, items in value.items()
            }
        if keys[-1:] == ("source",) and _is_source(keys[:-1]):
            return moved(value)
        if _is_source(keys) and isinstance(value, str):
            files = moved(value)
            return files if isinstance(files, str) else {"source": files}
        if not isinstance(value, dict):
            return value
        name = (
            {str(k).lower(): v for k, v in value.items()}.get("object")
            if _is_source(keys)
            else None
        )
        return {
            key: moved(item, name)
            if name and str(key).lower() == "source"
            else walk(item, (*keys, str(key).lower()))
            for key, item in value.items()
        }

    return {
        key: {name: walk(analysis, ()) for name, analysis in value.items()}
        if key.lower() == "analyses" and isinstance(value, dict)
        else walk(value, ())
        if key.lower() == "defaults"
        else value
        for key, value in raw.items()
    }


def _is_source(keys: Keys) -> bool:
    """Whether these keys, from an analysis down, lead to a source."""
    if len(keys) == 3 and keys[0] == "systematics":
        return keys[2] in ("covariance", "flux_ratios")
    if keys[:3] == ("validation", "closure", "channels"):
        return len(keys) == 4
    if len(keys) > 3 and keys[0] == "systematics" and keys[2] in ("up", "down", "universe"):
        keys = keys[3:] if keys[3] == "channels" else ("inputs", *keys[3:])
    if len(keys) > 2 and keys[0] == "channels":
        keys = ("inputs", *keys[2:])
    if len(keys) == 2:
        return keys[0] == "inputs" and keys[1] in SOURCE_KEYS
    return len(keys) == 3 and (keys[:2] == ("inputs", "backgrounds") or keys[:2] in _NAMED_SOURCES)
