"""Sharing systematics among jobs, so that one more of them disturbs only one."""

import re
from collections.abc import Iterable

from gpunfold.pipeline.receipts import digest

_MOST_SYSTEMATICS = 16
# A job holds the responses of its whole batch.
_MOST_CELLS = 20_000_000


def batches(names: Iterable[str], bins: tuple[int, int] | None) -> dict[str, list[str]]:
    """By a label. A batch that is too large splits in two by the next bit of each name's digest.

    >>> batches(["b", "a"], None)
    {'0': ['a', 'b']}
    """
    fitting = _MOST_CELLS // (bins[0] * bins[1]) if bins else _MOST_SYSTEMATICS
    return _split(sorted(names), "0", min(max(fitting, 1), _MOST_SYSTEMATICS))


def _split(names: list[str], label: str, size: int) -> dict[str, list[str]]:
    if len(names) <= size:
        return {label: names} if names else {}
    halves: tuple[list[str], list[str]] = ([], [])
    for name in names:
        halves[int(digest(name), 16) >> len(label) & 1].append(name)
    return _split(halves[0], f"{label}0", size) | _split(halves[1], f"{label}1", size)


def slug(text: str) -> str:
    """A folder name for any text."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:40]
    return plain if plain == text and text.islower() else f"{plain}_{digest(text)[:6]}"
