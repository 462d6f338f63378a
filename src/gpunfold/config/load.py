"""Reading a config file."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpunfold import limits
from gpunfold.config.analysis import Config
from gpunfold.config.base import known_keys
from gpunfold.config.messages import ConfigError, at_keys, dotted
from gpunfold.config.study import Study
from gpunfold.errors import InputError, located
from gpunfold.formats.text import read_text
from gpunfold.formats.yaml_text import line_of, parse_yaml

_MOST_MISTAKES = 8


@dataclass(frozen=True)
class Project:
    """A validated config. `raw` is the file as parsed, and its paths are relative to `folder`."""

    studies: dict[str, Study]
    raw: dict[str, Any]
    folder: Path
    notes: tuple[str, ...] = ()


def load_config(path: Path) -> Project:
    with located(str(path)):
        text, notes = read_text(path, limit=limits.MAX_CONFIG_BYTES)
        raw, root = parse_yaml(text, limits.MAX_CONFIG_VALUES)
        if not isinstance(raw, dict):
            raise InputError("Expected `analyses:` at the top. `gpunfold init` writes an example.")
    try:
        return parse_config(raw, path.parent, notes=tuple(f"{path}: {note}" for note in notes))
    except ConfigError as error:
        lines = [
            f"{path}, line {line_of(root, keys)}, {dotted(keys)}: {message}"
            for keys, message in error.mistakes[:_MOST_MISTAKES]
        ]
        raise InputError("\n".join(lines)) from None


def parse_config(
    raw: dict[str, Any], folder: Path, *, absent: Collection[str] = (), notes: tuple[str, ...] = ()
) -> Project:
    """Files named in `absent` need not exist."""
    context = {"folder": folder, "absent": absent}
    with at_keys():
        Config.model_validate(raw, context=context)
    raw = known_keys(raw, Config.model_fields)
    studies = {}
    for name, analysis in raw["analyses"].items():
        with at_keys("analyses", name):
            studies[name] = Study.of(analysis, context)
    return Project(studies, raw, folder, notes)
