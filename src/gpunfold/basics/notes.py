"""Grouping warnings that differ only in their numbers and bins, so that lists stay short."""

import re
from collections.abc import Iterable

# A bin such as "[0, 1)" with its separator, the " and 3 more" that ends a list, or a number.
_BINS_AND_NUMBERS = r"\[[^\]\[)]*\)(, | × )?| and \d+ more|\d[\d.e+-]*"


def kind_of(text: str) -> str:
    """Return the text without its numbers and bins, which is the same for like warnings."""
    return re.sub(_BINS_AND_NUMBERS, "", text)


def by_kind(texts: Iterable[str]) -> list[list[str]]:
    """Group the texts by `kind_of`, in the order of their first appearance."""
    kinds: dict[str, list[str]] = {}
    for text in texts:
        kinds.setdefault(kind_of(text), []).append(text)
    return list(kinds.values())
