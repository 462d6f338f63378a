"""Reading config files into a validated `Project`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpunfold.basics import limits
from gpunfold.basics.findings import Finding, about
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

# The most mistakes that one error lists: enough to mend several at once, yet quick to read.
_MOST_MISTAKES = 8


@dataclass(frozen=True)
class Project:
    """A validated config.

    `raw` is the config as plain data, with all files and the `defaults` section merged in, and
    with paths relative to `folder`. `notes` are warnings from reading the files.
    """

    studies: dict[str, Study]
    raw: dict[str, Any]
    folder: Path
    notes: tuple[Finding, ...] = ()
    derived: dict[str, Derived] = field(default_factory=dict)


def load_config(
    path: Path, *further: Path, overrides: Mapping[str, Any] | None = None, blind: bool = False
) -> Project:
    """Read, merge and validate config files. Later files override earlier ones.

    `overrides` override all files. Paths are relative to the file that gives them, and in
    `overrides` to the working folder. If `blind`, input files may be missing until they are read.
    """
    raw: Any = {}
    layers, notes = [], []
    for file in (path, *further):
        with located(str(file)):
            text, file_notes = read_text(file, limit=limits.MAX_CONFIG_BYTES)
            content, root = parse_yaml(text, limits.MAX_CONFIG_VALUES)
            if not isinstance(content, dict):
                raise InputError(
                    "Expected `analyses:` at the top. `gpunfold init` writes an example."
                )
        raw = merged(raw, rebased(content, file.parent, path.parent))
        layers.append((file, content, root))
        notes += [about(str(file), note) for note in file_notes]
    raw = merged(raw, rebased(dict(overrides or {}), Path(), path.parent))

    def place(keys: Keys) -> str:
        """Return where a mistake was written: in the last layer that has most of its keys."""
        # Blame `defaults` if it has more of the keys below the analysis than the analysis has.
        # Its path is one key shorter than "analyses", NAME.
        in_defaults = ("defaults", *keys[2:])
        if keys[:1] == ("analyses",) and _depth(raw, in_defaults) + 1 > max(_depth(raw, keys), 2):
            keys = in_defaults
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
    """Return how many of the nested `keys`, from the first on, `raw` has in any letter case."""
    for depth, key in enumerate(keys):
        if not isinstance(raw, Mapping):
            return depth
        entries = {str(name).lower(): value for name, value in raw.items()}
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
    notes: tuple[Finding, ...] = (),
) -> Project:
    """Validate a raw config whose paths are relative to `folder`.

    Files named in `absent` need not exist. If `pending`, no file need exist, because other rules
    may yet make it. `defaults` replace the default values of this release.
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
