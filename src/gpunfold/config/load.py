"""Reading config files."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpunfold.basics import limits
from gpunfold.config.merging import merged
from gpunfold.config.messages import ConfigError, Keys, at_keys, dotted
from gpunfold.config.relocation import rebased
from gpunfold.config.sections.analysis import Config
from gpunfold.config.sections.base import known_keys
from gpunfold.config.sections.derived import Derived
from gpunfold.config.sharing import with_defaults
from gpunfold.config.study import Study
from gpunfold.errors import InputError, located
from gpunfold.formats.files.text import read_text
from gpunfold.formats.files.yaml_text import line_of, parse_yaml

_MOST_MISTAKES = 8


@dataclass(frozen=True)
class Project:
    """A validated config. `raw` is merged, `defaults` too, with paths relative to `folder`."""

    studies: dict[str, Study]
    raw: dict[str, Any]
    folder: Path
    notes: tuple[str, ...] = ()
    derived: dict[str, Derived] = field(default_factory=dict)


def load_config(
    path: Path, *further: Path, overrides: Mapping[str, Any] | None = None, blind: bool = False
) -> Project:
    """Later files override earlier ones, and `overrides` override all.

    Paths are relative to the file that gives them, and in `overrides` to the working folder.
    For a `blind` one, files may be missing until they are read.
    """
    raw: Any = {}
    layers, notes = [], []
    for file in (path, *further):
        with located(str(file)):
            text, own = read_text(file, limit=limits.MAX_CONFIG_BYTES)
            content, root = parse_yaml(text, limits.MAX_CONFIG_VALUES)
            if not isinstance(content, dict):
                raise InputError(
                    "Expected `analyses:` at the top. `gpunfold init` writes an example."
                )
        raw = merged(raw, rebased(content, file.parent, path.parent))
        layers.append((file, content, root))
        notes += [f"{file}: {note}" for note in own]
    raw = merged(raw, rebased(dict(overrides or {}), Path(), path.parent))

    def place(keys: Keys) -> str:
        """Of the last layer that has most of these keys."""
        shared = ("defaults", *keys[2:])
        if keys[:1] == ("analyses",) and _depth(raw, shared) + 1 > max(_depth(raw, keys), 2):
            keys = shared
        file, content, root = max(reversed(layers), key=lambda layer: _depth(layer[1], keys))
        if overrides and _depth(overrides, keys) >= max(_depth(content, keys), 1):
            return "--config"
        return f"{file}, line {line_of(root, keys)}"

    try:
        return parse_config(raw, path.parent, pending=blind, notes=tuple(notes))
    except ConfigError as error:
        mistakes = error.mistakes[:_MOST_MISTAKES]
        lines = [f"{place(keys)}, {dotted(keys)}: {message}" for keys, message in mistakes]
        raise InputError("\n".join(lines)) from None


def _depth(raw: Any, keys: Keys) -> int:
    for depth, key in enumerate(keys):
        entries = {str(k).lower(): v for k, v in raw.items()} if isinstance(raw, Mapping) else {}
        if str(key).lower() not in entries:
            return depth
        raw = entries[str(key).lower()]
    return len(keys)


def parse_config(
    raw: dict[str, Any],
    folder: Path,
    *,
    absent: Collection[str] = (),
    pending: bool = False,
    defaults: Mapping[str, Mapping[str, Any]] | None = None,
    notes: tuple[str, ...] = (),
) -> Project:
    """Files named in `absent` need not exist, nor does any if other rules are `pending`.

    `defaults` replace those of this release.
    """
    context = {"folder": folder, "absent": absent, "pending": pending, "defaults": defaults}
    with at_keys():
        raw = with_defaults(known_keys(raw, Config.model_fields))
        derived = Config.model_validate(raw, context=context).derived
    studies = {}
    for name, analysis in raw["analyses"].items():
        with at_keys("analyses", name):
            studies[name] = Study.of(analysis, context)
    return Project(studies, raw, folder, notes, derived)
