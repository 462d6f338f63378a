"""The JSON schema and the reference page, both generated from the models."""

import json
import sys
import typing
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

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


def schema() -> str:
    """For editors. It knows the shorthands, and accepts little more than the models do."""
    document = Config.model_json_schema()
    definitions = document["$defs"]
    for name, section in sections_below(Config).items():
        if name not in definitions:
            continue
        definitions[name].pop("required", None)  # `defaults` may give them
        for option in _list_options(definitions[name]):
            option.update(anyOf=[dict(option), option["items"]])
            for keyword in ("type", "items", "minItems"):
                option.pop(keyword, None)
        forms = (("string", ""), ("number", 0), ("array", [0]))
        short = [t for t, x in forms if section.from_shorthand(x) != x]
        if short:
            definitions[name] = {"anyOf": [{"type": short}, definitions[name]]}
    document["properties"]["defaults"] = {"$ref": "#/$defs/Analysis"}
    methods: list[Any] = [{"enum": list(METHODS)}]
    for name in METHODS:
        method: dict[str, Any] = adapter(name).json_schema() | {"additionalProperties": False}
        method["description"] = _summary(METHODS[name])
        method["properties"]["name"] = {"const": name}
        methods.append(method)
    definitions["Method"] = {"anyOf": methods}
    analysis, reference = definitions["Analysis"]["properties"], {"$ref": "#/$defs/Method"}
    analysis["method"] = reference | {"description": analysis["method"]["description"]}
    analysis["compare"]["items"] = reference
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"


def _list_options(definition: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for entry in definition["properties"].values():
        options = [*entry.get("anyOf", [entry]), entry.get("additionalProperties")]
        yield from (own for own in options if isinstance(own, dict) and own.get("minItems") == 1)


def _row(name: str, default: Any, description: str) -> str:
    empty = default is None or default in ("", {}, []) or isinstance(default, Section)
    shown = "required" if default is ... else "" if empty else f"`{json.dumps(default)}`"
    return f"| `{name}` | {shown} | {description} |"


def _summary(method: type) -> str:
    return str(method.__doc__).splitlines()[0]


def page() -> str:
    header = ["", "| Key | Default | Meaning |", "|---|---|---|"]
    lines = [_INTRODUCTION]
    for name, section in sections_below(Config).items():
        lines += [f"## {name}", "", str(section.__doc__), *header]
        for key, field in section.model_fields.items():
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
            lines.append(_row(key, ... if field.is_required() else field.default, description))
        lines.append("")
    lines += ["## Methods", "", f"`name` selects one. The default is `{DEFAULT_METHOD}`.", ""]
    for name, method in METHODS.items():
        settings: Any = method
        lines += [f"### {name}", "", f"`gpunfold.{method.__name__}`. {_summary(method)}", *header]
        lines += [_row(f.name, f.default, f.metadata["description"]) for f in fields(settings)]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    for target, text in zip(sys.argv[1:], (schema(), page()), strict=True):
        Path(target).write_text(text, encoding="utf-8")
