"""Merging config files and overrides into one config, as Snakemake merges them."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from gpunfold.basics import limits
from gpunfold.errors import InputError, located
from gpunfold.formats.files.yaml_text import parse_yaml, plain_scalar


def merged(base: Any, changes: Any) -> Any:
    """Return `base` with `changes` applied: mappings merge by key, and other values replace."""
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    return {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}


def parse_overrides(entries: Sequence[str]) -> dict[str, Any]:
    """Return the arguments of `--config`, each KEY=YAML, as one nested mapping.

    A dotted key stands for nested keys.
    """
    overrides: dict[str, Any] = {}
    for entry in entries:
        path, equals, text = entry.partition("=")
        with located(f"--config {entry}"):
            if not equals:
                raise InputError("Write KEY=VALUE, as in analyses.jets.validation.toys=500.")
            value = parse_yaml(text, limits.MAX_CONFIG_VALUES)[0]
        for key in reversed(path.strip().split(".")):
            value = {key: value}
        overrides = merged(overrides, value)
    return overrides


def overrides_in(config: Mapping[str, Any], files: Sequence[Path]) -> dict[str, Any]:
    """Return what `--config` added to Snakemake's reading of these files.

    Snakemake leaves the scalars of `--config` as text, so they are parsed here.
    """
    from_files: Any = {}
    for path in files:
        text = path.read_text(encoding="utf-8")
        try:
            content = json.loads(text)
        except ValueError:
            content = yaml.safe_load(text)
        from_files = merged(from_files, content)
    return dict(_with_scalars(_difference(config, from_files), r".+"))


def from_snakemake(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config that Snakemake has read, with numbers such as 1e6 restored.

    Snakemake's loader takes those for text.
    """
    return dict(_with_scalars(config, r"[-+]?[0-9.]+[eE][-+]?[0-9]+"))


def _difference(new: Mapping[str, Any], old: Mapping[str, Any]) -> dict[str, Any]:
    """Return the nested entries of `new` that `old` lacks, or has with another value."""
    changed = {}
    for key, value in new.items():
        if isinstance(value, Mapping) and isinstance(old.get(key), Mapping):
            if inner := _difference(value, old[key]):
                changed[key] = inner
        elif key not in old or value != old[key]:
            changed[key] = value
    return changed


def _with_scalars(value: Any, pattern: str) -> Any:
    """Return `value` as plain data, with text that matches `pattern` read as a YAML scalar."""
    if isinstance(value, Mapping):
        return {str(key): _with_scalars(item, pattern) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_scalars(item, pattern) for item in value]
    if isinstance(value, Path):
        return str(value)
    return plain_scalar(value) if isinstance(value, str) and re.fullmatch(pattern, value) else value
