"""Keeping many like warnings short."""

import re
from collections.abc import Iterable


def kind_of(text: str) -> str:
    """The same for texts that differ only in their numbers and bins."""
    return re.sub(r"\[[^\]\[)]*\)(, | × )?| and \d+ more|\d[\d.e+-]*", "", text)


def by_kind(texts: Iterable[str]) -> list[list[str]]:
    kinds: dict[str, list[str]] = {}
    for text in texts:
        kinds.setdefault(kind_of(text), []).append(text)
    return list(kinds.values())
