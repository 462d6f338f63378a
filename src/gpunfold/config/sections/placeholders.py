"""The placeholders `{each}` and `{channel}`. Nothing else in braces has any meaning."""

import json
import re
from typing import Any

from gpunfold.config.sections.base import SubkeyError

EACH, CHANNEL = "each", "channel"
# The groups are the name and an optional width for whole numbers, as in {each:03d}.
PLACEHOLDER = re.compile(r"\{(each|channel)(?::(0?\d{1,2})d)?\}")


def has_placeholder(value: Any, name: str) -> bool:
    """Return whether the placeholder `name` occurs anywhere in a raw value."""
    return json.dumps(substituted(value, name, 0)) != json.dumps(value)


def substituted(value: Any, name: str, meaning: str | float) -> Any:
    """Return a raw value with the placeholder `name` replaced by `meaning` throughout.

    A placeholder that stands alone takes the type of `meaning`, so it may become a number.
    """
    # YAML reads a placeholder without quotes as the mapping {name: None}.
    if value in (f"{{{name}}}", {name: None}):
        return meaning
    if isinstance(value, dict):
        return {
            _filled(key, name, meaning): substituted(item, name, meaning)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [substituted(item, name, meaning) for item in value]
    return _filled(value, name, meaning)


def _filled(text: Any, name: str, meaning: str | float) -> Any:
    """Return text with the placeholder `name` filled in, and any other value unchanged."""

    def written(match: re.Match[str]) -> str:
        placeholder, matched_name, width = match.group(0, 1, 2)
        if matched_name != name:
            return placeholder
        if width and not isinstance(meaning, int):
            raise SubkeyError((), f"{placeholder} needs whole numbers, but {meaning!r} is none.")
        return format(meaning, f"{width}d") if width else str(meaning)

    return PLACEHOLDER.sub(written, text) if isinstance(text, str) else text
