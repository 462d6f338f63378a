"""YAML without its surprises: plain data only, YAML 1.2 scalars, and no duplicate keys."""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from gpunfold.errors import InputError

_INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,30}")
_FLOAT = re.compile(r"[-+]?([0-9][0-9_]*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS: dict[str, Any] = {
    **dict.fromkeys(("", "~", "null")),
    "true": True,
    "false": False,
    **dict.fromkeys((".inf", "+.inf"), float("inf")),
    "-.inf": float("-inf"),
    ".nan": float("nan"),
}
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "seq", "map", "int", "float")}
# The most levels of nesting. It stops an alias that contains itself before Python's stack ends.
_DEEPEST = 40


def parse_yaml(text: str, most_values: int) -> tuple[Any, yaml.Node | None]:
    """Return the data, and the tree of nodes that knows their line numbers.

    Refuse a text that has more than `most_values` values once its aliases are expanded.
    """
    # Editors and web pages put no-break spaces where YAML needs plain ones.
    text = re.sub(r"(?m)^[ \xa0]+", lambda spaces: " " * len(spaces[0]), text)
    text = re.sub(r"(?<=[-:,])\xa0", " ", text)
    text = re.sub(r"(?m)[ \t\xa0]+$", "", text)
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except RecursionError:
        raise InputError("The nesting is too deep.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        remedy = "Check indentation, brackets and quotes."
        if "\\t" in str(error.problem):
            remedy = "Use spaces, not tabs."
        raise InputError(f"Line {line} is not valid YAML: {error.problem}. {remedy}") from None
    except yaml.YAMLError as error:
        raise InputError(f"This is not valid YAML: {str(error).splitlines()[0]}.") from None
    return (None if root is None else _Builder(most_values).build(root, 0)), root


class _Builder:
    """Turns nodes into plain data, counting the values so that an alias bomb stops early."""

    def __init__(self, most_values: int) -> None:
        self._most = self._left = most_values

    def build(self, node: yaml.Node, depth: int) -> Any:
        self._left -= 1
        line = node.start_mark.line + 1
        if self._left < 0 or depth > _DEEPEST:
            raise InputError(
                f"With its aliases expanded, the file exceeds the limit of {self._most} values or "
                f"{_DEEPEST} levels (line {line})."
            )
        if node.tag not in _PLAIN_TAGS:
            raise InputError(f"Line {line} has the tag {node.tag}. Only plain data are allowed.")
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else plain_scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        return self._mapping(node, depth)

    def _mapping(self, node: yaml.Node, depth: int) -> dict[str, Any]:
        """Return a mapping's entries, which override those that it merges in with `<<`."""
        explicit: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"The key on line {line} is not plain text. Check the brackets.")
            built = self.build(value, depth + 1)
            if key.value == "<<":
                for part in built if isinstance(built, list) else [built]:
                    if not isinstance(part, dict):
                        raise InputError(f"`<<` on line {line} needs a mapping to merge.")
                    merged = part | merged
            elif key.value in explicit:
                raise InputError(f"Line {line} has the duplicate key {key.value!r}. Keep one.")
            else:
                explicit[key.value] = built
        return merged | explicit


def plain_scalar(text: str) -> Any:
    """Return what unquoted text means: None, a flag, a number, or else the text itself."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    number = text.replace("−", "-")
    if _INTEGER.fullmatch(number):
        return int(number.replace("_", ""))
    return float(number.replace("_", "")) if _FLOAT.fullmatch(number) else text


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        """Represent text, in quotes wherever `parse_yaml` would read it as something else."""
        style = None if plain_scalar(text) is text else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def dump_yaml(data: Any) -> str:
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def line_of(root: yaml.Node | None, keys: Sequence[str | int]) -> int:
    """Return the line, from 1, of the deepest of these nested keys that the file has."""
    node, line = root, 0
    for key in keys:
        if isinstance(node, yaml.MappingNode):
            for name, value in node.value:
                if name.value.lower() == str(key).lower():
                    node, line = value, name.start_mark.line
                    break
        elif isinstance(node, yaml.SequenceNode) and isinstance(key, int) and key < len(node.value):
            node = node.value[key]
            line = node.start_mark.line
    return line + 1
