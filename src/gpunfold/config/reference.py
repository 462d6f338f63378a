"""The JSON schema and the reference page, both generated from the models."""

import json
import sys
import typing
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

from pydantic.fields import FieldInfo

from gpunfold.config.sections.analysis import Config
from gpunfold.config.sections.base import Section, inner_sections, nested_types, sections_below
from gpunfold.config.sections.methods import DEFAULT_METHOD, adapter
from gpunfold.methods.registry import METHODS

_INTRODUCTION = """# Config reference

Generated from the schema by `make generated`.

The file is YAML. Paths are relative to it. Unknown and duplicate keys are errors; keys and
choices may have any letter case. `1e6` is a number, and `no` and `010` mean what they say.
Where a list is expected, one item may stand alone.
"""
_TABLE_HEADER = ("", "| Key | Default | Meaning |", "|---|---|---|")


def schema() -> str:
    """Return the config's JSON schema, for editors.

    The schema knows the shorthands, and accepts little more than the models do.
    """
    document = Config.model_json_schema()
    definitions = document["$defs"]
    for name, section in sections_below(Config).items():
        if name in definitions:
            definitions[name] = _with_shorthands(definitions[name], section)
    document["properties"]["defaults"] = {"$ref": "#/$defs/Analysis"}
    definitions["Method"] = _method_definition()
    analysis, reference = definitions["Analysis"]["properties"], {"$ref": "#/$defs/Method"}
    analysis["method"] = reference | {"description": analysis["method"]["description"]}
    analysis["compare"]["items"] = reference
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"


def _with_shorthands(definition: dict[str, Any], section: type[Section]) -> dict[str, Any]:
    """Return a section's schema, widened to its short forms. `definition` is changed too."""
    definition.pop("required", None)  # `defaults` may give them
    # One item may stand for a list of one.
    for option in _list_options(definition):
        option.update(anyOf=[dict(option), option["items"]])
        for keyword in ("type", "items", "minItems"):
            option.pop(keyword, None)
    samples = (("string", ""), ("number", 0), ("array", [0]))
    short_types = [kind for kind, sample in samples if section.from_shorthand(sample) != sample]
    return {"anyOf": [{"type": short_types}, definition]} if short_types else definition


def _method_definition() -> dict[str, Any]:
    """Return the schema of a method: its name alone, or a mapping of name and settings."""
    forms: list[Any] = [{"enum": list(METHODS)}]
    for name in METHODS:
        method: dict[str, Any] = adapter(name).json_schema() | {"additionalProperties": False}
        method["description"] = _summary(METHODS[name])
        method["properties"]["name"] = {"const": name}
        forms.append(method)
    return {"anyOf": forms}


def _list_options(definition: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the parts of a section's schema that ask for a list of at least one item."""
    for entry in definition["properties"].values():
        for option in [*entry.get("anyOf", [entry]), entry.get("additionalProperties")]:
            if isinstance(option, dict) and option.get("minItems") == 1:
                yield option


def _row(name: str, default: Any, description: str) -> str:
    """Return a key's row in a Markdown table. A default of `...` marks a required key."""
    if default is ...:
        shown = "required"
    elif default is None or default in ("", {}, []) or isinstance(default, Section):
        shown = ""
    else:
        shown = f"`{json.dumps(default)}`"
    return f"| `{name}` | {shown} | {description} |"


def _summary(method: type) -> str:
    """Return the first line of a method's docstring."""
    return str(method.__doc__).splitlines()[0]


def _meaning(key: str, field: FieldInfo) -> str:
    """Return a key's description, with its choices and links to the sections below it."""
    description = str(field.description)
    choices = [
        f"`{choice}`"
        for kind in nested_types(field.annotation)
        if typing.get_origin(kind) is Literal
        for choice in typing.get_args(kind)
    ]
    if not all(choice in description for choice in choices):
        description += f" One of {', '.join(choices)}."
    for inner in inner_sections(field):
        description += f" See [{inner.__name__}](#{inner.__name__.lower()})."
    if key in ("method", "compare", "ml_fit"):
        description += " See [Methods](#methods)."
    return description


def page() -> str:
    """Return the text of docs/config.md: a table of keys for each section and each method."""
    lines = [_INTRODUCTION]
    for name, section in sections_below(Config).items():
        lines += [f"## {name}", "", str(section.__doc__), *_TABLE_HEADER]
        for key, field in section.model_fields.items():
            default = ... if field.is_required() else field.default
            lines.append(_row(key, default, _meaning(key, field)))
        lines.append("")
    lines += ["## Methods", "", f"`name` selects one. The default is `{DEFAULT_METHOD}`.", ""]
    methods: dict[str, Any] = METHODS
    for name, method in methods.items():
        lines += [f"### {name}", "", f"`gpunfold.{method.__name__}`. {_summary(method)}"]
        lines += _TABLE_HEADER
        for setting in fields(method):
            lines.append(_row(setting.name, setting.default, setting.metadata["description"]))
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    for target, text in zip(sys.argv[1:], (schema(), page()), strict=True):
        Path(target).write_text(text, encoding="utf-8")
