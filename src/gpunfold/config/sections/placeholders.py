"""`{each}` and `{channel}` in a config. Nothing else in braces has any meaning."""

import json
import re
from typing import Any

from gpunfold.config.sections.base import SubkeyError

EACH, CHANNEL = "each", "channel"
# With the width of a whole number, as in {each:03d}.
PLACEHOLDER = re.compile(r"\{(each|channel)(?::(0?\d{1,2})d)?\}")


def has_placeholder(value: Any, name: str) -> bool:
    return json.dumps(substituted(value, name, 0)) != json.dumps(value)


def substituted(value: Any, name: str, meaning: str | float) -> Any:
    """Standing alone, it may become a number. Without quotes, YAML has read it as a mapping."""
    if value in (f"{{{name}}}", {name: None}):
        return meaning
    if isinstance(value, dict):
        return {_filled(k, name, meaning): substituted(v, name, meaning) for k, v in value.items()}
    if isinstance(value, list):
        return [substituted(item, name, meaning) for item in value]
    return _filled(value, name, meaning)


def _filled(text: Any, name: str, meaning: str | float) -> Any:
    def written(match: re.Match[str]) -> str:
        if match[1] != name:
            return match[0]
        if match[2] and not isinstance(meaning, int):
            raise SubkeyError((), f"{match[0]} needs whole numbers, but {meaning!r} is none.")
        return format(meaning, f"{match[2]}d") if match[2] else str(meaning)

    return PLACEHOLDER.sub(written, text) if isinstance(text, str) else text
